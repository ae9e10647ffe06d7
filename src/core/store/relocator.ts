import { ignoreErrors } from '../../errors.js';
import type { SnapshotReader, ValueFiles } from '../../storage/backend.js';
import { Disagreement } from '../../storage/damage.js';
import { relocateChunk } from '../state/relocate.js';
import type { EngineCore } from './engine-core.js';
import { SlicedJob } from './sliced-job.js';

/**
 * For each byte committed, this many bytes of the snapshot are read, so that relocation ends long
 * before the next compaction.
 */
const SNAPSHOT_BYTES_PER_COMMIT_BYTE = 8;
/** While a snapshot has been begun but not yet found, the directory is listed at most this often. */
const CHECK_EVERY_MS = 50;

/** How much of a new snapshot is read immediately, in the first slice. Tests change it. */
export const relocating = { firstSliceBytes: 1 << 20 };

/**
 * After a compaction by any process, points the rows of the index to the new snapshot. Until then,
 * values are read from the older files, which stay open and so take up space even if they have been
 * deleted.
 */
export class Relocator {
  job: SlicedJob | undefined = undefined;
  /** The generation of the last snapshot that this thread has made. */
  ownSnapshotGeneration = -1;
  readonly #engine: EngineCore;
  readonly #files: ValueFiles;
  readonly #onDone: () => void;
  #checkedAt = -Infinity;
  #checkedForGeneration = 0;

  constructor(engine: EngineCore, files: ValueFiles, onDone: () => void) {
    this.#engine = engine;
    this.#files = files;
    this.#onDone = onDone;
  }

  /** Called after commits have been made or read, with their size. Never throws. */
  advance(bytes: number): void {
    if (this.job) return this.job.advance(SNAPSHOT_BYTES_PER_COMMIT_BYTE * bytes);
    const { rotatedAt } = this.#files;
    const { state, backend } = this.#engine;
    if (rotatedAt <= state.storage.snapshotGeneration) return;
    if (
      rotatedAt !== this.#checkedForGeneration ||
      backend.now() - this.#checkedAt >= CHECK_EVERY_MS
    )
      this.start();
  }

  /** Starts a relocation if there is a newer snapshot. Never throws. */
  start(): void {
    const { state, backend } = this.#engine;
    if (this.job || this.#files.rotatedAt <= state.storage.snapshotGeneration) return;
    this.#checkedForGeneration = this.#files.rotatedAt;
    this.#checkedAt = backend.now();
    ignoreErrors(() => {
      const snapshot = this.#files.openSnapshot(state.storage.snapshotGeneration);
      if (snapshot) this.#run(snapshot);
    });
  }

  /** Blocks until the rows point to the latest snapshot. */
  finish(): void {
    this.job?.advance(Infinity);
    this.start();
    this.job?.advance(Infinity);
  }

  #run(snapshot: SnapshotReader): void {
    const end = (failure: unknown) => {
      this.job = undefined;
      snapshot.close();
      if (!failure) this.#onDone();
    };
    this.job = new SlicedJob(this.#steps(snapshot), end, true);
    this.job.advance(relocating.firstSliceBytes);
  }

  *#steps(snapshot: SnapshotReader): Generator<number, void> {
    const { state } = this.#engine;
    const { storage } = state;
    const { chunks, position } = snapshot;
    const isOwn = position.file.generation === this.ownSnapshotGeneration;
    try {
      for (const chunk of chunks) {
        const mismatch = relocateChunk(state, chunk, position, isOwn);
        if (mismatch) throw new Disagreement(mismatch);
        yield chunk.length;
        // The state has been reloaded meanwhile, from this snapshot or a later one.
        if (state.storage !== storage) return;
      }
    } catch (error) {
      snapshot.fail(error);
      throw error;
    }
    storage.snapshotGeneration = position.file.generation;
    state.freeUnused();
  }
}
