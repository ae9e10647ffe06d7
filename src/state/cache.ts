import type { Entry } from './entry.js';
import type { Container } from './node.js';

const MIB = 1 << 20;
const DEFAULT_BYTES = 128 * MIB;
/** No default is less than this, so a store that needs no more never has to ask V8 for its limit. */
const LEAST_DEFAULT_BYTES = 2 * MIB;
/** Copies of the files take at most this share of the cache. Entries take the rest. */
const FILE_SHARE = 1 / 4;
/** One buffer holds the copy of a file. */
const MOST_BYTES_OF_FILE = 1 << 30;

let defaultBytes: number | undefined;

function defaultLimit(): number {
  if (defaultBytes !== undefined) return defaultBytes;
  const heapBytes = process.getBuiltinModule('node:v8').getHeapStatistics().heap_size_limit;
  const eighth = Math.max(Math.floor(heapBytes / 8), LEAST_DEFAULT_BYTES);
  return (defaultBytes = Math.min(DEFAULT_BYTES, eighth));
}

/**
 * Keeps the entries that were used last, up to a limit. One that it evicts is freed as soon as the
 * program holds no part of it.
 */
export class Cache {
  /** About how much of the heap the cached entries take. */
  entryBytes = 0;
  entryCount = 0;
  /** The copies of files, which lie outside the heap. */
  fileBytes = 0;
  /** Some of the big containers inside cached entries that have been edited, and so may be queues. */
  readonly bigContainers = new Set<Container>();
  readonly #limitBytes: number | undefined;
  #oldest: Entry | undefined = undefined;
  #newest: Entry | undefined = undefined;

  constructor(limitBytes?: number) {
    this.#limitBytes = limitBytes;
  }

  get limitBytes(): number {
    return this.#limitBytes ?? defaultLimit();
  }

  /** By how much the copy of a file may grow, if it is to hold `neededBytes`. */
  roomForFiles(neededBytes: number): number {
    if (neededBytes > MOST_BYTES_OF_FILE) return 0;
    const limitBytes = this.#limitFor((this.fileBytes + 2 * neededBytes) / FILE_SHARE);
    return Math.max(Math.floor(limitBytes * FILE_SHARE) - this.fileBytes, 0);
  }

  /** Adds an entry, and evicts others to make room for it. */
  add(entry: Entry): void {
    this.#append(entry);
    this.entryCount++;
    this.entryBytes += entry.heapBytes;
    entry.isCached = true;
    while (this.#isOverfull && this.#oldest && this.entryCount > 1) {
      const oldest = this.#oldest;
      // An entry that has been used since it last came by gets another round.
      if (oldest.isRecent || oldest === entry) {
        oldest.isRecent = false;
        this.#unlink(oldest);
        this.#append(oldest);
      } else {
        this.remove(oldest);
        oldest.owner?.evict(oldest);
      }
    }
  }

  remove(entry: Entry): void {
    if (!entry.isCached) return;
    this.#unlink(entry);
    this.entryCount--;
    this.entryBytes -= entry.heapBytes;
    entry.isCached = false;
  }

  get #isOverfull(): boolean {
    const usedBytes = this.entryBytes + this.fileBytes;
    return usedBytes > this.#limitFor(usedBytes);
  }

  /** The limit, or a lower one that is still enough for `bytes`. */
  #limitFor(bytes: number): number {
    return (
      this.#limitBytes ?? (bytes <= LEAST_DEFAULT_BYTES ? LEAST_DEFAULT_BYTES : defaultLimit())
    );
  }

  #append(entry: Entry): void {
    entry.older = this.#newest;
    if (this.#newest) this.#newest.newer = entry;
    else this.#oldest = entry;
    this.#newest = entry;
  }

  #unlink(entry: Entry): void {
    const { older, newer } = entry;
    if (older) older.newer = newer;
    else this.#oldest = newer;
    if (newer) newer.older = older;
    else this.#newest = older;
    entry.older = entry.newer = undefined;
  }
}
