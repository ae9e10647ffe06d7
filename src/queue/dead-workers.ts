import type { Jobs } from './jobs.js';

export const lockOf = (queue: string, worker: string) => `queue:${queue}:worker:${worker}`;

/** Finds the workers that have died with jobs. A worker holds a named lock for its whole life. */
export class DeadWorkers {
  readonly #jobs: Jobs;
  readonly #self: string;
  /** The jobs that were active at the last look. */
  #seen: Set<number> | undefined;

  constructor(jobs: Jobs, self: string) {
    this.#jobs = jobs;
    this.#self = self;
  }

  /** A worker whose jobs are all new since the last look was alive just now, and is not asked about. */
  async find(): Promise<string[]> {
    const { claims, name, store } = this.#jobs;
    const seen = this.#seen;
    const quiet = new Set<string>();
    this.#seen = new Set();
    for (const [id, worker] of claims) {
      this.#seen.add(id);
      if (worker !== this.#self && (seen?.has(id) ?? true)) quiet.add(worker);
    }
    if (quiet.size === 0) return [];
    const held = new Set(await store.heldLocks([...quiet].map((worker) => lockOf(name, worker))));
    return [...quiet].filter((worker) => !held.has(lockOf(name, worker)));
  }
}
