import { invalid, quote } from '../errors.js';
import type { Attempt, Outcome } from './attempt.js';
import type { Jobs } from './jobs.js';
import { defaultBackoff, isDelay, type QueueSettings } from './options.js';
import { isPassing, type Persistence } from './write-retrier.js';
import { recordOf } from './thrown.js';

/** A queue's settings, with the defaults filled in. */
export type Policy = Required<Omit<QueueSettings, 'name' | 'timeout'>> & { timeout?: number };

/** Tells what `onDone` threw from a failure of the commit, which may have the same code. */
class Thrown extends Error {}

/** Commits the outcomes of attempts. */
export class Recorder {
  readonly #jobs: Jobs;
  readonly #policy: Policy;
  readonly #persistence: Persistence;

  constructor(jobs: Jobs, policy: Policy, persistence: Persistence) {
    this.#jobs = jobs;
    this.#policy = policy;
    this.#persistence = persistence;
  }

  /** Rejects only for a fault of the store or of the options, never for one of the job. */
  async record(attempt: Attempt, outcome: Outcome): Promise<void> {
    if (outcome.type === 'threw') return await this.#fail(attempt, outcome.error);
    if (outcome.type === 'lost') return;
    try {
      await this.ifClaimed(attempt, () => this.#complete(attempt));
    } catch (error) {
      if (isPassing(error)) throw error;
      // If the store is at fault, and not what `onDone` stored, this fails as well.
      await this.#fail(attempt, error instanceof Thrown ? error.cause : error);
    }
  }

  /** Commits a change to a job, unless another worker has it by then. */
  ifClaimed(attempt: Attempt, change: () => void): Promise<unknown> {
    const checked = () => attempt.isClaimed && change();
    return this.#persistence.run(() => this.#jobs.store.transactionAsync(checked));
  }

  #complete(attempt: Attempt): void {
    // First, so that `onDone` can add a job with the same key.
    this.#jobs.complete(attempt.id, this.#policy.keepKeys);
    try {
      attempt.callOnDone();
    } catch (cause) {
      throw new Thrown('onDone threw', { cause });
    }
  }

  async #fail(attempt: Attempt, thrown: unknown): Promise<void> {
    const error = recordOf(thrown);
    const isLast = attempt.number >= this.#policy.attempts;
    let backoffMs = isLast ? undefined : defaultBackoff(attempt.number);
    try {
      if (!isLast) backoffMs = this.#backoffAfter(attempt.number);
    } finally {
      await this.ifClaimed(attempt, () => this.#jobs.fail(attempt.id, error, backoffMs));
    }
  }

  #backoffAfter(attempt: number): number {
    const { backoff } = this.#policy;
    const delayMs: unknown = typeof backoff === 'function' ? backoff(attempt) : backoff;
    if (isDelay(delayMs)) return delayMs;
    throw invalid(`The option backoff must give a number of milliseconds, not ${quote(delayMs)}.`);
  }
}
