import type { Packed } from '../codec/format.js';
import type { Shapes } from '../codec/shapes.js';
import { ignoreErrors } from '../../errors.js';
import type { Cache } from './cache.js';
import { decodeEntry, LazyEntry } from './cached-entry.js';
import {
  type CachedEntry,
  type CollectionInfo,
  type Container,
  type EntryOwner,
  nodesOf,
  type Value,
} from './node.js';
import { withWord, wordAt } from './index/columns.js';
import { Rows } from './index/rows.js';
import { loadEntry } from './load.js';
import type { EntrySource, ValueStorage } from './index/storage.js';
import { originsOf } from './origins.js';
import type { Origins } from '../codec/origin.js';
import { Residents } from './residents.js';

/** So many numbers are kept for origins that do not fit into the index. Beyond that the oldest are forgotten. */
const MAX_LISTED_ORIGINS = 500_000;
const NUMBERS_PER_LIST = 12;

/**
 * The entries of one collection. A row always describes its entry's present value, so any entry can be
 * evicted at once, and read again. One that the program may hold is followed by a WeakRef meanwhile, so
 * that there is never a second copy of it.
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

  /** All that are in memory. */
  all(): CachedEntry[] {
    return this.#residents.all();
  }

  /** A row's entry, which is read if need be, and cached. `packed` spares the read. */
  get(row: number, packed?: Packed): CachedEntry {
    const entry = this.find(row);
    if (entry) return this.touch(entry);
    const loaded = packed === undefined ? this.#load(row) : this.#own(new LazyEntry(packed), row);
    this.attach(loaded, packed === undefined);
    return loaded;
  }

  /** A row's value, for a caller that reads all of it. It caches only an entry that is slow to read. */
  peek(row: number): Value {
    const entry = this.find(row) ?? (this.rows.lastPatchOf(row) ? this.get(row) : this.#load(row));
    // An entry that somebody may use later is opened, so that both see the same nodes.
    if (entry.isInUse || entry.origins) return entry.open(this.shapes);
    return decodeEntry(entry.packed ?? '', this.shapes);
  }

  /** The packed form of a row's entry, unless it has been edited. */
  packedAt(row: number): Packed | undefined {
    if (this.rows.lastPatchOf(row) !== 0) return undefined;
    return this.find(row)?.packed ?? loadEntry(this, row).packed;
  }

  /** Notes that an entry is in use, which brings an evicted one back into the cache. */
  touch(entry: CachedEntry): CachedEntry {
    if (entry.isCached) entry.isRecent = true;
    else if (entry.parent && !entry.isPinned) this.attach(entry);
    return entry;
  }

  /** Makes an entry the one that its row gives, and caches it. */
  attach(entry: CachedEntry, isJustRead = false): void {
    entry.parent = this.root;
    this.#residents.hold(entry);
    if (!entry.isPinned && !this.collection.isDropped) this.cache.add(entry, isJustRead);
  }

  /** Takes a row's entry away from it, if it is in memory. */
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
  pin(entry: CachedEntry): void {
    this.cache.remove(entry);
    entry.isPinned = true;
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

  /** Brings the origins in an entry's row up to date. Not inside a transaction that has edited it. */
  saveOrigins(entry: CachedEntry): void {
    if (!entry.hasNewOrigins) return;
    let { origins } = entry;
    // A malformed part is no reason to fail the read of another entry.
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

  /** Drops the vacant rows, and gives the new number of each. Not inside a transaction. */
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

  /** For a root that is no longer the store's: takes its entries out of the cache, and returns them. */
  abandon(): CachedEntry[] {
    const entries = this.all();
    for (const entry of entries) {
      // Makes it note its key or slot, while its row can still tell.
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

/** State that exists only in memory would be lost with the entry, which therefore stays. */
function hasOwnState({ decoded }: CachedEntry): boolean {
  let hasSome = false;
  ignoreErrors(() => (hasSome = nodesOf(decoded).some(({ holder }) => holder?.hasOwnState)));
  return hasSome;
}
