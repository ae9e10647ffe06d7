import { BigContainers } from './big-containers.js';
import { heapLimitBytes } from './heap-limit.js';
import type { CachedEntry } from './node.js';
import { SparedEntries } from './spared.js';

const MIB = 1 << 20;
const DEFAULT_BYTES = 128 * MIB;
/** The lower bound of the default limit. A store that needs less never has to ask V8 for its heap limit. */
const MIN_DEFAULT_BYTES = 2 * MIB;
/** Copies of the files take at most this share of the cache. Entries take the rest. */
const FILE_SHARE = 1 / 4;
/** The copy of a file must fit into one buffer. */
const MAX_BYTES_OF_FILE = 1 << 30;
/** File bytes that no read has asked for are cached only while `fileBytes` is below this. */
const MAX_UNASKED_BYTES = 8 * MIB;
/**
 * In a full cache, one in this many newly loaded entries is placed last in line for eviction. The
 * others are placed first.
 */
const READS_PER_ADMISSION = 16;

function defaultLimit(): number {
  return Math.min(DEFAULT_BYTES, Math.max(Math.floor(heapLimitBytes() / 8), MIN_DEFAULT_BYTES));
}

/**
 * Keeps recently used entries in memory, up to a limit, with second-chance eviction. An evicted
 * entry is freed once the program holds no part of it.
 */
export class Cache {
  /** The approximate heap memory of the cached entries. */
  entryBytes = 0;
  entryCount = 0;
  /** The bytes of in-memory copies of files. They are outside the heap. */
  fileBytes = 0;
  readonly bigContainers = new BigContainers();
  readonly spared = new SparedEntries();
  readonly #limitBytes: number | undefined;
  #reads = 0;
  #oldest: CachedEntry | undefined = undefined;
  #newest: CachedEntry | undefined = undefined;

  constructor(limitBytes?: number) {
    this.#limitBytes = limitBytes;
  }

  get limitBytes(): number {
    return this.#limitBytes ?? defaultLimit();
  }

  /** By how many bytes the copy of a file may grow, given that it needs to hold `neededBytes`. */
  roomForFiles(neededBytes: number): number {
    if (neededBytes > MAX_BYTES_OF_FILE) return 0;
    const limitBytes = this.#limitFor((this.fileBytes + 2 * neededBytes) / FILE_SHARE);
    return Math.max(Math.floor(limitBytes * FILE_SHARE) - this.fileBytes, 0);
  }

  /**
   * Like `roomForFiles`, for bytes that no read has asked for. They are kept only so that a small
   * store is entirely in memory.
   */
  roomForNewBytes(neededBytes: number): number {
    const roomBytes = this.roomForFiles(neededBytes);
    if (this.#limitBytes === Infinity) return roomBytes;
    return Math.max(Math.min(roomBytes, MAX_UNASKED_BYTES - this.fileBytes), 0);
  }

  /** Adds an entry, and evicts others to make room for it. */
  add(entry: CachedEntry, isJustRead: boolean): void {
    const { spared } = this;
    spared.delete(entry);
    this.entryBytes += entry.heapBytes;
    const isFull = this.#isOverfull;
    if (isFull) this.#makeRoom();
    if (isJustRead) spared.noteRead(entry.size);
    // Most entries are used only once, as in a scan of a big store. So a newly loaded entry is the
    // first to be evicted, unless it is used again. A few are placed last anyway, so that the cache
    // adapts when the program moves on to other entries.
    if (isFull && isJustRead && ++this.#reads % READS_PER_ADMISSION !== 0)
      this.#link(entry, undefined, this.#oldest);
    else this.#link(entry, this.#newest, undefined);
    this.entryCount++;
    entry.isCached = true;
  }

  remove(entry: CachedEntry): void {
    if (!entry.isCached) return this.spared.delete(entry);
    this.#unlink(entry);
    this.entryCount--;
    this.entryBytes -= entry.heapBytes;
    entry.isCached = false;
  }

  get #isOverfull(): boolean {
    const usedBytes = this.entryBytes + this.fileBytes;
    return usedBytes > this.#limitFor(usedBytes);
  }

  /**
   * The limit to compare `bytes` with. If no limit was given and `bytes` fits into
   * `MIN_DEFAULT_BYTES`, it returns that constant, to avoid asking V8 for the heap limit.
   */
  #limitFor(bytes: number): number {
    return this.#limitBytes ?? (bytes <= MIN_DEFAULT_BYTES ? MIN_DEFAULT_BYTES : defaultLimit());
  }

  #makeRoom(): void {
    for (let oldest; (oldest = this.#oldest) && this.#isOverfull;) {
      // An entry that has been used since it was last considered gets a second chance.
      if (oldest.isRecent) {
        oldest.isRecent = false;
        this.#unlink(oldest);
        this.#link(oldest, this.#newest, undefined);
      } else {
        this.remove(oldest);
        this.spared.add(oldest);
      }
    }
  }

  #link(entry: CachedEntry, older: CachedEntry | undefined, newer: CachedEntry | undefined): void {
    entry.older = older;
    entry.newer = newer;
    if (older) older.newer = entry;
    else this.#oldest = entry;
    if (newer) newer.older = entry;
    else this.#newest = entry;
  }

  #unlink(entry: CachedEntry): void {
    const { older, newer } = entry;
    if (older) older.newer = newer;
    else this.#oldest = newer;
    if (newer) newer.older = older;
    else this.#newest = older;
    entry.older = entry.newer = undefined;
  }
}
