import type { CachedEntry } from './node.js';

/** A smaller entry is quick to read again. */
const MIN_HEAP_BYTES = 256 << 10;
const MAX_ENTRIES = 4;
/** An entry goes when this many times its size has been read since. So a pass spares one at a time. */
const READ_TIMES = 1.5;

/**
 * The last few big entries for which the cache had no room. A program that takes turns between two, as
 * between a queue and its results, would otherwise read one of them whole at every step.
 */
export class SparedEntries {
  readonly #spared: { entry: CachedEntry; bytesLeft: number }[] = [];

  get count(): number {
    return this.#spared.length;
  }

  get heapBytes(): number {
    return this.#spared.reduce((sum, { entry }) => sum + entry.heapBytes, 0);
  }

  /** Takes an entry that has left the cache, and evicts it now or later. */
  add(entry: CachedEntry): void {
    if (entry.heapBytes < MIN_HEAP_BYTES) return entry.owner?.evict(entry);
    this.#spared.push({ entry, bytesLeft: READ_TIMES * entry.size });
    if (this.#spared.length > MAX_ENTRIES) this.#evictAt(0);
  }

  /** For an entry that is in use again, or is gone. */
  delete(entry: CachedEntry): void {
    if (this.#spared.length === 0) return;
    const index = this.#spared.findIndex((each) => each.entry === entry);
    if (index >= 0) this.#spared.splice(index, 1);
  }

  /** Called when an entry of this size has been read. */
  noteRead(bytes: number): void {
    for (let index = this.#spared.length - 1; index >= 0; index--)
      if ((this.#spared[index].bytesLeft -= bytes) < 0) this.#evictAt(index);
  }

  #evictAt(index: number): void {
    const [{ entry }] = this.#spared.splice(index, 1);
    entry.owner?.evict(entry);
  }
}
