import { syncDirectory } from '../disk/publish.js';
import type { BackendStats } from './backend.js';
import { basesOf, type Folder, type Listing } from './folder.js';
import type { JournalReader } from './journal-reader.js';

/** The part of a store that an open reads: the latest good snapshot and the journals after it. */
export interface Replay {
  snapshotGeneration: number;
  snapshotBytes: number;
  /** All of those journals but the one in use. */
  endedBytes: number;
  endedCount: number;
}

function goodBases(listing: Listing, damaged: Set<number>): number[] {
  return basesOf(listing).filter((base) => !damaged.has(base));
}

export function measureReplay(
  folder: Folder,
  listing: Listing,
  damaged: Set<number>,
  inUse: JournalReader,
): Replay {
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
  folder: Folder,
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
    ...listing.temporaries,
    ...listing.discarded,
    ...pathsBefore(folder, listing, Infinity),
  ];
  return {
    diskBytes: totalSize(folder, paths),
    snapshotBytes,
    journalBytes: endedBytes + inUse.end,
    snapshotGeneration,
    oldestGeneration: goodBases(listing, damaged).at(0) ?? 0,
  };
}

/** Removes what neither the latest snapshot nor the `history` before it needs. That one must be durable. */
export function prune(folder: Folder, history: number, damaged: Set<number>): void {
  const listing = folder.list();
  const oldest = goodBases(listing, damaged).at(-1 - history) ?? 0;
  for (const [i, path] of pathsBefore(folder, listing, oldest).entries()) {
    // Unsynced removals reach the disk in any order, and a gap in the history would count as damage.
    if (i > 0) syncDirectory(folder.fs, folder.path);
    folder.remove(path);
  }
}

/** Snapshots first, so that an interrupted removal leaves none without its journal. */
function pathsBefore(folder: Folder, listing: Listing, generation: number): string[] {
  return [
    ...listing.snapshots.filter((at) => at < generation).map((at) => folder.snapshot(at)),
    ...listing.journals
      .filter((first) => first <= generation)
      .map((first) => folder.journal(first)),
  ];
}

function totalSize(folder: Folder, paths: string[]): number {
  return paths.reduce((sum, path) => sum + folder.sizeOf(path), 0);
}
