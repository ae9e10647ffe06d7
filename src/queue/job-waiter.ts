import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf } from '../errors.js';
import type { Jobs } from './jobs.js';
import { throwIfFatal } from './write-retrier.js';

/** A job that must run alone becomes claimable as time passes, with no commit to announce it. */
const RECHECK_MS = 250;
/**
 * Sleeps are limited, since timers do not follow the clock when the machine is suspended or its
 * time is corrected.
 */
const LONGEST_SLEEP_MS = 30_000;

interface JobWaiterOptions {
  /** Ends the wait. */
  signal: AbortSignal;
  /** Whether there is a job that the worker could claim now. */
  canClaim: () => boolean;
  /** If given, this is called and the wait ends once no job is waiting, delayed or active. */
  onEmpty: (() => void) | undefined;
}

/** Lets an idle worker wait for a job without taking the store's lock. */
export class JobWaiter {
  /**
   * True during a wait while no job is active in any process. There are then no dead workers' jobs
   * to look for.
   */
  isQueueIdle = false;
  readonly #jobs: Jobs;
  readonly #options: JobWaiterOptions;

  constructor(jobs: Jobs, options: JobWaiterOptions) {
    this.#jobs = jobs;
    this.#options = options;
  }

  /**
   * Resolves with true once there is a job to claim, or with false if the wait was ended. On first seeing
   * a job, it sleeps for `jitterMs` and checks again, in case another worker has claimed it.
   */
  async wait(jitterMs: number): Promise<boolean> {
    const jobs = this.#jobs;
    const { store } = jobs;
    const { signal, canClaim, onEmpty } = this.#options;
    let wakeAt = Infinity;
    // Runs after each commit. 'timer' means that `wakeAt` has moved, so `waitFor` needs a new timeout.
    const check = () => {
      const now = Date.now();
      this.isQueueIdle = jobs.claims.size === 0;
      if (onEmpty && jobs.isEmpty) return 'empty';
      if (canClaim()) return 'job';
      const dueAt = jobs.next() === undefined ? jobs.firstDueAt : now + RECHECK_MS;
      return dueAt < wakeAt && ((wakeAt = Math.min(dueAt, now + LONGEST_SLEEP_MS)), 'timer');
    };
    try {
      for (let pauseMs = jitterMs; ;) {
        const timeout = Math.max(wakeAt - Date.now(), 0);
        const found = await store.waitFor(check, { signal, timeout }).catch(ignoreTimeout);
        if (found === 'timer') continue;
        if (found === 'empty') return (onEmpty?.(), false);
        if (found === 'job' && pauseMs === 0) return true;
        if (found === 'job') await sleep(pauseMs).then(() => (pauseMs = 0));
        else wakeAt = Infinity;
        await store.refreshAsync().catch(throwIfFatal);
      }
    } catch (error) {
      if (error !== signal.reason) throw error;
      return false;
    } finally {
      this.isQueueIdle = false;
    }
  }
}

function ignoreTimeout(error: unknown): undefined {
  if (codeOf(error) !== 'PERDURE_TIMEOUT') throw error;
  return undefined;
}
