import { isDiskFull } from '../disk/advice.js';
import { ignoreErrors } from '../../errors.js';
import type { DiskSpace, Follower } from '../backend.js';
import type { Folder } from './folder.js';
import type { History } from './history.js';
import { removeIndex } from './index-file.js';
import type { JournalWriter } from './journal-writer.js';
import { recordBytes } from './record.js';
import { Reserve } from './reserve.js';

// Removing an entry is a commit, and needs room like any other. So a commit that is no removal is
// refused unless it leaves room: some zeros at the end of the journal, and beyond that the reserve.

/** A store that needs no more room than this has it in its journal, and no reserve. */
const HEADROOM_BYTES = 8 << 10;
/** For the entries that have been added since the room was last worked out. */
const SPARE_HEADROOM_BYTES = 256;
/** Given up bit by bit, since another program may take whatever is free. */
const RELEASE_STEP_BYTES = 16 << 10;
/** How often one write makes room and tries again: twice the steps that the largest reserve has. */
export const MOST_RELEASES = 4096;
/** The last of the reserve is for a `clear` and the compaction after it, or the store would stay full. */
const LAST_BYTES = 64 << 10;
/** A commit lays no more of the reserve than this and its own size, so that it is not held up. */
const GROWTH_STEP_BYTES = 256 << 10;

/** Keeps room on the disk for draining a store. Every method that changes a file needs the lock. */
export class Space implements DiskSpace {
  drainBytes = 0;
  liveBytes = 0;
  isShort = false;
  hasUsedReserve = false;
  readonly #folder: Folder;
  readonly #history: History;
  readonly #reserve: Reserve;
  readonly #follower: Follower;

  constructor(folder: Folder, history: History, follower: Follower) {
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

  /** Writes a commit, and on a full disk gives up for it what may be given up. */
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

  /** Frees some of the reserve without the lock, which does no harm. Returns whether it could. */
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

  /** Lays again what `releaseAll` gave up, as far as the disk allows. */
  restore(): void {
    ignoreErrors(() => this.#reserve.grow(this.#wantedBytes));
  }

  /** After a compaction, and without the lock: gives back what a store that has shrunk can spare. */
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
    // The room that this finds may have come from the reserve, so the next growth must look at that.
    this.#reserve.knownBytes = 0;
    this.#noteRoom(!writer.allocate(bytes));
  }

  #noteRoom(isPlenty: boolean): void {
    this.isShort = !isPlenty;
    if (isPlenty) this.hasUsedReserve = false;
  }
}
