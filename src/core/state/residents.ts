import { NO_WORDS, withWord, wordAt } from './index/columns.js';
import { CachedEntry } from './node.js';
import { noteKept } from './weak-refs.js';

/** After every this many evictions, the oldest WeakRefs are dropped if their entries have been freed. */
const EVICTIONS_PER_CLEANUP = 8;

/** A weak reference to an evicted entry that the program may still hold. */
class WeakEntry extends WeakRef<CachedEntry> {
  row: number;
  /** The next newer one, in the queue that `#dropFreed` works through. */
  next: WeakEntry | undefined = undefined;

  constructor(entry: CachedEntry) {
    super(entry);
    this.row = entry.row;
  }

  follow(): CachedEntry | undefined {
    const entry = this.deref();
    if (entry) noteKept(entry.heapBytes);
    return entry;
  }
}

/**
 * The resident entries of one collection, by row: those that are in memory, whether cached or only
 * held by the program.
 */
export class Residents {
  /** For each row, its index in `#items`, or 0 if its entry is not in memory. */
  #itemIndexes = NO_WORDS;
  #items: (CachedEntry | WeakEntry | undefined)[] = [undefined];
  readonly #freeIndexes: number[] = [];
  #oldestWeak: WeakEntry | undefined = undefined;
  #newestWeak: WeakEntry | undefined = undefined;
  #evictions = 0;

  get indexBytes(): number {
    return this.#itemIndexes.byteLength;
  }

  find(row: number): CachedEntry | undefined {
    const item = this.#itemAt(row);
    return item === undefined || item instanceof CachedEntry ? item : item.follow();
  }

  all(): CachedEntry[] {
    const entries: CachedEntry[] = [];
    for (const item of this.#items) {
      const entry = item instanceof WeakEntry ? item.follow() : item;
      if (entry) entries.push(entry);
    }
    return entries;
  }

  /** Holds an entry strongly, until `weaken` or `delete` is called. */
  hold(entry: CachedEntry): void {
    this.#set(entry);
  }

  /** Holds an entry weakly, so that it is freed when nothing else refers to it. */
  weaken(entry: CachedEntry): void {
    this.#addWeak(new WeakEntry(entry));
    noteKept(entry.heapBytes);
    if (++this.#evictions % EVICTIONS_PER_CLEANUP === 0) this.#dropFreed();
  }

  delete(row: number): void {
    const index = wordAt(this.#itemIndexes, row);
    if (index === 0) return;
    this.#itemIndexes[row] = 0;
    this.#items[index] = undefined;
    this.#freeIndexes.push(index);
  }

  /** A new `Residents` with the same entries, after each row `r` has become row `numbers[r]`. */
  renumbered(numbers: Uint32Array): Residents {
    const residents = new Residents();
    for (const item of this.#items) {
      const entry = item instanceof WeakEntry ? item.follow() : item;
      if (!item || !entry) continue;
      item.row = entry.row = numbers[item.row];
      if (item instanceof WeakEntry) residents.#addWeak(item);
      else residents.#set(item);
    }
    return residents;
  }

  #itemAt(row: number): CachedEntry | WeakEntry | undefined {
    return this.#items[wordAt(this.#itemIndexes, row)];
  }

  #set(item: CachedEntry | WeakEntry): void {
    let index = wordAt(this.#itemIndexes, item.row);
    if (index === 0) {
      index = this.#freeIndexes.pop() ?? this.#items.length;
      this.#itemIndexes = withWord(this.#itemIndexes, item.row, index);
    }
    this.#items[index] = item;
  }

  #addWeak(weak: WeakEntry): void {
    this.#set(weak);
    weak.next = undefined;
    if (this.#oldestWeak && this.#newestWeak) this.#newestWeak.next = weak;
    else this.#oldestWeak = weak;
    this.#newestWeak = weak;
  }

  /**
   * Drops the oldest WeakRefs whose entries have been freed. It stops at the first entry that is
   * still alive, because dereferencing keeps a target alive longer.
   */
  #dropFreed(): void {
    for (let weak; (weak = this.#oldestWeak);) {
      this.#oldestWeak = weak.next;
      weak.next = undefined;
      if (this.#itemAt(weak.row) !== weak) continue;
      if (weak.follow()) return this.#addWeak(weak);
      this.delete(weak.row);
    }
  }
}
