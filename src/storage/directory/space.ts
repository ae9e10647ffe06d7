import { ignoreErrors } from '../../errors.js';
import type { DiskSpace, Follower } from '../backend.js';
import { isDiskFull } from '../disk/advice.js';
import type { StoreFolder } from './folder.js';
import type { History } from './history.js';
import { removeIndex } from './index-file.js';
import type { JournalWriter } from './journal-writer.js';
import { recordBytes } from './record.js';
import { Reserve } from './reserve.js';

// Removing an entry is a commit, and needs disk space like any other. So that a full store can still
// be emptied, any other commit is refused unless it leaves room: zeros at the end of the journal (the
// headroom), and the reserve file.

/** The maximum headroom. If the removal of all entries fits in it, the store has no reserve file. */
const HEADROOM_BYTES = 8 << 10;
/** Extra headroom, for the entries added since `drainBytes` was last calculated. */
const SPARE_HEADROOM_BYTES = 256;
/** The reserve is freed in small steps, since another program may take whatever is free. */
const RELEASE_STEP_BYTES = 16 << 10;
/**
 * How many times one write may free space and retry. It is about twice the largest reserve divided by
 * `RELEASE_STEP_BYTES`.
 */
export const MOST_RELEASES = 4096;
/**
 * The last part of the reserve is kept for a `clear` and the compaction after it, or the store would
 * stay full.
 */
const LAST_BYTES = 64 << 10;
/** One commit grows the reserve by at most this much plus its own size, so that it stays fast. */
const GROWTH_STEP_BYTES = 256 << 10;

/**
 * Keeps enough disk space to empty a store. A method that changes a file needs the lock, unless it
 * says otherwise.
 */
export class Space implements DiskSpace {
  drainBytes = 0;
  liveBytes = 0;
  isShort = false;
  hasUsedReserve = false;
  readonly #folder: StoreFolder;
  readonly #history: History;
  readonly #reserve: Reserve;
  readonly #follower: Follower;

  constructor(folder: StoreFolder, history: History, follower: Follower) {
    this.#folder = folder;
    this.#history = history;
    this.#follower = follower;
    this.#reserve = new Reserve(folder);
  }

  get #wantedBytes(): number {
    return this.drainBytes > HEADROOM_BYTES ? this.drainBytes : 0;
  }

  spareBytes(): number {
    return this.#reserve.measure() + this.#history.totalBytes();
  }

  largestOldFileBytes(): number {
    return this.#history.largestFileBytes();
  }

  /**
   * Writes a commit. On a full disk it frees what it may, and retries: the index file first, then the
   * reserve (for a removal only), then the history.
   */
  append(writer: JournalWriter, payload: Buffer, isRemoval: boolean): void {
    const bytes = recordBytes(payload.length);
    writer.headroomBytes = Math.min(this.drainBytes, HEADROOM_BYTES) + SPARE_HEADROOM_BYTES;
    for (let releases = 0; ; releases++) {
      try {
        if (isRemoval) this.#prepareRemoval(writer, bytes);
        else this.#prepareGrowth(writer, bytes);
        return writer.append(payload);
      } catch (error) {
        if (!isDiskFull(error) || !writer.isAppendable || releases === MOST_RELEASES) throw error;
        this.isShort = true;
        if (this.#removeIndex()) continue;
        const hasMadeRoom = isRemoval
          ? (this.#mayRelease(bytes) && this.#release(bytes)) || this.#history.giveUp()
          : this.#history.isOfShrunkStore() && this.#history.giveUp();
        if (!hasMadeRoom) throw error;
      }
    }
  }

  /**
   * Frees some of the reserve, so that the lock can be taken. Safe without the lock. Returns whether
   * it could.
   */
  releaseForLock(): boolean {
    let isReleased = false;
    this.isShort = true;
    ignoreErrors(() => (isReleased = this.#release(0)));
    return isReleased;
  }

  /** Frees all that can be freed, for a snapshot that must then be finished under the same lock. */
  releaseAll(): void {
    this.#removeIndex();
    this.#history.giveUp();
    this.#reserve.shrink(0);
    this.isShort = this.hasUsedReserve = false;
  }

  /** Rebuilds the reserve after `releaseAll`, as far as the disk allows. */
  restore(): void {
    ignoreErrors(() => this.#reserve.grow(this.#wantedBytes));
  }

  /**
   * After a compaction: removes the history if the store has shrunk and the disk is short of space,
   * and shrinks a reserve that is far too big. Needs no commit lock.
   */
  trim(): void {
    const { fs, path } = this.#folder;
    const history = this.#history;
    if (history.isOfShrunkStore() && fs.freeBytes(path) < history.totalBytes())
      history.prune(0, true);
    if (this.#reserve.measure() > 2 * this.#wantedBytes) this.#reserve.shrink(this.#wantedBytes);
  }

  #removeIndex(): boolean {
    this.#follower.releaseIndex?.();
    return removeIndex(this.#folder);
  }

  #mayRelease(bytes: number): boolean {
    const leftBytes = this.#reserve.measure() - bytes - RELEASE_STEP_BYTES;
    return leftBytes >= LAST_BYTES - RELEASE_STEP_BYTES || this.liveBytes < RELEASE_STEP_BYTES;
  }

  #release(bytes: number): boolean {
    const isReleased = this.#reserve.release(bytes + RELEASE_STEP_BYTES);
    this.hasUsedReserve ||= isReleased;
    return isReleased;
  }

  #prepareGrowth(writer: JournalWriter, bytes: number): void {
    const hasRoom = writer.hasRoomFor(bytes);
    if (hasRoom && this.#reserve.knownBytes >= this.#wantedBytes) return;
    try {
      this.#reserve.grow(this.#wantedBytes, GROWTH_STEP_BYTES + bytes);
    } catch (error) {
      // Whatever else is wrong with the reserve is no reason to refuse a commit.
      if (isDiskFull(error)) throw error;
      this.#reserve.knownBytes = Infinity;
    }
    if (hasRoom) return;
    const full = writer.allocate(bytes);
    if (full && !writer.hasRoomFor(bytes)) throw full;
    this.#noteRoom(!full);
  }

  #prepareRemoval(writer: JournalWriter, bytes: number): void {
    if (writer.hasRoomFor(bytes)) return;
    // This removal may use space that was freed from the reserve, so the next commit that is not a
    // removal must measure the reserve again.
    this.#reserve.knownBytes = 0;
    this.#noteRoom(!writer.allocate(bytes));
  }

  #noteRoom(isPlenty: boolean): void {
    this.isShort = !isPlenty;
    if (isPlenty) this.hasUsedReserve = false;
  }
}
