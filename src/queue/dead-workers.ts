import type { Jobs } from './jobs.js';

/** The name of the lock that a worker holds for as long as it lives. */
export const lockOf = (queue: string, worker: string) => `queue:${queue}:worker:${worker}`;

/** Finds the workers that died while they had jobs: their named lock is free. */
export class DeadWorkers {
  readonly #jobs: Jobs;
  readonly #self: string;
  /** The jobs that were active at the last call of `find`. */
  #seen: Set<number> | undefined;

  constructor(jobs: Jobs, self: string) {
    this.#jobs = jobs;
    this.#self = self;
  }

  /**
   * A worker is not checked if all its jobs were claimed since the last call, because it was alive
   * just now.
   */
  async find(): Promise<string[]> {
    const { claims, name, store } = this.#jobs;
    const seen = this.#seen;
    const suspects = new Set<string>();
    this.#seen = new Set();
    for (const [id, worker] of claims) {
      this.#seen.add(id);
      if (worker !== this.#self && (seen?.has(id) ?? true)) suspects.add(worker);
    }
    if (suspects.size === 0) return [];
    const held = new Set(
      await store.heldLocks([...suspects].map((worker) => lockOf(name, worker))),
    );
    return [...suspects].filter((worker) => !held.has(lockOf(name, worker)));
  }
}
