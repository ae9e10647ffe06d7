import { entryOf, isStored } from './ancestry.js';
import type { CachedEntry, Container } from './node.js';

const BIG_SIZE = 64;
const MAX_CONTAINERS = 256;

/**
 * Tracks up to 256 big containers inside cached entries that have been edited. A program may use
 * one as a queue, so `store/drain.ts` reserves disk space for emptying it. Tracking a container
 * keeps its entry in memory, so the container is forgotten when the entry is evicted or removed.
 */
export class BigContainers {
  readonly #containers = new Set<Container>();
  #mayHaveRemoved = false;

  /** Called before a container is edited. */
  offer(container: Container): void {
    const containers = this.#containers;
    if (container.size < BIG_SIZE || containers.size >= MAX_CONTAINERS) return;
    // The container may be new in this commit, and a rollback would then remove it from the store.
    this.#mayHaveRemoved ||= !containers.has(container);
    containers.add(container);
  }

  /** The tracked containers that are still in the store. */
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

  /** Forgets the containers inside an entry. */
  forgetIn(entry: CachedEntry): void {
    if (entry.editCount === 0) return;
    for (const container of this.#containers)
      if (entryOf(container) === entry) this.#containers.delete(container);
  }
}
