import { setTimeout as sleep } from 'node:timers/promises';
import { lockTimeout } from '../disk/lock.js';
import { messageOf } from '../errors.js';
import type { SnapshotWriter } from '../journal/backend.js';
import { unwritable } from '../journal/failures.js';
import type { Engine } from './engine.js';
import { SnapshotJob } from './snapshot-job.js';

/** A compaction is due when an open would read twice the live data and this much more. */
const SLACK_BYTES = 512 << 10;
/** Each byte committed pays for this many of the snapshot, so no writer can outrun it. */
const PACE = 4;
const FIRST_SLICE_BYTES = 128 << 10;
/** What a commit counts for beside its payload. */
const RECORD_BYTES = 32;
const PAUSE_WHEN_BUSY_BYTES = 64 << 10;
const BUSY_POLL_MS = 10;

/** Writes a store's snapshots: its own when they are due or asked for, and backups. */
export class Compactor {
  readonly #engine: Engine;
  readonly #backups = new Set<SnapshotJob>();
  #job: SnapshotJob | undefined;
  /** How much must be committed before the next attempt. */
  #pauseBytes = 0;

  constructor(engine: Engine) {
    this.#engine = engine;
  }

  /** Never throws: the commit has succeeded, whatever happens here. */
  afterCommit(payloadBytes: number): void {
    const bytes = payloadBytes + RECORD_BYTES;
    if (this.#job) return this.#job.advance(PACE * bytes);
    const { backend, state } = this.#engine;
    const limitBytes = 2 * state.bytes + SLACK_BYTES;
    this.#pauseBytes = Math.max(this.#pauseBytes - bytes, 0);
    // Only a snapshot finds out which attachments can go, so new ones call for it as the journal does.
    const isForAttachments = state.attachedBytes > limitBytes;
    if ((backend.replayBytes <= limitBytes && !isForAttachments) || this.#pauseBytes > 0) return;
    try {
      const started = this.#start(isForAttachments ? 0 : limitBytes, true);
      if (started instanceof SnapshotJob) started.advance(FIRST_SLICE_BYTES);
      else this.#pauseBytes = PAUSE_WHEN_BUSY_BYTES;
    } catch (error) {
      this.#noteFailure(error);
    }
  }

  async compact(): Promise<void> {
    const engine = this.#engine;
    const { backend, configuration } = engine;
    const deadline = backend.now() + configuration.lockTimeout;
    if (engine.draft) await Promise.resolve();
    for (;;) {
      while (this.#job) await this.#job.result();
      engine.checkWritable();
      const started = this.#start(0, false);
      if (started === 'needless') return;
      if (started !== 'busy') return this.#await(started, backend.location);
      if (backend.now() >= deadline) {
        const what = `the compaction lock of ${backend.location}`;
        throw lockTimeout(what, configuration.lockTimeout, undefined, 'Try again when it is done.');
      }
      await sleep(BUSY_POLL_MS);
    }
  }

  /** With `start`, the copy goes wherever that puts it, and `path` serves only for messages. */
  async backup(path: string, start?: (generation: number) => SnapshotWriter): Promise<void> {
    const engine = this.#engine;
    if (engine.draft) await Promise.resolve();
    engine.checkOpen();
    engine.refresh();
    const writer = start?.(engine.generation) ?? engine.backend.startBackup(path);
    const job: SnapshotJob = new SnapshotJob(engine, writer, () => this.#backups.delete(job));
    this.#backups.add(job);
    return this.#await(job, path);
  }

  /** Completes every snapshot now. */
  finish(): void {
    for (const job of [this.#job, ...this.#backups]) job?.advance(Infinity);
  }

  #start(aboveBytes: number, isAutomatic: boolean): SnapshotJob | 'busy' | 'needless' {
    const engine = this.#engine;
    let isOverdue = false;
    const started = engine.exclusively(() => {
      const writer = engine.backend.startSnapshot(aboveBytes);
      engine.state.attachedBytes = 0;
      if (typeof writer === 'string') return writer;
      isOverdue = writer.isOverdue;
      return (this.#job = new SnapshotJob(engine, writer, (failure) => {
        this.#job = undefined;
        if (!failure) this.#clean();
        else if (isAutomatic) this.#noteFailure(failure.error);
      }));
    });
    // Earlier attempts died with their processes, as this one may if it takes its time.
    if (isOverdue && isAutomatic) this.#job?.advance(Infinity);
    return started;
  }

  #clean(): void {
    try {
      this.#engine.attachments.clean();
    } catch (error) {
      this.#noteFailure(error);
    }
  }

  async #await(job: SnapshotJob, location: string): Promise<void> {
    const failure = await job.result();
    if (failure) throw unwritable(location, failure.error);
  }

  #noteFailure(error: unknown): void {
    const { backend, state, warnings } = this.#engine;
    this.#pauseBytes = state.bytes / 2 + SLACK_BYTES;
    warnings.send({
      code: 'PERDURE_COMPACTION_FAILED',
      message: `Could not compact ${backend.location} (${messageOf(error)}). Nothing is lost, and it is tried again later; until then the journal grows. Check the free space.`,
    });
  }
}
