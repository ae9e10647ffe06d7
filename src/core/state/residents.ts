import { CachedEntry } from './node.js';
import { NO_WORDS, withWord, wordAt } from './index/columns.js';
import { noteKept } from './weak.js';

/** At every so many evictions, the oldest WeakRefs are looked at. */
const EVICTIONS_PER_CLEANUP = 8;

/** Follows an entry that has been evicted, and that the program may still hold. */
class WeakEntry extends WeakRef<CachedEntry> {
  row: number;
  /** The next that was made. */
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

/** Finds the entries of one collection that are in memory, by their rows. */
export class Residents {
  /** By row, a index in `#items`, or 0. */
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

  /** Keeps an entry until it is weakened or deleted. */
  hold(entry: CachedEntry): void {
    this.#set(entry);
  }

  /** Keeps an entry only for as long as something else does. */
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

  /** The same entries, for rows that have got these numbers. */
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

  /** Following a WeakRef keeps its target a while longer, so it stops at the first that has one. */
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
