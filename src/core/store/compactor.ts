import { setTimeout as sleep } from 'node:timers/promises';
import { adviceFor, isDiskFull } from '../../storage/disk/advice.js';
import { lockTimeout } from '../../storage/disk/lock.js';
import { ignoreErrors, codeOf, messageOf, PerdureError } from '../../errors.js';
import type { Server, SnapshotWriter } from '../../storage/backend.js';
import { unwritable } from '../../storage/failures.js';
import type { Image } from '../state/image.js';
import type { CommitSummary, EngineCore } from './engine-core.js';
import { type Slices, SnapshotJob, writeSnapshot } from './snapshot-job.js';
import type { Upkeep } from './upkeep.js';

interface CompactorEngine extends EngineCore {
  readonly attachments: { clean(): void };
  readonly upkeep: Upkeep | undefined;
  measureDrain(): void;
}

/** A compaction is due when an open would read twice the live data and this much more. */
const SLACK_BYTES = 512 << 10;
/** Each byte committed or freed pays for this many of the snapshot, so no writer can outrun it. */
const PACE = 4;
const FIRST_SLICE_BYTES = 128 << 10;
/** A commit that frees more pays no more, so that it is not held up. */
const MOST_PAID_FOR_BYTES = 128 << 10;
/** What a commit counts for beside its payload. */
const RECORD_BYTES = 32;
/** What the files of a compaction take beside the live data. */
const FILES_BYTES = 24 << 10;
/** A file of the history is out of proportion if it is this many times the live data, and the slack. */
const HISTORY_TIMES = 4;
const PAUSE_WHEN_BUSY_BYTES = 64 << 10;
/** A compaction is also due when the edits inside entries take more memory than these three together. */
const EDIT_MEMORY = { bytes: 16 << 20, perEntry: 32, shareOfData: 1 / 128 };
const BUSY_POLL_MS = 10;
/** After waiting for so many of this thread's own snapshots in a row, `compact` blocks to finish the next. */
const MOST_JOBS_AWAITED = 8;

/** Writes a store's snapshots: its own when they are due or asked for, and backups. */
export class Compactor {
  readonly #engine: CompactorEngine;
  readonly #backups = new Set<SnapshotJob>();
  #job: SnapshotJob | undefined;
  /** How much must be committed or freed before the next attempt. */
  #pauseBytes = 0;
  /** Whether this thread's last commit was a removal. */
  #isDraining = false;
  /** Whether it has made one since it last compacted to make room. */
  #hasRemoved = false;

  constructor(engine: CompactorEngine) {
    this.#engine = engine;
  }

  /** Never throws: the commit has succeeded, whatever happens here. */
  afterCommit(
    { bytes: payloadBytes, freedBytes, isRemoval }: CommitSummary,
    isInBackground: boolean,
  ): void {
    const server = isInBackground ? this.#engine.backend.server : undefined;
    const bytes = payloadBytes + RECORD_BYTES;
    const freed = Math.max(freedBytes, 0);
    this.#isDraining = isRemoval;
    this.#hasRemoved ||= isRemoval;
    // The event loop turns while a commit waits for a server, and that moves the job on.
    if (this.#job && server) return;
    if (this.#job) return this.#job.advance(PACE * (bytes + Math.min(freed, MOST_PAID_FOR_BYTES)));
    this.#pauseBytes = Math.max(this.#pauseBytes - bytes - freed, 0);
    this.#startIfDue(bytes, server);
  }

  async compact(): Promise<void> {
    try {
      await this.#compact();
    } catch (error) {
      if (!isForLackOfRoom(error) || !this.#makeRoom()) throw error;
    }
  }

  /** For a write that has found the disk full: frees what removals have left, if it can. Never throws. */
  reclaim(error: unknown): boolean {
    if (!isForLackOfRoom(error) || !this.#hasRemoved || this.#engine.draft) return false;
    return this.#hasGarbage() && this.#tryToMakeRoom();
  }

  /** With `start`, the copy goes wherever that puts it, and `path` serves only for messages. */
  async backup(path: string, start?: (generation: number) => SnapshotWriter): Promise<void> {
    const engine = this.#engine;
    if (engine.draft) await Promise.resolve();
    engine.checkOpen();
    try {
      engine.refresh();
    } catch (error) {
      // The store's files are gone, and this thread's memory may be the last copy.
      if (codeOf(error) !== 'PERDURE_STALE') throw error;
    }
    const writer = start?.(engine.generation) ?? engine.backend.startBackup(path);
    const job: SnapshotJob = SnapshotJob.writing(engine, writer, () => this.#backups.delete(job));
    this.#backups.add(job);
    return this.#await(job, path);
  }

  /** Completes every snapshot now. */
  finish(): void {
    // The end of one may show that the next is due.
    for (let i = 0; i < 2; i++) this.#job?.advance(Infinity);
    for (const job of [...this.#backups]) job.advance(Infinity);
  }

  async #compact(): Promise<void> {
    const engine = this.#engine;
    const { backend, configuration } = engine;
    const deadline = backend.now() + configuration.lockTimeout;
    if (engine.draft) await Promise.resolve();
    for (let awaited = 0; ;) {
      while (this.#job) {
        if (awaited++ < MOST_JOBS_AWAITED) await this.#job.result();
        else this.#job.advance(Infinity);
      }
      engine.checkWritable();
      const started = this.#start(0, false);
      // It may have shortened the history, and with that freed attachments.
      if (started === 'needless') {
        engine.upkeep?.afterCompaction();
        this.#clean();
        break;
      }
      if (started !== 'busy') {
        await this.#await(started, backend.location);
        break;
      }
      if (backend.now() >= deadline) {
        const what = `the compaction lock of ${backend.location}`;
        throw lockTimeout(what, configuration.lockTimeout, undefined, 'Try again when it is done.');
      }
      await sleep(BUSY_POLL_MS);
    }
    await engine.upkeep?.settled();
  }

  /**
   * `committedBytes` is 0 when it is the end of a snapshot that asks. With `server` it does not wait for
   * that. Never throws.
   */
  #startIfDue(committedBytes: number, server?: Server): void {
    const { backend, state } = this.#engine;
    const limitBytes = 2 * state.bytes + SLACK_BYTES;
    const isDue = backend.replayBytes > limitBytes;
    try {
      if ((this.#needsRoom(isDue) && this.#makeRoom()) || this.#pauseBytes > 0) return;
      // Only a snapshot finds out which attachments can go, so new ones call for it as the journal does.
      const isEarly =
        state.attachedBytes > limitBytes ||
        this.#isHistoryInTheWay(committedBytes) ||
        this.#needsRelocation();
      if (!isDue && !isEarly) return;
      const aboveBytes = isEarly ? 0 : limitBytes;
      if (server) return this.#startInBackground(aboveBytes, server);
      const started = this.#start(aboveBytes, true);
      if (started instanceof SnapshotJob) started.advance(FIRST_SLICE_BYTES);
      else this.#pauseBytes = PAUSE_WHEN_BUSY_BYTES;
    } catch (error) {
      this.#noteFailure(error);
    }
  }

  /** Whether rows are lost, or edits take too much memory. Both end when the rows point to a new snapshot. */
  #needsRelocation(): boolean {
    const { upkeep, state } = this.#engine;
    const { editBytes, lostSegment } = state.storage;
    const overBytes = editBytes - EDIT_MEMORY.bytes - state.bytes * EDIT_MEMORY.shareOfData;
    const hasTooManyEdits = overBytes >= 0 && overBytes >= EDIT_MEMORY.perEntry * state.entryCount;
    return (hasTooManyEdits || lostSegment !== undefined) && upkeep?.findsNewSnapshot() === false;
  }

  #needsRoom(isDue: boolean): boolean {
    const { space } = this.#engine.backend;
    if (!space?.isShort || !this.#hasRemoved) return false;
    // Removals go on in the room that is kept for them, so not each of them needs a compaction.
    return this.#isDraining ? isDue || space.hasUsedReserve : this.#hasGarbage();
  }

  #hasGarbage(): boolean {
    const { backend, state } = this.#engine;
    return backend.replayBytes > state.bytes + FILES_BYTES || state.attachments.size > 0;
  }

  /**
   * A store that only grows is never due, so after a `clear` it would keep its old data for good. The
   * history stays until new work has filled the slack, as it does in a store that is compacted often.
   */
  #isHistoryInTheWay(committedBytes: number): boolean {
    const { backend, state } = this.#engine;
    if (!backend.space || backend.replayBytes % SLACK_BYTES >= committedBytes) return false;
    const limitBytes = HISTORY_TIMES * state.bytes + 2 * SLACK_BYTES;
    if (backend.replayBytes < SLACK_BYTES || backend.space.largestOldFileBytes() <= limitBytes)
      return false;
    return backend.stats().journalBytes > state.bytes / 2;
  }

  #start(aboveBytes: number, isAutomatic: boolean): SnapshotJob | 'busy' | 'needless' {
    const engine = this.#engine;
    let isOverdue = false;
    const started = engine.exclusively(() => {
      engine.measureDrain();
      const writer = engine.backend.startSnapshot(aboveBytes, false);
      engine.state.attachedBytes = 0;
      if (typeof writer === 'string') return writer;
      isOverdue = writer.isOverdue;
      const { generation } = engine;
      const bytesAtStart = engine.state.bytes;
      return (this.#job = SnapshotJob.writing(engine, writer, (failure) => {
        this.#job = undefined;
        if (failure) return void (isAutomatic && this.#noteFailure(failure.error));
        engine.upkeep?.afterSnapshot(generation);
        this.#clean();
        // If the store has been drained meanwhile, no later commit may come to notice.
        if (engine.state.bytes < bytesAtStart / 2) this.#startIfDue(0);
      }));
    });
    // Earlier attempts died with their processes, as this one may if it takes its time.
    if (isOverdue && isAutomatic) this.#job?.advance(Infinity);
    return started;
  }

  #startInBackground(aboveBytes: number, server: Server): void {
    const engine = this.#engine;
    const starting = server.startSnapshot(engine.generation, aboveBytes);
    let outcome: 'not started' | 'written' | 'needs cleaning' = 'not started';
    function* slices(image: Image): Slices {
      const writer = yield* starting;
      if (typeof writer === 'string') return;
      yield* writeSnapshot(image, writer, engine.backend.blobs);
      const hasAttachments = engine.state.attachments.size > 0 || (yield* server.hasBlobs());
      outcome = hasAttachments ? 'needs cleaning' : 'written';
    }
    engine.state.attachedBytes = 0;
    this.#job = new SnapshotJob(engine, slices, (failure) => {
      this.#job = undefined;
      if (failure) this.#noteFailure(failure.error);
      else if (outcome === 'not started') this.#pauseBytes = PAUSE_WHEN_BUSY_BYTES;
      else if (outcome === 'needs cleaning') this.#clean();
    });
  }

  /**
   * Compacts on a full disk, in the room of the history and the reserve, if the snapshot fits there.
   * It keeps the lock throughout, so that no other writer takes that room. Returns whether it did.
   */
  #makeRoom(): boolean {
    const engine = this.#engine;
    const { backend, state } = engine;
    const fits = () => state.bytes + FILES_BYTES <= (backend.space?.spareBytes() ?? 0);
    if (this.#job || engine.isClosed || !fits()) return false;
    const isDone = engine.exclusively(() => {
      engine.measureDrain();
      const writer = fits() ? backend.startSnapshot(0, true) : 'busy';
      if (typeof writer === 'string') return writer === 'needless';
      let failure: { error: unknown } | undefined;
      SnapshotJob.writing(engine, writer, (ending) => (failure = ending)).advance(Infinity);
      if (failure) throw unwritable(backend.location, failure.error);
      return true;
    });
    if (!isDone) return false;
    engine.upkeep?.afterCompaction();
    // The old files take up their room until the rows no longer point to them.
    engine.upkeep?.relocator.finish();
    this.#hasRemoved = false;
    this.#pauseBytes = state.attachedBytes = 0;
    this.#clean();
    return true;
  }

  /** As `#makeRoom`, for a caller that has a failure of its own to report. */
  #tryToMakeRoom(): boolean {
    let hasMadeRoom = false;
    ignoreErrors(() => (hasMadeRoom = this.#makeRoom()));
    return hasMadeRoom;
  }

  #clean(): void {
    try {
      this.#engine.attachments.clean();
    } catch (error) {
      this.#warn(error);
    }
  }

  async #await(job: SnapshotJob, location: string): Promise<void> {
    const failure = await job.result();
    if (failure) throw unwritable(location, failure.error);
  }

  #noteFailure(error: unknown): void {
    const { backend, state } = this.#engine;
    this.#pauseBytes = state.bytes / 2 + SLACK_BYTES;
    if (backend.space && isForLackOfRoom(error)) {
      backend.space.isShort = true;
      if (this.#isDraining && this.#tryToMakeRoom()) return;
    }
    this.#warn(error);
  }

  #warn(error: unknown): void {
    const { backend, warnings } = this.#engine;
    const reason = error instanceof PerdureError && error.cause ? error.cause : error;
    warnings.send({
      code: 'PERDURE_COMPACTION_FAILED',
      message: `Could not compact ${backend.location} (${messageOf(reason)}). It is tried again later, and until then the journal grows. ${adviceFor(error)}.`,
    });
  }
}

function isForLackOfRoom(error: unknown): boolean {
  return isDiskFull(error instanceof PerdureError ? error.cause : error);
}
