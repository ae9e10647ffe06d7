import type { CachedEntry, Container } from './node.js';
import { entryOf, isStored } from './ancestry.js';

const BIG_SIZE = 64;
const MAX_CONTAINERS = 256;

/**
 * Some of the big containers inside cached entries that have been edited, and so may be queues. Each keeps
 * its entry in memory, so it is forgotten when that is evicted or removed.
 */
export class BigContainers {
  readonly #containers = new Set<Container>();
  #mayHaveRemoved = false;

  /** Called before a container is edited. */
  offer(container: Container): void {
    const containers = this.#containers;
    if (container.size < BIG_SIZE || containers.size >= MAX_CONTAINERS) return;
    // A rollback may take it out again.
    this.#mayHaveRemoved ||= !containers.has(container);
    containers.add(container);
  }

  stored(): Container[] {
    return [...this.#containers].filter((container) => isStored(container));
  }

  /** Called when a value has been taken out of the store, which a rollback may still undo. */
  noteRemoval(): void {
    this.#mayHaveRemoved = true;
  }

  /** Called when a commit has ended. */
  forgetRemoved(): void {
    if (!this.#mayHaveRemoved) return;
    this.#mayHaveRemoved = false;
    for (const container of this.#containers)
      if (!isStored(container)) this.#containers.delete(container);
  }

  forgetIn(entry: CachedEntry): void {
    if (entry.editCount === 0) return;
    for (const container of this.#containers)
      if (entryOf(container) === entry) this.#containers.delete(container);
  }
}
