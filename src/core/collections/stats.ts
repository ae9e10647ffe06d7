import type { BackendStats } from '../../storage/backend.js';
import type { CollectionKind } from '../state/collection-kind.js';
import type { Engine } from '../store/engine.js';

/** The result of `store.stats()`. */
export interface StoreStats extends BackendStats {
  /** The number of the latest commit. */
  generation: number;
  /** The highest generation that this thread knows to be safe from power loss. */
  syncedGeneration: number;
  /** About how many bytes a snapshot would take now. */
  liveBytes: number;
  /** This thread's cache: about how much memory it takes, its limit, and how many entries it holds. */
  cache: { bytes: number; limitBytes: number; entries: number };
  /** The memory that this thread's index of the store takes, outside the JavaScript heap. */
  indexBytes: number;
  /** For each collection: `size` is its number of entries, and `bytes` is about how much space it takes. */
  collections: { name: string; kind: CollectionKind; size: number; bytes: number }[];
}

/** @internal */
export function statsOf(engine: Engine): StoreStats {
  engine.catchUp();
  const { backend, state, cache, generation } = engine;
  const collections = state
    .collections()
    .map(({ name, kind, root, bytes }) => ({ name, kind, size: root.size, bytes }));
  return {
    generation,
    syncedGeneration: backend.synced,
    liveBytes: state.bytes,
    cache: {
      bytes: cache.entryBytes + cache.spared.heapBytes + cache.fileBytes,
      limitBytes: cache.limitBytes,
      entries: cache.entryCount + cache.spared.count,
    },
    indexBytes: state.indexBytes,
    collections,
    ...backend.stats(),
  };
}
