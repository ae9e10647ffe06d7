import { ignoreErrors } from '../../errors.js';
import type { SnapshotReader, ValueFiles } from '../../storage/backend.js';
import { Disagreement } from '../../storage/damage.js';
import { relocateChunk } from '../state/relocate.js';
import type { EngineCore } from './engine-core.js';
import { SlicedJob } from './sliced-job.js';

/** Each byte committed pays for this many of the snapshot, so that this ends long before the next one. */
const PACE = 8;
/** While a snapshot is expected, the directory is listed at most this often. */
const LOOK_EVERY_MS = 50;

/** Tests change this. */
export const relocating = { firstSliceBytes: 1 << 20 };

/**
 * After a compaction by any process, points the index to the new snapshot. Until then the values are read
 * from the older files, which stay open and so take up space even if they have been deleted.
 */
export class Relocator {
  job: SlicedJob | undefined = undefined;
  /** The generation of the last snapshot that this thread has made. */
  ownSnapshot = -1;
  readonly #engine: EngineCore;
  readonly #files: ValueFiles;
  readonly #onDone: () => void;
  #lookedAt = -Infinity;
  #lookedFor = 0;

  constructor(engine: EngineCore, files: ValueFiles, onDone: () => void) {
    this.#engine = engine;
    this.#files = files;
    this.#onDone = onDone;
  }

  /** Called after commits of so many bytes have been made or read. Never throws. */
  advance(bytes: number): void {
    if (this.job) return this.job.advance(PACE * bytes);
    const { rotatedAt } = this.#files;
    const { state, backend } = this.#engine;
    if (rotatedAt <= state.storage.snapshotGeneration) return;
    if (rotatedAt !== this.#lookedFor || backend.now() - this.#lookedAt >= LOOK_EVERY_MS)
      this.start();
  }

  /** Starts if there is a newer snapshot. Never throws. */
  start(): void {
    const { state, backend } = this.#engine;
    if (this.job || this.#files.rotatedAt <= state.storage.snapshotGeneration) return;
    this.#lookedFor = this.#files.rotatedAt;
    this.#lookedAt = backend.now();
    ignoreErrors(() => {
      const snapshot = this.#files.openSnapshot(state.storage.snapshotGeneration);
      if (snapshot) this.#run(snapshot);
    });
  }

  /** Completes it now, for the latest snapshot. */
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
    const isOwn = position.file.generation === this.ownSnapshot;
    try {
      for (const chunk of chunks) {
        const wrong = relocateChunk(state, chunk, position, isOwn);
        if (wrong) throw new Disagreement(wrong);
        yield chunk.length;
        // The state has been read anew, from this snapshot or a later one.
        if (state.storage !== storage) return;
      }
    } catch (error) {
      snapshot.fail(error);
      throw error;
    }
    storage.snapshotGeneration = position.file.generation;
    state.sweep();
  }
}
