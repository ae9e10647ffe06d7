import { checkSynchronous, refusePromise } from '../core/store/transaction.js';
import { startTimer } from '../core/store/wait.js';
import { invalid, quote } from '../errors.js';
import { PerdureError, toPlain } from '../index.js';
import { Deferred } from '../storage/async/deferred.js';
import type { Jobs } from './jobs.js';

/** What a handler gets for one attempt at a job. `Data` and `Saved` are not checked at run time. */
export interface Job<Data = unknown, Saved = unknown> {
  /** The id that `add` returned. Ids count from 1. */
  readonly id: number;
  /** An ordinary copy of the data that was passed to `add`. */
  readonly data: Data;
  /** The number of this attempt, starting at 1. */
  readonly attempt: number;
  /** Aborted at the timeout, and when this worker has lost the job. */
  readonly signal: AbortSignal;
  /** The last checkpoint that an earlier attempt saved, if any. */
  readonly saved: Saved | undefined;
  /** Commits a checkpoint, from which a later attempt can resume. Throws if this worker has lost the job. */
  readonly save: (value: Saved) => void;
  /**
   * Registers `fn` to run in the transaction that completes the job, if this worker still has the
   * job by then. So its writes to the store commit exactly once. It must be synchronous. If it
   * throws, the attempt fails.
   */
  readonly onDone: (fn: () => unknown) => void;
}

export type Handler = (job: Job) => unknown;

/**
 * How an attempt ended. `lost` means that the job is no longer this worker's, so there is nothing
 * to commit.
 */
export type Outcome = { type: 'returned' } | { type: 'threw'; error: unknown } | { type: 'lost' };

/** The `Job` that a handler gets. Its functions are bound, so that a handler can destructure it. */
class RunningJob implements Job {
  readonly id: number;
  readonly data: unknown;
  readonly attempt: number;
  readonly saved: unknown;
  readonly save: Job['save'];
  readonly onDone: Job['onDone'];
  readonly #owner: Attempt;

  constructor(owner: Attempt, data: unknown, saved: unknown) {
    this.id = owner.id;
    this.data = data;
    this.attempt = owner.number;
    this.saved = saved;
    this.save = (value) => owner.save(value);
    this.onDone = (fn) => owner.onDone(fn);
    this.#owner = owner;
  }

  get signal(): AbortSignal {
    return this.#owner.signal;
  }
}

/** One attempt at a job, from its claim to its outcome. */
export class Attempt {
  readonly id: number;
  readonly number: number;
  readonly runsAlone: boolean;
  readonly claimedAt = performance.now();
  readonly #jobs: Jobs;
  readonly #worker: string;
  readonly #onDone: (() => unknown)[] = [];
  readonly #outcome = new Deferred<Outcome>();
  #copies: { data: unknown; saved: unknown } | { error: unknown };
  #isOver = false;
  /** Set if the attempt has timed out or lost its job. Its handler may still be running. */
  #abortReason: Error | undefined;
  #controller: AbortController | undefined;

  /** Call it inside the transaction that claims the job. */
  constructor(jobs: Jobs, id: number, worker: string) {
    const job = jobs.get(id);
    this.id = id;
    this.number = (job.attempts ?? 0) + 1;
    this.runsAlone = job.runsAlone === true;
    this.#jobs = jobs;
    this.#worker = worker;
    try {
      const { data, saved } = toPlain(job);
      this.#copies = { data, saved };
    } catch (error) {
      // For example, the data has a type that this process has not registered. That fails the job,
      // and not the worker.
      this.#copies = { error };
    }
  }

  get isClaimed(): boolean {
    return this.#jobs.claims.get(this.id) === this.#worker;
  }

  /** Runs the handler. Never rejects. It does not wait for a handler that has timed out or lost its job. */
  run(handler: Handler, timeoutMs: number | undefined): Promise<Outcome> {
    const { promise } = this.#outcome;
    if (timeoutMs !== undefined) {
      const stopTimer = startTimer(timeoutMs, () => this.#timeOut(timeoutMs));
      void promise.then(stopTimer);
    }
    void this.#call(handler);
    return promise;
  }

  /** Made on first use, since most handlers need none. */
  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    if (this.#abortReason) this.#controller.abort(this.#abortReason);
    return this.#controller.signal;
  }

  onDone(fn: () => unknown): void {
    checkSynchronous(fn, 'onDone');
    if (!this.#abortReason) this.#checkRunning('onDone');
    this.#onDone.push(fn);
  }

  save(value: unknown): void {
    const jobs = this.#jobs;
    this.#checkRunning('save');
    const isSaved = jobs.store.transaction(
      () => this.isClaimed && (jobs.save(this.id, value), true),
    );
    if (!isSaved) this.lose();
    this.#checkRunning('save');
  }

  /** Ends the attempt without an outcome to commit, and aborts its signal. */
  lose(reason: Error = this.#lost()): void {
    this.#interrupt(reason, { type: 'lost' });
  }

  /** Call it inside the transaction that completes the job. */
  callOnDone(): void {
    for (const fn of this.#onDone) refusePromise(fn(), 'onDone');
  }

  async #call(handler: Handler): Promise<void> {
    const copies = this.#copies;
    try {
      if ('error' in copies) throw copies.error;
      await handler(new RunningJob(this, copies.data, copies.saved));
      this.#end({ type: 'returned' });
    } catch (error) {
      this.#end({ type: 'threw', error });
    }
  }

  #checkRunning(method: string): void {
    if (this.#abortReason) throw this.#abortReason;
    if (!this.#isOver) return;
    throw invalid(
      `${method} was called after the handler of ${this.#title} had ended, so it has no effect. Await all of the job's work in its handler.`,
    );
  }

  #timeOut(timeoutMs: number): void {
    const problem = `An attempt at ${this.#title} took longer than ${timeoutMs} ms. Raise the queue's timeout, or save checkpoints and allow more attempts.`;
    const error = new PerdureError('PERDURE_TIMEOUT', problem);
    this.#interrupt(error, { type: 'threw', error });
  }

  #interrupt(reason: Error, outcome: Outcome): void {
    if (this.#isOver) return;
    this.#end(outcome);
    this.#abortReason = reason;
    this.#controller?.abort(reason);
  }

  #end(outcome: Outcome): void {
    this.#isOver = true;
    this.#outcome.resolve(outcome);
  }

  #lost(): PerdureError {
    const problem = `This worker no longer has ${this.#title}, which was removed or taken back. Stop working on it.`;
    return new PerdureError('PERDURE_STALE', problem);
  }

  get #title(): string {
    const { name, store } = this.#jobs;
    return `the job ${this.id} of the queue ${quote(name)} in ${store.location}`;
  }
}
