import { ignoreErrors } from '../../errors.js';
import type { IndexWriter, ValueFiles } from '../../storage/backend.js';
import { saveIndex } from '../state/saved-index.js';
import type { EngineCore } from './engine-core.js';
import { SlicedJob } from './sliced-job.js';

/**
 * After an index file has been written, it is published (synced and renamed into place) once later
 * commits add up to (its size / this) bytes, or earlier if the thread is idle.
 */
const INDEX_BYTES_PER_COMMIT_BYTE = 256;
/**
 * The wait for the lock is short, so that it holds up no caller. If it times out, the index file is
 * written later.
 */
const LOCK_TIMEOUT_MS = 50;

/** The thresholds for writing an index file. Tests change them. */
export const indexing = {
  /** A store smaller than this has no index file, so an open reads and checks all of it. */
  leastStoreBytes: 4 << 20,
  /**
   * An index is due when an open would replay the journal for longer than both `leastUs`
   * microseconds and `usPerByte` for each byte of the index.
   */
  whileRunning: { leastUs: 200_000, usPerByte: 1 / 250 },
  /**
   * The thresholds at a close are far lower. An open runs code that V8 has not optimised yet, and
   * each edit that it replays makes it read chunks of the index file.
   */
  atClose: { leastUs: 50, usPerByte: 1 / 800_000 },
};

type ReplayAllowance = typeof indexing.atClose;

/** Writes the index file when that would save the next open enough time. No data is lost if it fails. */
export class Indexer {
  job: SlicedJob | undefined = undefined;
  readonly #engine: EngineCore;
  readonly #files: ValueFiles;
  /**
   * The generation of the latest index file that this thread knows of, and the state's `replayUs`
   * at that generation.
   */
  #lastIndex = { generation: -1, replayUs: 0 };
  /** Nothing is due before the state's `replayUs` has reached this. */
  #nextCheckUs = 0;

  constructor(engine: EngineCore, files: ValueFiles) {
    this.#engine = engine;
    this.#files = files;
    this.reset();
  }

  /** Called when the state has been reloaded from a snapshot or an index file. */
  reset(): void {
    this.#lastIndex = { generation: this.#engine.state.storage.indexGeneration, replayUs: 0 };
    this.#nextCheckUs = 0;
  }

  /** Called after a commit of this thread, and when it is idle. Never throws. */
  advance(bytes: number): void {
    const isWorthChecking = !this.job && this.#engine.state.replayUs >= this.#nextCheckUs;
    if (isWorthChecking) this.#startIfDue(indexing.whileRunning);
    this.job?.advance(INDEX_BYTES_PER_COMMIT_BYTE * bytes);
  }

  /** Called when the rows point to a new snapshot. Never throws. */
  afterRelocation(): void {
    this.job?.advance(Infinity);
    // A small store gets no new index, and the old one would keep the keys of removed entries.
    if (this.#isSmall) ignoreErrors(() => this.#files.removeIndex());
    else this.#startIfDue(indexing.whileRunning);
  }

  /**
   * Before a close: writes an index if the next open needs one to be quick. `prepare` runs first in
   * that case.
   */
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

  #startIfDue(allowance: ReplayAllowance): void {
    const { state, backend } = this.#engine;
    // Set this first, so that the next check is put off even if no index file is due, or writing it fails.
    this.#nextCheckUs = state.replayUs + indexing.whileRunning.leastUs / 8;
    ignoreErrors(() => {
      if (backend.isBroken || !this.#isDue(allowance)) return;
      state.storage.readDeferred();
      if (state.storage.lostSegment) return this.#removeDamaged();
      const writer = this.#files.startIndex(state.indexBytes, LOCK_TIMEOUT_MS);
      if (writer) this.#run(writer);
    });
  }

  /**
   * Rows that were lost to damage cannot be saved. Without an index file, the next open reads the
   * whole store and writes a new one.
   */
  #removeDamaged(): void {
    if (!this.#files.findIndex()) this.#files.removeIndex();
  }

  #isDue({ leastUs, usPerByte }: ReplayAllowance): boolean {
    if (this.#isSmall) return false;
    const { state, generation } = this.#engine;
    const index = this.#files.findIndex();
    if (!index || index.snapshotGeneration < state.storage.snapshotGeneration) return true;
    const lastIndex = this.#lastIndex;
    if (index.generation > lastIndex.generation) {
      // Another process wrote this index. Estimate `replayUs` at its generation, assuming that all
      // commits cost the same.
      const share = (index.generation - lastIndex.generation) / (generation - lastIndex.generation);
      lastIndex.replayUs += (state.replayUs - lastIndex.replayUs) * Math.min(share, 1);
      lastIndex.generation = index.generation;
    }
    return state.replayUs - lastIndex.replayUs > Math.max(leastUs, usPerByte * state.indexBytes);
  }

  #run(writer: IndexWriter): void {
    const { state, generation } = this.#engine;
    const made = { generation, replayUs: state.replayUs };
    const end = (failure: unknown) => {
      this.job = undefined;
      if (!failure) return void (this.#lastIndex = made);
      writer.abort();
      this.#nextCheckUs = state.replayUs + indexing.whileRunning.leastUs;
    };
    this.job = new SlicedJob(this.#steps(writer), end, true);
    this.job.advance(1);
  }

  *#steps(writer: IndexWriter): Generator<number, void> {
    const { state } = this.#engine;
    const { files, chunks } = saveIndex(state);
    writer.begin(state.storage.snapshotGeneration, files);
    // Write all chunks in one step. Slices would need a copy of the columns, and copying takes as
    // long as writing them and doubles their memory.
    for (const chunk of chunks) writer.write(chunk);
    // Publishing may have to sync the journal, so it gets a slice of its own.
    yield state.indexBytes;
    writer.finish();
  }
}
