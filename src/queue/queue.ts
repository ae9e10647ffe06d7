/// <reference lib="esnext.disposable" preserve="true" />
import { invalid, quote } from '../errors.js';
// The class, for `instanceof`. The entry point exports only its type.
import { Store, withStore } from '../core/collections/store.js';
import { migrate } from '../core/collections/migrate.js';
import { closedError } from '../core/store/engine.js';
import type { Where } from '../index.js';
import { checkFunction, checkOptions } from '../options.js';
import type { Handler, Job } from './attempt.js';
import { type Counts, type FailedJob, Jobs } from './jobs.js';
import {
  ADD_RULES,
  type AddOptions,
  defaultBackoff,
  OPEN_RULES,
  type QueueOptions,
  WORK_RULES,
  type WorkOptions,
} from './options.js';
import type { QueuePolicy } from './recorder.js';
import { work } from './work.js';

/**
 * Opens a work queue in a directory, in PostgreSQL, or in a store that is open. It is created if need be.
 * `Data` is what its jobs hold, and `Saved` what they save as checkpoints.
 *
 * @example
 * const queue = openQueue<{ url: string }>('./state/crawl');
 * queue.add({ url: 'https://example.com' });
 * await queue.work((job) => visit(job.data.url), { until: 'empty' });
 */
export function openQueue<Data = unknown, Saved = unknown>(
  where: Where | Store,
  options: QueueOptions = {},
): Queue<Data, Saved> {
  checkOptions(options, OPEN_RULES);
  const {
    name = 'default',
    attempts = 3,
    backoff = defaultBackoff,
    timeout,
    keepKeys = false,
    ...storeOptions
  } = options;
  const policy = { attempts, backoff, timeout, keepKeys };
  if (where instanceof Store) {
    const [option] = Object.entries(storeOptions).find(([, value]) => value !== undefined) ?? [];
    if (option) throw invalid(`The store is open already, so give ${option} to openStore instead.`);
    return new Queue(Jobs.open(where, name), policy, false);
  }
  return withStore(where, storeOptions, (store) => {
    migrate(store, storeOptions.migrations);
    return new Queue(Jobs.open(store, name), policy, true);
  });
}

/** A work queue whose jobs survive the death of their workers. Open one with `openQueue`. */
export class Queue<Data = unknown, Saved = unknown> {
  /** The store that holds the queue. Keep results in it, so that `onDone` commits them with the job. */
  readonly store: Store;
  readonly #stored: Jobs;
  readonly #policy: QueuePolicy;
  readonly #ownsStore: boolean;
  readonly #closeListeners = new Set<(reason: Error) => void>();
  #isClosed = false;

  /** @internal */
  constructor(jobs: Jobs, policy: QueuePolicy, ownsStore: boolean) {
    this.store = jobs.store;
    this.#stored = jobs;
    this.#policy = policy;
    this.#ownsStore = ownsStore;
  }

  /**
   * Adds a job with a copy of `data`, as a part of any open transaction. Returns its id, or
   * `undefined` if a job with that key is in the queue or, with `keepKeys`, has been done.
   */
  add(data: Data, options?: AddOptions): number | undefined {
    if (options !== undefined) checkOptions(options, ADD_RULES);
    const jobs = this.#jobs;
    const { key, delay = 0 } = options ?? {};
    return this.store.transaction(() => jobs.add(data, key, delay, this.#policy.keepKeys));
  }

  /**
   * Runs jobs, oldest first, until `signal` aborts or, with `until: 'empty'`, none is left in any
   * process. A handler that returns completes its job, and one that throws fails the attempt. A job
   * never makes `work` reject: only a failure of the store or a mistake in the options does.
   */
  async work(
    handler: (job: Job<Data, Saved>) => unknown,
    options: WorkOptions = {},
  ): Promise<void> {
    checkFunction(handler, 'work');
    checkOptions(options, WORK_RULES);
    const onClose = (listener: (reason: Error) => void) => {
      const forget = this.store.onClose(listener);
      this.#closeListeners.add(listener);
      return () => (forget(), this.#closeListeners.delete(listener));
    };
    // The types of a job's data and checkpoints are the caller's to choose.
    const config = { jobs: this.#jobs, policy: this.#policy, handler: handler as Handler };
    await work({ ...options, ...config }, { onClose });
  }

  /** How many jobs are in each state, in all processes together. */
  counts(): Counts {
    return this.#jobs.counts();
  }

  /** Copies of the jobs that have used up their attempts, in the order in which they failed. */
  failed(): FailedJob<Data>[] {
    return this.#jobs.failed() as FailedJob<Data>[];
  }

  /**
   * Queues one failed job again, or all of them, with the attempts reset. Returns how many jobs it
   * queued.
   */
  retry(id?: number): number {
    if (id !== undefined) checkId(id, 'retry');
    const jobs = this.#jobs;
    return this.store.transaction(() => {
      const ids = id === undefined ? [...jobs.failedIds] : [id];
      return ids.filter((each) => jobs.retry(each)).length;
    });
  }

  /**
   * Removes a job in any state, and frees its key. Returns whether the job existed. A worker that
   * is running the job loses its claim.
   */
  remove(id: number): boolean {
    checkId(id, 'remove');
    const jobs = this.#jobs;
    return this.store.transaction(() => jobs.remove(id));
  }

  /**
   * Ends `work` at once, and closes the store if it was opened for this queue. No data is lost if
   * you never call it.
   */
  close(): void {
    if (this.#ownsStore) this.store.close();
    this.#isClosed = true;
    for (const listener of this.#closeListeners) listener(closedError(this.store.location));
  }

  /** The same as `close`, for `using`. */
  [Symbol.dispose](): void {
    this.close();
  }

  get #jobs(): Jobs {
    if (this.#isClosed) throw closedError(this.store.location);
    return this.#stored;
  }
}

function checkId(id: unknown, method: string): void {
  if (!Number.isSafeInteger(id))
    throw invalid(`${method} needs the id of a job, which is a whole number, not ${quote(id)}.`);
}
