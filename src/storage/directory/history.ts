import type { BackendStats } from '../backend.js';
import { Damage } from '../damage.js';
import { syncDirectory } from '../disk/directory-sync.js';
import type { Lock } from '../disk/lock.js';
import { basesOf, type StoreFolder, type StoreListing } from './folder.js';
import type { Identity } from './header.js';
import type { JournalReader } from './journal-reader.js';
import { CHECKSUMS_ONLY, readSnapshot } from './snapshot.js';

/** If a file of the history is this much bigger than the latest snapshot, the store has shrunk. */
const SHRUNK = {
  snapshot: { times: 2, plusBytes: 64 << 10 },
  journal: { times: 4, plusBytes: 1 << 20 },
};

/** The size of what an open reads: the latest good snapshot and the journals after it. */
export interface ReplaySize {
  snapshotGeneration: number;
  snapshotBytes: number;
  /** The total size of those journals, without the current one. */
  endedBytes: number;
  endedCount: number;
}

function goodBases(listing: StoreListing, damaged: Set<number>): number[] {
  return basesOf(listing).filter((base) => !damaged.has(base));
}

export function measureReplay(
  folder: StoreFolder,
  listing: StoreListing,
  damaged: Set<number>,
  inUse: JournalReader,
): ReplaySize {
  const base = goodBases(listing, damaged).at(-1) ?? 0;
  const ended = listing.journals.filter((first) => first > base && first < inUse.header.generation);
  return {
    snapshotGeneration: base,
    snapshotBytes: folder.sizeOf(folder.snapshot(base)),
    endedBytes: totalSize(
      folder,
      ended.map((first) => folder.journal(first)),
    ),
    endedCount: ended.length,
  };
}

export function measureStore(
  folder: StoreFolder,
  damaged: Set<number>,
  inUse: JournalReader,
): Omit<BackendStats, 'discarded'> {
  const listing = folder.list();
  const { snapshotGeneration, snapshotBytes, endedBytes } = measureReplay(
    folder,
    listing,
    damaged,
    inUse,
  );
  const paths = [
    folder.identity,
    folder.reserve,
    folder.index,
    folder.unfinishedIndex,
    ...listing.temporaries,
    ...listing.discarded,
    ...pathsBefore(folder, listing, Infinity),
  ];
  return {
    diskBytes: totalSize(folder, paths),
    snapshotBytes,
    journalBytes: endedBytes + inUse.end,
    indexFileBytes: folder.sizeOf(folder.index),
    snapshotGeneration,
    oldestGeneration: goodBases(listing, damaged).at(0) ?? 0,
  };
}

/**
 * The history: the snapshots before the latest one, and their journals. Removing any needs the
 * compaction lock.
 */
export class History {
  /** How many older snapshots are kept. */
  readonly count: number;
  readonly #folder: StoreFolder;
  readonly #identity: Identity;
  readonly #damaged: Set<number>;
  readonly #lock: Lock;
  #isLocked = false;

  constructor(
    folder: StoreFolder,
    identity: Identity,
    count: number,
    damaged: Set<number>,
    lock: Lock,
  ) {
    this.count = count;
    this.#folder = folder;
    this.#identity = identity;
    this.#damaged = damaged;
    this.#lock = lock;
  }

  /** Takes the compaction lock, or returns false at once. */
  lock(): boolean {
    return (this.#isLocked = this.#lock.tryAcquire());
  }

  unlock(): void {
    this.#isLocked = false;
    this.#lock.close();
  }

  totalBytes(): number {
    return totalSize(this.#folder, this.#pathsBeyond(0));
  }

  largestFileBytes(): number {
    return Math.max(0, ...this.#pathsBeyond(0).map((path) => this.#folder.sizeOf(path)));
  }

  /** Whether the history is far bigger than the current data, as it is after a `clear`. */
  isOfShrunkStore(): boolean {
    const latestBytes = this.#folder.sizeOf(this.#folder.snapshot(this.#latestBase()));
    return this.#pathsBeyond(0).some((path) => {
      const { times, plusBytes } = SHRUNK[path.endsWith('.snapshot') ? 'snapshot' : 'journal'];
      return this.#folder.sizeOf(path) > times * latestBytes + plusBytes;
    });
  }

  /**
   * Under the lock: removes all but `count` older snapshots, with their journals. The latest snapshot
   * must be durable. Unless `isUrgent`, the space of big files is freed in the background.
   */
  prune(count: number, isUrgent: boolean): void {
    const folder = this.#folder;
    for (const [i, path] of this.#pathsBeyond(count).entries()) {
      // Unsynced removals reach the disk in any order, and a gap in the history would count as damage.
      if (i > 0) syncDirectory(folder.fs, folder.path);
      if (isUrgent) folder.fs.remove(path);
      else folder.remove(path);
    }
  }

  /** As `prune`, but first checks and syncs the latest snapshot. Returns whether it removed anything. */
  shorten(count: number): boolean {
    if (this.#pathsBeyond(count).length === 0 || !this.#secureLatest()) return false;
    this.prune(count, true);
    return true;
  }

  /** Removes the whole history to make room, unless another process is compacting. Returns whether it did. */
  giveUp(): boolean {
    if (this.#isLocked) return this.shorten(0);
    try {
      return this.lock() && this.shorten(0);
    } finally {
      this.unlock();
    }
  }

  /**
   * Checks the latest snapshot and makes it durable. Returns false if it is damaged, in which case
   * the history is still needed.
   */
  #secureLatest(): boolean {
    const folder = this.#folder;
    try {
      readSnapshot(folder, this.#identity, this.#latestBase(), CHECKSUMS_ONLY);
    } catch (error) {
      if (!(error instanceof Damage)) throw error;
      // This makes the next write start a new snapshot.
      this.#damaged.add(this.#latestBase());
      return false;
    }
    syncDirectory(folder.fs, folder.path);
    return true;
  }

  #latestBase(): number {
    return goodBases(this.#folder.list(), this.#damaged).at(-1) ?? 0;
  }

  #pathsBeyond(count: number): string[] {
    const listing = this.#folder.list();
    const oldest = goodBases(listing, this.#damaged).at(-1 - count) ?? 0;
    return pathsBefore(this.#folder, listing, oldest);
  }
}

/**
 * The files older than a base. Snapshots come first, so an interrupted removal leaves no snapshot
 * without its journal.
 */
function pathsBefore(folder: StoreFolder, listing: StoreListing, generation: number): string[] {
  return [
    ...listing.snapshots.filter((at) => at < generation).map((at) => folder.snapshot(at)),
    ...listing.journals
      .filter((first) => first <= generation)
      .map((first) => folder.journal(first)),
  ];
}

function totalSize(folder: StoreFolder, paths: string[]): number {
  return paths.reduce((sum, path) => sum + folder.sizeOf(path), 0);
}
