import { ignoreErrors } from '../../errors.js';
import type { SnapshotWriter } from '../backend.js';
import type { Chain } from './chain.js';
import type { StoreFolder } from './folder.js';
import type { Identity } from './header.js';
import { type History, measureReplay } from './history.js';
import { NewSnapshot } from './snapshot.js';
import type { Space } from './space.js';

/** What a compaction needs of its backend. */
export interface CompactionContext {
  folder: StoreFolder;
  identity: Identity;
  chain: Chain;
  history: History;
  space: Space;
  /** Seals the current journal and starts the next. */
  rotate(): void;
  /** Throws if the store was deleted or replaced, since the snapshot would then land in another store. */
  checkInPlace(): void;
}

/** As `Backend.startSnapshot`. The caller holds the commit lock, and has called `history.lock`. */
export function startCompaction(
  backend: CompactionContext,
  aboveBytes: number,
  isUrgent: boolean,
): SnapshotWriter | 'needless' {
  const { folder, chain, history, space } = backend;
  const { generation } = chain.journal;
  const listing = folder.list();
  const replay = measureReplay(folder, listing, chain.damaged, chain.journal);
  chain.earlierBytes = replay.snapshotBytes + replay.endedBytes;
  if (replay.snapshotGeneration === generation) {
    // No new snapshot is needed, but the last compaction may have kept more history than the option
    // now asks for.
    if (aboveBytes === 0) history.shorten(isUrgent ? 0 : history.count);
    return 'needless';
  }
  if (chain.replayBytes <= aboveBytes) return 'needless';
  // Staged files are only written under the two locks that we hold, so any that exist were left by a crash.
  for (const path of listing.temporaries) folder.fs.remove(path);
  let snapshot: NewSnapshot;
  try {
    if (isUrgent) space.releaseAll();
    if (!chain.journal.isEmpty) backend.rotate();
    snapshot = new NewSnapshot(folder, backend.identity, generation);
  } catch (error) {
    if (isUrgent) space.restore();
    throw error;
  }
  const end = () => {
    if (isUrgent) space.restore();
    history.unlock();
  };
  return {
    isOverdue: replay.endedCount >= 2,
    write: (chunk) => snapshot.write(chunk),
    finish() {
      backend.checkInPlace();
      snapshot.publish();
      chain.damaged.delete(generation);
      history.prune(isUrgent ? 0 : history.count, isUrgent);
      // Remove damaged snapshots now, or a later `prune` would keep one of them as the history.
      for (const at of chain.damaged) ignoreErrors(() => folder.fs.remove(folder.snapshot(at)));
      chain.damaged.clear();
      chain.earlierBytes = folder.sizeOf(folder.snapshot(generation));
      ignoreErrors(() => space.trim());
      end();
    },
    abort() {
      snapshot.discard();
      end();
    },
  };
}
