import { quote } from '../errors.js';
import { PerdureError, type Store, toPlain } from '../index.js';
import type { JobKey } from './options.js';
import { Schedule } from './schedule.js';

// The collections of a queue, which docs/reference/queue.md describes. Changing them needs a new FORMAT.

const FORMAT = 1;
const TOTALS = /^queue:(.+):totals$/s;

/** How many jobs are in each state. */
export interface Counts {
  /** Jobs that can start now. */
  waiting: number;
  /** Jobs whose delay, or backoff after a failed attempt, has not passed. */
  delayed: number;
  /** Jobs that a worker has claimed. */
  active: number;
  /** Jobs that have been completed. */
  done: number;
  /** Jobs that have used up their attempts. */
  failed: number;
}

/** A job that has used up its attempts. */
export interface FailedJob<Data = unknown> {
  /** The job's id, for `retry` and `remove`. */
  id: number;
  /** A copy of the data that was passed to `add`. */
  data: Data;
  /** What the last attempt threw. An error is a plain `Error` with the same name, message, stack and code. */
  error: unknown;
  /** How many attempts have failed. */
  attempts: number;
}

/** A job as it is stored. The collection that holds its id says which state it is in. */
export interface StoredJob {
  data: unknown;
  key?: JobKey;
  /** Set if the key stays in `keys` after the job is done. */
  keepsKey?: true;
  /** When the job may start, if it is in the schedule. */
  dueAt?: number;
  /** The number of attempts that have failed. */
  attempts?: number;
  error?: unknown;
  saved?: unknown;
  /**
   * Set for the last attempt after a worker's death. The job then runs alone in its worker, so that
   * another death can be blamed on this job.
   */
  runsAlone?: boolean;
}

export const collectionName = (queue: string, part: string) => `queue:${queue}:${part}`;

/** The names of the queues in a store. */
export function queuesIn(store: Store): string[] {
  return store.names().flatMap((name) => TOTALS.exec(name)?.[1] ?? []);
}

/** The stored jobs of one queue. Each method that changes them must be called inside a transaction. */
export class Jobs {
  readonly store: Store;
  readonly name: string;
  readonly #jobs: Map<number, StoredJob>;
  readonly #waiting: Set<number>;
  readonly #schedule: Schedule;
  /** The worker that has each job. */
  readonly #active: Map<number, string>;
  readonly #failed: Set<number>;
  readonly #keys: Map<JobKey, number>;
  readonly #totals: Map<'format' | 'added' | 'removed', number>;

  static open(store: Store, name: string): Jobs {
    if (queuesIn(store).includes(name)) return new Jobs(store, name);
    if (!store.engine.configuration.readOnly) return store.transaction(() => new Jobs(store, name));
    const problem = `${store.location} has no queue ${quote(name)}, and is open read-only. Check the name, or open it for writing to create it.`;
    throw new PerdureError('PERDURE_NOT_FOUND', problem);
  }

  private constructor(store: Store, name: string) {
    this.store = store;
    this.name = name;
    this.#totals = store.dict(collectionName(name, 'totals'));
    if (!this.#totals.has('format')) this.#totals.set('format', FORMAT);
    if (this.#totals.get('format') !== FORMAT) {
      const problem = `The queue ${quote(name)} of ${store.location} was written by a newer perdure. Nothing was changed: upgrade perdure.`;
      throw new PerdureError('PERDURE_NEWER_FORMAT', problem);
    }
    this.#jobs = store.dict(collectionName(name, 'jobs'));
    this.#waiting = store.set(collectionName(name, 'waiting'));
    this.#schedule = new Schedule(store.list(collectionName(name, 'schedule')));
    this.#active = store.dict(collectionName(name, 'active'));
    this.#failed = store.set(collectionName(name, 'failed'));
    this.#keys = store.dict(collectionName(name, 'keys'));
  }

  /** Whether no job is waiting, delayed or active. */
  get isEmpty(): boolean {
    return this.#jobs.size === this.#failed.size;
  }

  /** The worker of each active job, by the job's id. */
  get claims(): ReadonlyMap<number, string> {
    return this.#active;
  }

  get failedIds(): ReadonlySet<number> {
    return this.#failed;
  }

  /** When the first job of the schedule may start. */
  get firstDueAt(): number {
    return this.#schedule.first()?.dueAt ?? Infinity;
  }

  counts(): Counts {
    const due = this.#schedule.countDue(Date.now());
    return {
      waiting: this.#waiting.size + due,
      delayed: this.#schedule.size - due,
      active: this.#active.size,
      done: this.#total('added') - this.#total('removed') - this.#jobs.size,
      failed: this.#failed.size,
    };
  }

  /** The job as a live value. Throws if it does not exist. */
  get(id: number): StoredJob {
    const job = this.#jobs.get(id);
    if (job) return job;
    const problem = `The queue ${quote(this.name)} of ${this.store.location} lists the job ${id}, which is missing. Change its collections only through the queue, and call remove(${id}) to go on.`;
    throw new PerdureError('PERDURE_CORRUPT', problem);
  }

  failed(): FailedJob[] {
    return Array.from(this.#failed, (id) => {
      const { data, error, attempts = 0 } = toPlain(this.get(id));
      return { id, data, error, attempts };
    });
  }

  /** The id of the oldest job that can start. */
  next(): number | undefined {
    const [waiting] = this.#waiting;
    const first = this.#schedule.first();
    if (!first || first.dueAt > Date.now()) return waiting;
    return Math.min(first.id, waiting ?? Infinity);
  }

  add(data: unknown, key: JobKey | undefined, delayMs: number, keepKeys: boolean) {
    const existingId = key === undefined ? undefined : this.#keys.get(key);
    if (existingId !== undefined && (keepKeys || this.#jobs.has(existingId))) return undefined;
    const id = this.#total('added') + 1;
    const job: StoredJob = { data };
    if (key !== undefined) this.#keys.set((job.key = key), id);
    // Stored with the job, because the worker that completes it may have been opened without `keepKeys`.
    if (key !== undefined && (keepKeys || existingId !== undefined)) job.keepsKey = true;
    if (delayMs > 0) this.#schedule.add((job.dueAt = timeAfter(delayMs)), id);
    else this.#waiting.add(id);
    this.#withoutLateEdits(() => this.#jobs.set(id, job));
    this.#totals.set('added', id);
    return id;
  }

  claim(id: number, worker: string): void {
    if (!this.#waiting.delete(id)) this.#unschedule(id);
    this.#asRemoval(() => this.#active.set(id, worker));
  }

  save(id: number, checkpoint: unknown): void {
    this.#withoutLateEdits(() => (this.get(id).saved = checkpoint));
  }

  complete(id: number, keepKeys: boolean): void {
    const { key, keepsKey } = this.get(id);
    if (key !== undefined && !keepKeys && !keepsKey) this.#keys.delete(key);
    this.#active.delete(id);
    this.#jobs.delete(id);
  }

  /**
   * Counts a failed attempt of an active job. If `backoffMs` is undefined, that was the last
   * attempt, and the job fails.
   */
  fail(id: number, error: unknown, backoffMs: number | undefined): void {
    const job = this.get(id);
    job.attempts = (job.attempts ?? 0) + 1;
    this.#withoutLateEdits(() => (job.error = error));
    if (backoffMs !== undefined) return this.release(id, backoffMs);
    this.#active.delete(id);
    this.#failed.add(id);
  }

  /** Takes an active job from its worker. Without a delay it goes ahead of all younger jobs. */
  release(id: number, delayMs = 0): void {
    this.#active.delete(id);
    this.#schedule.add((this.get(id).dueAt = delayMs > 0 ? timeAfter(delayMs) : 0), id);
  }

  /**
   * Takes back the jobs of a dead worker, and counts a failed attempt for each. Any of them may
   * have caused the death, so a job fails for good only if it ran alone.
   */
  takeBack(worker: string, maxAttempts: number): void {
    const ids = [...this.#active].filter(([, owner]) => owner === worker).map(([id]) => id);
    for (const id of ids) {
      const job = this.get(id);
      const attemptsLeft = maxAttempts - (job.attempts ?? 0) - 1;
      const isLast = attemptsLeft <= 0 && (ids.length === 1 || job.runsAlone === true);
      this.fail(id, workerLost(), isLast ? undefined : 0);
      if (attemptsLeft <= 1) job.runsAlone = true;
    }
  }

  /** Puts a failed job at the end of the queue, with its attempts reset and its checkpoint kept. */
  retry(id: number): boolean {
    if (!this.#failed.delete(id)) return false;
    const job = this.get(id);
    delete job.attempts;
    delete job.error;
    delete job.runsAlone;
    this.#waiting.add(id);
    return true;
  }

  remove(id: number): boolean {
    const isListed = [this.#failed, this.#waiting, this.#active].some((ids) => ids.delete(id));
    if (!isListed) this.#unschedule(id);
    const job = this.#jobs.get(id);
    if (!job) return isListed;
    if (job.key !== undefined) this.#keys.delete(job.key);
    this.#jobs.delete(id);
    this.#asRemoval(() => this.#totals.set('removed', this.#total('removed') + 1));
    return true;
  }

  #unschedule(id: number): void {
    const first = this.#schedule.first();
    const dueAt = first?.id === id ? first.dueAt : this.#jobs.get(id)?.dueAt;
    if (dueAt !== undefined) this.#schedule.delete(dueAt, id);
  }

  #total(name: 'added' | 'removed'): number {
    return this.#totals.get(name) ?? 0;
  }

  /**
   * Makes a small write that leads to a job's removal, and so may use the disk space that is
   * reserved for removals.
   */
  #asRemoval(write: () => unknown): void {
    const { draft } = this.store.engine;
    const onlyRemoves = draft?.onlyRemoves === true;
    write();
    if (draft) draft.onlyRemoves = onlyRemoves;
  }

  /**
   * Stores a value without watching the original for late edits. A job keeps a copy, and the caller
   * may go on changing the original.
   */
  #withoutLateEdits(write: () => unknown): void {
    this.store.engine.lateEdits.ignoring(write);
  }
}

const timeAfter = (delayMs: number) => Math.ceil(Date.now() + delayMs);

function workerLost(): Error {
  const error = new Error('The worker that had this job died, or lost its lock or its connection.');
  // The stack of the process that noticed the death says nothing about the job.
  error.stack = String(error);
  return error;
}
