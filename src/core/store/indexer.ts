import { ignoreErrors } from '../../errors.js';
import type { IndexWriter, ValueFiles } from '../../storage/backend.js';
import { saveIndex } from '../state/saved-index.js';
import type { EngineCore } from './engine-core.js';
import { SlicedJob } from './sliced-job.js';

/** An index is published when a byte has been committed for so many of its own, or in the background. */
const PACE = 256;
/** So little that it holds up no caller. An index that is left out is tried again. */
const LOCK_PATIENCE_MS = 50;

/** When an index file is written. Tests change this. */
export const indexing = {
  /** A smaller store has none, and so is checked whole at open. */
  leastStoreBytes: 4 << 20,
  /** The replay that an open may be left with: at least so many microseconds, and more for a big index. */
  whileRunning: { leastUs: 200_000, usPerByte: 1 / 250 },
  /** Little, since an open runs cold code, and each edit that it replays makes it read chunks of the index. */
  atClose: { leastUs: 50, usPerByte: 1 / 800_000 },
};

type Allowance = typeof indexing.atClose;

/** Writes the index file, when that would spare an open enough. Nothing is lost if it fails. */
export class Indexer {
  job: SlicedJob | undefined = undefined;
  readonly #engine: EngineCore;
  readonly #files: ValueFiles;
  /** The generation of the last index that this thread knows of, and the state's `replayUs` then. */
  #known = { generation: -1, replayUs: 0 };
  /** Nothing is due before the state's `replayUs` has reached this. */
  #nextLookUs = 0;

  constructor(engine: EngineCore, files: ValueFiles) {
    this.#engine = engine;
    this.#files = files;
    this.reset();
  }

  /** Called when the state has been read anew. */
  reset(): void {
    this.#known = { generation: this.#engine.state.storage.indexGeneration, replayUs: 0 };
    this.#nextLookUs = 0;
  }

  /** Called after a commit of this thread, and when it is idle. Never throws. */
  advance(bytes: number): void {
    const isWorthLooking = !this.job && this.#engine.state.replayUs >= this.#nextLookUs;
    if (isWorthLooking) this.#startIfDue(indexing.whileRunning);
    this.job?.advance(PACE * bytes);
  }

  /** Called when the rows point to a new snapshot. Never throws. */
  afterRelocation(): void {
    this.job?.advance(Infinity);
    // It would keep the keys of entries that are gone.
    if (this.#isSmall) ignoreErrors(() => this.#files.removeIndex());
    else this.#startIfDue(indexing.whileRunning);
  }

  /** Leaves an index from which the next open is quick. `prepare` runs if one is to be written. */
  finish(prepare: () => void): void {
    this.job?.advance(Infinity);
    ignoreErrors(() => {
      if (!this.#isDue(indexing.atClose)) return;
      prepare();
      this.job?.advance(Infinity);
      this.#startIfDue(indexing.atClose);
      this.job?.advance(Infinity);
    });
  }

  get #isSmall(): boolean {
    return this.#engine.backend.replayBytes < indexing.leastStoreBytes;
  }

  #startIfDue(allowance: Allowance): void {
    const { state, backend } = this.#engine;
    // Also if it is not due, or fails.
    this.#nextLookUs = state.replayUs + indexing.whileRunning.leastUs / 8;
    ignoreErrors(() => {
      if (backend.isBroken || !this.#isDue(allowance)) return;
      state.storage.readDeferred();
      if (state.storage.lostSegment) return this.#removeDamaged();
      const writer = this.#files.startIndex(state.indexBytes, LOCK_PATIENCE_MS);
      if (writer) this.#run(writer);
    });
  }

  /** Lost rows cannot be saved. Without an index, the next open reads the store whole and makes one. */
  #removeDamaged(): void {
    if (!this.#files.findIndex()) this.#files.removeIndex();
  }

  #isDue({ leastUs, usPerByte }: Allowance): boolean {
    if (this.#isSmall) return false;
    const { state, generation } = this.#engine;
    const index = this.#files.findIndex();
    if (!index || index.snapshotGeneration < state.storage.snapshotGeneration) return true;
    const known = this.#known;
    if (index.generation > known.generation) {
      // Another process has written it. The commits since the last are taken to be alike.
      const share = (index.generation - known.generation) / (generation - known.generation);
      known.replayUs += (state.replayUs - known.replayUs) * Math.min(share, 1);
      known.generation = index.generation;
    }
    return state.replayUs - known.replayUs > Math.max(leastUs, usPerByte * state.indexBytes);
  }

  #run(writer: IndexWriter): void {
    const { state, generation } = this.#engine;
    const made = { generation, replayUs: state.replayUs };
    const end = (failure: unknown) => {
      this.job = undefined;
      if (!failure) return void (this.#known = made);
      writer.abort();
      this.#nextLookUs = state.replayUs + indexing.whileRunning.leastUs;
    };
    this.job = new SlicedJob(this.#steps(writer), end, true);
    this.job.advance(1);
  }

  *#steps(writer: IndexWriter): Generator<number, void> {
    const { state } = this.#engine;
    const { files, chunks } = saveIndex(state);
    writer.begin(state.storage.snapshotGeneration, files);
    // In one step, since copying the columns to write them in slices takes as long, and as much memory again.
    for (const chunk of chunks) writer.write(chunk);
    // Publishing may have to sync the journal, which is a pause of its own.
    yield state.indexBytes;
    writer.finish();
  }
}
