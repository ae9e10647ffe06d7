import type { CachedEntry } from './node.js';

/** A smaller entry is evicted at once, since it is quick to load again. */
const MIN_HEAP_BYTES = 256 << 10;
const MAX_ENTRIES = 4;
/**
 * An entry whose eviction was delayed is evicted once later loads add up to this many times its
 * size. So a scan of big entries keeps only one of them at a time.
 */
const READ_TIMES = 1.5;

/**
 * Delays the eviction of the last few big entries that the cache had no room for. Without this, a
 * program that alternates between two, such as a queue and its results, would load one of them in
 * full at every step.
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

  /** Call when an entry returns to the cache, or is removed from the store. */
  delete(entry: CachedEntry): void {
    if (this.#spared.length === 0) return;
    const index = this.#spared.findIndex((each) => each.entry === entry);
    if (index >= 0) this.#spared.splice(index, 1);
  }

  /** Call when an entry of this size has been loaded. */
  noteRead(bytes: number): void {
    for (let index = this.#spared.length - 1; index >= 0; index--)
      if ((this.#spared[index].bytesLeft -= bytes) < 0) this.#evictAt(index);
  }

  #evictAt(index: number): void {
    const [{ entry }] = this.#spared.splice(index, 1);
    entry.owner?.evict(entry);
  }
}
