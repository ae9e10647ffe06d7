import { invalid, quote } from '../errors.js';
import type { Attempt, Outcome } from './attempt.js';
import type { Jobs } from './jobs.js';
import { defaultBackoff, isDelay, type QueueSettings } from './options.js';
import { storableCopyOf } from './thrown.js';
import { isTransient, type WriteRetrier } from './write-retrier.js';

/** A queue's settings, with the defaults filled in. */
export type QueuePolicy = Required<Omit<QueueSettings, 'name' | 'timeout'>> & { timeout?: number };

/** Wraps what `onDone` threw, to tell it apart from a failure of the commit, which may have the same code. */
class OnDoneError extends Error {}

/** Commits the outcomes of attempts. */
export class Recorder {
  readonly #jobs: Jobs;
  readonly #policy: QueuePolicy;
  readonly #retrier: WriteRetrier;

  constructor(jobs: Jobs, policy: QueuePolicy, retrier: WriteRetrier) {
    this.#jobs = jobs;
    this.#policy = policy;
    this.#retrier = retrier;
  }

  /** Rejects only if the store fails or an option is wrong, never because the job failed. */
  async record(attempt: Attempt, outcome: Outcome): Promise<void> {
    if (outcome.type === 'threw') return await this.#fail(attempt, outcome.error);
    if (outcome.type === 'lost') return;
    try {
      await this.ifClaimed(attempt, () => this.#complete(attempt));
    } catch (error) {
      if (isTransient(error)) throw error;
      // Record a failed attempt. If the store caused the error, and not `onDone`, this commit fails
      // too, and `record` rejects.
      await this.#fail(attempt, error instanceof OnDoneError ? error.cause : error);
    }
  }

  /** Commits a change to a job, unless another worker has it by then. */
  ifClaimed(attempt: Attempt, change: () => void): Promise<unknown> {
    const checked = () => attempt.isClaimed && change();
    return this.#retrier.run(() => this.#jobs.store.transactionAsync(checked));
  }

  #complete(attempt: Attempt): void {
    // First, so that `onDone` can add a job with the same key.
    this.#jobs.complete(attempt.id, this.#policy.keepKeys);
    try {
      attempt.callOnDone();
    } catch (cause) {
      throw new OnDoneError('onDone threw', { cause });
    }
  }

  async #fail(attempt: Attempt, thrown: unknown): Promise<void> {
    const error = storableCopyOf(thrown);
    const isLast = attempt.number >= this.#policy.attempts;
    let backoffMs = isLast ? undefined : defaultBackoff(attempt.number);
    try {
      if (!isLast) backoffMs = this.#backoffAfter(attempt.number);
    } finally {
      await this.ifClaimed(attempt, () => this.#jobs.fail(attempt.id, error, backoffMs));
    }
  }

  #backoffAfter(attemptNumber: number): number {
    const { backoff } = this.#policy;
    const delayMs: unknown = typeof backoff === 'function' ? backoff(attemptNumber) : backoff;
    if (isDelay(delayMs)) return delayMs;
    throw invalid(`The option backoff must give a number of milliseconds, not ${quote(delayMs)}.`);
  }
}
