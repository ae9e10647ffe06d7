import { ignoreErrors } from '../../errors.js';
import type { Packed } from '../codec/format.js';
import type { Origins } from '../codec/origin.js';
import type { Shapes } from '../codec/shapes.js';
import type { Cache } from './cache.js';
import { withWord, wordAt } from './index/columns.js';
import { Rows } from './index/rows.js';
import type { EntrySource, ValueStorage } from './index/storage.js';
import { decodeEntry, LazyEntry } from './lazy-entry.js';
import { loadEntry } from './load.js';
import {
  type CachedEntry,
  type CollectionInfo,
  type Container,
  type EntryOwner,
  nodesOf,
  type Value,
} from './node.js';
import { originsOf } from './origins.js';
import { Residents } from './residents.js';

/**
 * Origins that do not fit into the index are kept in lists on the heap. Once those hold this many
 * numbers, the oldest lists are forgotten.
 */
const MAX_LISTED_ORIGINS = 500_000;
/** The memory overhead of one such list, counted as this many extra numbers. */
const NUMBERS_PER_LIST = 12;

/**
 * Loads, caches and evicts the entries of one collection. A row always describes its entry's
 * current value, so an entry can be evicted without writing anything. An evicted entry that the
 * program may still hold is tracked by a WeakRef, so that there are never two copies of it.
 */
export class CollectionEntries implements EntryOwner, EntrySource {
  readonly root: Container;
  readonly storage: ValueStorage;
  readonly cache: Cache;
  readonly isList: boolean;
  rows = new Rows();
  #residents = new Residents();
  #listedOrigins: Map<number, number[]> | undefined = undefined;
  #listedNumbers = 0;

  constructor(root: Container, storage: ValueStorage, isList: boolean) {
    this.root = root;
    this.storage = storage;
    this.cache = storage.resources.cache;
    this.isList = isList;
  }

  get collection(): CollectionInfo {
    // A root is given its collection as soon as it is made.
    return this.root.collection as CollectionInfo;
  }

  get id(): number {
    return this.collection.id;
  }

  get shapes(): Shapes {
    return this.collection.shapes;
  }

  get indexBytes(): number {
    return this.rows.memoryBytes + this.#residents.indexBytes;
  }

  /** A row's entry, if it is in memory. */
  find(row: number): CachedEntry | undefined {
    return this.#residents.find(row);
  }

  /** All entries that are in memory. */
  all(): CachedEntry[] {
    return this.#residents.all();
  }

  /** A row's entry, loaded and cached if necessary. Pass `packed`, if known, to save the disk read. */
  get(row: number, packed?: Packed): CachedEntry {
    const entry = this.find(row);
    if (entry) return this.touch(entry);
    const loaded = packed === undefined ? this.#load(row) : this.#own(new LazyEntry(packed), row);
    this.attach(loaded, packed === undefined);
    return loaded;
  }

  /**
   * A row's value, for a caller that will read all of it. Only an entry with patches, which is slow
   * to load, is added to the cache.
   */
  peek(row: number): Value {
    const entry = this.find(row) ?? (this.rows.lastPatchOf(row) ? this.get(row) : this.#load(row));
    // If other code may use this entry too, both must see the same nodes.
    if (entry.isInUse || entry.origins) return entry.open(this.shapes);
    return decodeEntry(entry.packed ?? '', this.shapes);
  }

  /** The packed form of a row's entry, or undefined if the row has patches. */
  packedAt(row: number): Packed | undefined {
    if (this.rows.lastPatchOf(row) !== 0) return undefined;
    return this.find(row)?.packed ?? loadEntry(this, row).packed;
  }

  /** Marks an entry as recently used. An evicted entry returns to the cache. */
  touch(entry: CachedEntry): CachedEntry {
    if (entry.isCached) entry.isRecent = true;
    else if (entry.parent && !entry.isKeptForCommit) this.attach(entry);
    return entry;
  }

  /** Makes an entry the in-memory copy of its row, and caches it. */
  attach(entry: CachedEntry, isJustRead = false): void {
    entry.parent = this.root;
    this.#residents.hold(entry);
    if (!entry.isKeptForCommit && !this.collection.isDropped) this.cache.add(entry, isJustRead);
  }

  /** Removes a row's entry from the cache and from the root, and returns it if it was in memory. */
  detach(row: number): CachedEntry | undefined {
    const entry = this.find(row);
    this.#residents.delete(row);
    if (!entry) return undefined;
    this.cache.remove(entry);
    if (entry.editCount > 0) this.cache.bigContainers.noteRemoval();
    entry.parent = undefined;
    return entry;
  }

  /** Keeps an entry in memory until it is attached again. */
  keepForCommit(entry: CachedEntry): void {
    this.cache.remove(entry);
    entry.isKeptForCommit = true;
    this.#residents.hold(entry);
  }

  /** Called by the cache, which has removed the entry. */
  evict(entry: CachedEntry): void {
    if (entry.mayHaveOwnState && hasOwnState(entry)) return;
    this.saveOrigins(entry);
    this.cache.bigContainers.forgetIn(entry);
    if (entry.mayBeHeld) this.#residents.weaken(entry);
    else this.#residents.delete(entry.row);
  }

  /** Saves an entry's origins in its row. Never call it inside a transaction that has edited the entry. */
  saveOrigins(entry: CachedEntry): void {
    if (!entry.hasNewOrigins) return;
    let { origins } = entry;
    // Loading one entry can evict another, and must not fail because the evicted one is malformed.
    ignoreErrors(() => (origins ??= originsOf(entry.decoded, this.isList)));
    this.setOrigins(entry.row, origins);
    entry.hasNewOrigins = false;
  }

  /** The origins of a row's entry, as they were last saved. */
  originsAt(row: number): Origins | undefined {
    return wordAt(this.rows.origins, row) || this.#listedOrigins?.get(row);
  }

  setOrigins(row: number, origins: Origins | undefined): void {
    const { rows } = this;
    rows.origins = withWord(rows.origins, row, typeof origins === 'number' ? origins : 0);
    this.#unlistOrigins(row);
    if (typeof origins !== 'object') return;
    const listed = (this.#listedOrigins ??= new Map<number, number[]>());
    if (this.#listedNumbers > MAX_LISTED_ORIGINS) {
      for (const oldest of [...listed.keys()].slice(0, Math.ceil(listed.size / 4)))
        this.#unlistOrigins(oldest);
    }
    listed.set(row, origins);
    this.#listedNumbers += origins.length + NUMBERS_PER_LIST;
  }

  /** Drops the vacant rows, and returns each row's new number. Never call it inside a transaction. */
  tidy(): Uint32Array {
    const { rows, numbers } = this.rows.compacted();
    this.#residents = this.#residents.renumbered(numbers);
    for (const row of this.#listedOrigins?.keys() ?? [])
      if (!this.rows.keys.has(row)) this.#unlistOrigins(row);
    this.#listedOrigins &&= new Map(
      [...this.#listedOrigins].map(([row, it]) => [numbers[row], it]),
    );
    this.rows = rows;
    return numbers;
  }

  /** Takes all entries out of the cache and returns them. For a root that was dropped, closed or replaced. */
  abandon(): CachedEntry[] {
    const entries = this.all();
    for (const entry of entries) {
      // This makes the entry remember its key or slot, before the rows are discarded.
      this.root.keyOf(entry);
      this.cache.remove(entry);
      this.cache.bigContainers.forgetIn(entry);
    }
    this.#residents = new Residents();
    this.#listedOrigins = undefined;
    return entries;
  }

  #load(row: number): CachedEntry {
    return this.#own(loadEntry(this, row), row);
  }

  #own(entry: CachedEntry, row: number): CachedEntry {
    const origins = this.originsAt(row);
    entry.owner = this;
    entry.row = row;
    entry.inheritedGuard = wordAt(this.rows.guards, row);
    if (origins) entry.receiveOrigins(origins);
    return entry;
  }

  #unlistOrigins(row: number): void {
    const old = this.#listedOrigins?.get(row);
    if (!old) return;
    this.#listedOrigins?.delete(row);
    this.#listedNumbers -= old.length + NUMBERS_PER_LIST;
  }
}

/**
 * Whether the program has put something that is not stored, such as a symbol key, on a part of the
 * entry. Evicting the entry would lose it.
 */
function hasOwnState({ decoded }: CachedEntry): boolean {
  let hasSome = false;
  ignoreErrors(() => (hasSome = nodesOf(decoded).some(({ holder }) => holder?.hasOwnState)));
  return hasSome;
}
