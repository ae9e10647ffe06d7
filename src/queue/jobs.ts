import { quote } from '../errors.js';
import { PerdureError, type Store, toPlain } from '../index.js';
import type { JobKey } from './options.js';
import { Schedule } from './schedule.js';

// The collections of a queue, which docs/guides/queue.md describes. A change to them needs a new format.

const FORMAT = 1;
const TOTALS = /^queue:(.+):totals$/s;

/** How many jobs are in each state. */
export interface Counts {
  /** They can start now. */
  waiting: number;
  /** Their delay, or the backoff after a failed attempt, has not passed. */
  delayed: number;
  /** A worker has claimed them. */
  active: number;
  done: number;
  failed: number;
}

/** A job that has used up its attempts. */
export interface FailedJob<Data = unknown> {
  id: number;
  data: Data;
  /** What the last attempt threw. An error is a plain `Error` with the same name, message, stack and code. */
  error: unknown;
  attempts: number;
}

/** A job as it is stored. The collection that holds its id says which state it is in. */
export interface StoredJob {
  data: unknown;
  key?: JobKey;
  keepsKey?: true;
  /** Its time in the schedule, if it is there. */
  dueAt?: number;
  /** The attempts that have failed. */
  attempts?: number;
  error?: unknown;
  saved?: unknown;
  /** Set for a last attempt after a worker's death. It runs alone, so that another death is its own fault. */
  runsAlone?: boolean;
}

export const collectionName = (queue: string, part: string) => `queue:${queue}:${part}`;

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

  /** The live record of a job that exists. */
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
    const twin = key === undefined ? undefined : this.#keys.get(key);
    if (twin !== undefined && (keepKeys || this.#jobs.has(twin))) return undefined;
    const id = this.#total('added') + 1;
    const job: StoredJob = { data };
    if (key !== undefined) this.#keys.set((job.key = key), id);
    // The worker that does it may have been opened without the option.
    if (key !== undefined && (keepKeys || twin !== undefined)) job.keepsKey = true;
    if (delayMs > 0) this.#schedule.add((job.dueAt = timeAfter(delayMs)), id);
    else this.#waiting.add(id);
    this.#copying(() => this.#jobs.set(id, job));
    this.#totals.set('added', id);
    return id;
  }

  claim(id: number, worker: string): void {
    if (!this.#waiting.delete(id)) this.#unschedule(id);
    this.#draining(() => this.#active.set(id, worker));
  }

  save(id: number, checkpoint: unknown): void {
    this.#copying(() => (this.get(id).saved = checkpoint));
  }

  complete(id: number, keepKeys: boolean): void {
    const { key, keepsKey } = this.get(id);
    if (key !== undefined && !keepKeys && !keepsKey) this.#keys.delete(key);
    this.#active.delete(id);
    this.#jobs.delete(id);
  }

  /** Counts a failed attempt of an active job. Without `backoffMs` it was the last. */
  fail(id: number, error: unknown, backoffMs: number | undefined): void {
    const job = this.get(id);
    job.attempts = (job.attempts ?? 0) + 1;
    this.#copying(() => (job.error = error));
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
   * Takes back the jobs of a worker that is gone. Each has used an attempt. Any of them may be the cause,
   * so one fails only if it ran alone.
   */
  takeBack(worker: string, mostAttempts: number): void {
    const ids = [...this.#active].filter(([, owner]) => owner === worker).map(([id]) => id);
    for (const id of ids) {
      const job = this.get(id);
      const attemptsLeft = mostAttempts - (job.attempts ?? 0) - 1;
      const isLast = attemptsLeft <= 0 && (ids.length === 1 || job.runsAlone === true);
      this.fail(id, workerLost(), isLast ? undefined : 0);
      if (attemptsLeft <= 1) job.runsAlone = true;
    }
  }

  /** Puts a failed job at the end of the line, with all its attempts and its checkpoint. */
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
    this.#draining(() => this.#totals.set('removed', this.#total('removed') + 1));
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

  /** For a small write on the way to a job's removal, which may use the room that a full disk keeps for those. */
  #draining(write: () => unknown): void {
    const { draft } = this.store.engine;
    const onlyRemoves = draft?.onlyRemoves === true;
    write();
    if (draft) draft.onlyRemoves = onlyRemoves;
  }

  /** What a job is given is a copy for good, so its caller is free to go on changing the original. */
  #copying(store: () => unknown): void {
    this.store.engine.lateEdits.ignoring(store);
  }
}

const timeAfter = (delayMs: number) => Math.ceil(Date.now() + delayMs);

function workerLost(): Error {
  const error = new Error('The worker that had this job died, or lost its lock or its connection.');
  // Where this process noticed it says nothing about the job.
  error.stack = String(error);
  return error;
}
