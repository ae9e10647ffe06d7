import { invalid, quote } from '../errors.js';
import { Deferred } from '../storage/async/deferred.js';
import { PerdureError, toPlain } from '../index.js';
import { checkSynchronous, refusePromise } from '../core/store/transaction.js';
import { startTimer } from '../core/store/wait.js';
import type { Jobs } from './jobs.js';

/** What a handler gets for one attempt at a job. `Data` and `Saved` are not checked at run time. */
export interface Job<Data = unknown, Saved = unknown> {
  readonly id: number;
  /** An ordinary copy of what was added. */
  readonly data: Data;
  /** The first is 1. */
  readonly attempt: number;
  /** Aborted at the timeout, and when this worker has lost the job. */
  readonly signal: AbortSignal;
  /** The last checkpoint of any earlier attempt. */
  readonly saved: Saved | undefined;
  /** Commits a checkpoint, from which a later attempt can resume. Throws if this worker has lost the job. */
  readonly save: (value: Saved) => void;
  /**
   * Has `fn` run in the transaction that completes the job, and only if this worker still has it. So its
   * writes to the store commit exactly once. It must be synchronous. If it throws, the attempt fails.
   */
  readonly onDone: (fn: () => unknown) => void;
}

export type Handler = (job: Job) => unknown;

/** How an attempt ended. One that is lost has nothing to record. */
export type Outcome = { type: 'returned' } | { type: 'threw'; error: unknown } | { type: 'lost' };

/** Its functions are bound, so that a handler can take it apart. */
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
  readonly #ending = new Deferred<Outcome>();
  #copies: { data: unknown; saved: unknown } | { error: unknown };
  #isOver = false;
  /** Set if it was ended from outside, while its handler may still run. */
  #interruption: Error | undefined;
  #controller: AbortController | undefined;

  /** Inside the transaction that claims the job. */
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
      // Such as a type that this process has not registered. It fails this job, and not the worker.
      this.#copies = { error };
    }
  }

  get isClaimed(): boolean {
    return this.#jobs.claims.get(this.id) === this.#worker;
  }

  /** Never rejects. A handler that outlasts its timeout, or has lost its job, is not waited for. */
  run(handler: Handler, timeoutMs: number | undefined): Promise<Outcome> {
    const { promise } = this.#ending;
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
    if (this.#interruption) this.#controller.abort(this.#interruption);
    return this.#controller.signal;
  }

  onDone(fn: () => unknown): void {
    checkSynchronous(fn, 'onDone');
    if (!this.#interruption) this.#checkRunning('onDone');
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

  lose(reason: Error = this.#lost()): void {
    this.#interrupt(reason, { type: 'lost' });
  }

  /** Inside the transaction that completes the job. */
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
    if (this.#interruption) throw this.#interruption;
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
    this.#interruption = reason;
    this.#controller?.abort(reason);
  }

  #end(outcome: Outcome): void {
    this.#isOver = true;
    this.#ending.resolve(outcome);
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
