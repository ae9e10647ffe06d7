import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf, ignoreErrors, messageOf, PerdureError } from '../../errors.js';
import type { ServerCalls, SnapshotWriter } from '../../storage/backend.js';
import { adviceFor, isDiskFull } from '../../storage/disk/advice.js';
import { lockTimeout } from '../../storage/disk/lock.js';
import { unwritable } from '../../storage/failures.js';
import type { SnapshotImage } from '../state/image.js';
import type { CommitSummary, EngineCore } from './engine-core.js';
import { SnapshotJob, type SnapshotSlices, writeSnapshot } from './snapshot-job.js';
import type { Upkeep } from './upkeep.js';

interface CompactorEngine extends EngineCore {
  readonly attachments: { clean(): void };
  readonly upkeep: Upkeep | undefined;
  updateReserveSize(): void;
}

/** A compaction is due when an open would read more than twice the live data, plus this much. */
const SLACK_BYTES = 512 << 10;
/**
 * For each byte that a commit writes or frees, it also writes this many bytes of the snapshot in
 * progress. So the snapshot keeps up with any writer.
 */
const SNAPSHOT_BYTES_PER_COMMIT_BYTE = 4;
const FIRST_SLICE_BYTES = 128 << 10;
/** Freed bytes count only up to this, so that a big removal is not held up by a big slice. */
const MAX_COUNTED_FREED_BYTES = 128 << 10;
/** What a commit takes in the journal beside its payload. */
const RECORD_OVERHEAD_BYTES = 32;
/** The disk space that a compaction's files take beside the live data. */
const FILE_OVERHEAD_BYTES = 24 << 10;
/** A file of the history is oversized if it exceeds this many times the live data, plus some slack. */
const MAX_HISTORY_RATIO = 4;
const PAUSE_WHEN_BUSY_BYTES = 64 << 10;
/**
 * A compaction is also due when the edits inside entries take more memory than the sum of these
 * three terms.
 */
const EDIT_MEMORY = { bytes: 16 << 20, perEntry: 32, shareOfData: 1 / 128 };
const BUSY_POLL_MS = 10;
/**
 * After `compact` has waited for this many of the thread's own snapshots in a row, it blocks to
 * finish the next.
 */
const MAX_JOBS_AWAITED = 8;

/** Writes a store's snapshots: for automatic compaction, for `compact()` and for `backup()`. */
export class Compactor {
  readonly #engine: CompactorEngine;
  readonly #backups = new Set<SnapshotJob>();
  #job: SnapshotJob | undefined;
  /** How many bytes must be committed or freed before automatic compaction is tried again. */
  #pauseBytes = 0;
  /** Whether this thread's last commit was a removal. */
  #isDraining = false;
  /** Whether this thread has committed a removal since it last compacted to free disk space. */
  #hasRemoved = false;

  constructor(engine: CompactorEngine) {
    this.#engine = engine;
  }

  /**
   * Advances the snapshot in progress, or starts one if it is due. Never throws, since the commit
   * has succeeded.
   */
  afterCommit(
    { bytes: payloadBytes, freedBytes, isRemoval }: CommitSummary,
    isInBackground: boolean,
  ): void {
    const server = isInBackground ? this.#engine.backend.server : undefined;
    const bytes = payloadBytes + RECORD_OVERHEAD_BYTES;
    const freed = Math.max(freedBytes, 0);
    this.#isDraining = isRemoval;
    this.#hasRemoved ||= isRemoval;
    // The event loop turns while a commit waits for a server, and the job advances by itself then.
    if (this.#job && server) return;
    if (this.#job)
      return this.#job.advance(
        SNAPSHOT_BYTES_PER_COMMIT_BYTE * (bytes + Math.min(freed, MAX_COUNTED_FREED_BYTES)),
      );
    this.#pauseBytes = Math.max(this.#pauseBytes - bytes - freed, 0);
    this.#startIfDue(bytes, server);
  }

  async compact(): Promise<void> {
    try {
      await this.#compact();
    } catch (error) {
      if (!isCausedByFullDisk(error) || !this.#makeRoom()) throw error;
    }
  }

  /**
   * If `error` means a full disk, compacts to free the space of removed entries. Returns whether it
   * did. Never throws.
   */
  reclaim(error: unknown): boolean {
    if (!isCausedByFullDisk(error) || !this.#hasRemoved || this.#engine.draft) return false;
    return this.#hasGarbage() && this.#tryToMakeRoom();
  }

  /**
   * Copies the store to `path`. If `start` is given, its writer gets the copy, and `path` is only
   * for messages.
   */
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
    // Twice, because the end of one snapshot may start the next.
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
        if (awaited++ < MAX_JOBS_AWAITED) await this.#job.result();
        else this.#job.advance(Infinity);
      }
      engine.checkWritable();
      const started = this.#start(0, false);
      // Even if no new snapshot was needed, the backend may have shortened the history, and so
      // freed attachments.
      if (started === 'needless') {
        engine.upkeep?.afterCompaction();
        this.#cleanAttachments();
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
    await engine.upkeep?.jobsDone();
  }

  /**
   * Starts a snapshot if one is due. `committedBytes` is the size of the commit just made, or 0
   * when a snapshot has just ended. If `server` is given, it does not block for the server. Never
   * throws.
   */
  #startIfDue(committedBytes: number, server?: ServerCalls): void {
    const { backend, state } = this.#engine;
    const limitBytes = 2 * state.bytes + SLACK_BYTES;
    const isDue = backend.replayBytes > limitBytes;
    try {
      if ((this.#needsRoom(isDue) && this.#makeRoom()) || this.#pauseBytes > 0) return;
      // Unused attachments are found only while a snapshot is written. So new attachments make a
      // snapshot due, just as a growing journal does.
      const isEarly =
        state.attachedBytes > limitBytes ||
        this.#isHistoryOversized(committedBytes) ||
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

  /**
   * Whether damage to the index file has lost rows, or edits take too much memory. Pointing the
   * rows to a new snapshot cures both.
   */
  #needsRelocation(): boolean {
    const { upkeep, state } = this.#engine;
    const { editBytes, lostSegment } = state.storage;
    const overBytes = editBytes - EDIT_MEMORY.bytes - state.bytes * EDIT_MEMORY.shareOfData;
    const hasTooManyEdits = overBytes >= 0 && overBytes >= EDIT_MEMORY.perEntry * state.entryCount;
    return (hasTooManyEdits || lostSegment !== undefined) && upkeep?.relocateIfPossible() === false;
  }

  #needsRoom(isDue: boolean): boolean {
    const { space } = this.#engine.backend;
    if (!space?.isShort || !this.#hasRemoved) return false;
    // Removals can use the space that is reserved for them, so not every removal needs a compaction.
    return this.#isDraining ? isDue || space.hasUsedReserve : this.#hasGarbage();
  }

  #hasGarbage(): boolean {
    const { backend, state } = this.#engine;
    return backend.replayBytes > state.bytes + FILE_OVERHEAD_BYTES || state.attachments.size > 0;
  }

  /**
   * Whether to compact in order to drop history files that are far bigger than the live data. A
   * store that only grows is never due for compaction, so after a `clear` its history would keep
   * the old data for ever. This check drops that history once new commits add up to `SLACK_BYTES`,
   * which is when a store that is compacted often would drop it.
   */
  #isHistoryOversized(committedBytes: number): boolean {
    const { backend, state } = this.#engine;
    if (!backend.space || backend.replayBytes % SLACK_BYTES >= committedBytes) return false;
    const limitBytes = MAX_HISTORY_RATIO * state.bytes + 2 * SLACK_BYTES;
    if (backend.replayBytes < SLACK_BYTES || backend.space.largestOldFileBytes() <= limitBytes)
      return false;
    return backend.stats().journalBytes > state.bytes / 2;
  }

  #start(aboveBytes: number, isAutomatic: boolean): SnapshotJob | 'busy' | 'needless' {
    const engine = this.#engine;
    let isOverdue = false;
    const started = engine.exclusively(() => {
      engine.updateReserveSize();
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
        this.#cleanAttachments();
        // If much was removed meanwhile, another compaction may be due, and there may be no later
        // commit to start it.
        if (engine.state.bytes < bytesAtStart / 2) this.#startIfDue(0);
      }));
    });
    // `isOverdue` means that processes died before finishing earlier snapshots. Finish this one at
    // once, in case this process dies early too.
    if (isOverdue && isAutomatic) this.#job?.advance(Infinity);
    return started;
  }

  #startInBackground(aboveBytes: number, server: ServerCalls): void {
    const engine = this.#engine;
    const starting = server.startSnapshot(engine.generation, aboveBytes);
    let outcome: 'not started' | 'written' | 'needs cleaning' = 'not started';
    function* slices(image: SnapshotImage): SnapshotSlices {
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
      else if (outcome === 'needs cleaning') this.#cleanAttachments();
    });
  }

  /**
   * Compacts on a full disk, if the snapshot fits in the space of the history and the reserve. It
   * holds the lock throughout, so that no other writer takes that space. Returns whether it
   * compacted.
   */
  #makeRoom(): boolean {
    const engine = this.#engine;
    const { backend, state } = engine;
    const fits = () => state.bytes + FILE_OVERHEAD_BYTES <= (backend.space?.spareBytes() ?? 0);
    if (this.#job || engine.isClosed || !fits()) return false;
    const isDone = engine.exclusively(() => {
      engine.updateReserveSize();
      const writer = fits() ? backend.startSnapshot(0, true) : 'busy';
      if (typeof writer === 'string') return writer === 'needless';
      let failure: { error: unknown } | undefined;
      SnapshotJob.writing(engine, writer, (result) => (failure = result)).advance(Infinity);
      if (failure) throw unwritable(backend.location, failure.error);
      return true;
    });
    if (!isDone) return false;
    engine.upkeep?.afterCompaction();
    // The old files take up their room until the rows no longer point to them.
    engine.upkeep?.relocator.finish();
    this.#hasRemoved = false;
    this.#pauseBytes = state.attachedBytes = 0;
    this.#cleanAttachments();
    return true;
  }

  /** As `#makeRoom`, but it never throws. For a caller that has an error of its own to report. */
  #tryToMakeRoom(): boolean {
    let hasMadeRoom = false;
    ignoreErrors(() => (hasMadeRoom = this.#makeRoom()));
    return hasMadeRoom;
  }

  #cleanAttachments(): void {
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
    if (backend.space && isCausedByFullDisk(error)) {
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

function isCausedByFullDisk(error: unknown): boolean {
  return isDiskFull(error instanceof PerdureError ? error.cause : error);
}
