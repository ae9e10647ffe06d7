/**
 * A commit that takes less than this has not queued behind many writers, so prefetching would gain
 * nothing.
 */
const SLOW_COMMIT_MS = 20;
const MAX_JOBS_AHEAD = 8;
/** The weight of the latest job in the average. */
const WEIGHT = 1 / 4;

/**
 * Works out how many jobs to claim ahead. Commits happen one at a time, so with a distant server
 * all workers together make only a limited number a second. To do more jobs than that, each commit
 * must carry several.
 */
export class Prefetch {
  /** The moving average of the jobs' durations. */
  #jobMs = Infinity;
  /** The durations of the last two commits. The shorter counts, so that a single stall has no effect. */
  #commitMs = [0, 0];

  /** How many jobs to claim ahead for each one that can run: enough to stay busy during one commit. */
  get jobsAhead(): number {
    const commitMs = Math.min(...this.#commitMs);
    if (commitMs < SLOW_COMMIT_MS || commitMs < this.#jobMs) return 0;
    return Math.min(Math.ceil(commitMs / this.#jobMs), MAX_JOBS_AHEAD);
  }

  noteCommit(tookMs: number): void {
    this.#commitMs = [this.#commitMs[1], tookMs];
  }

  noteJob(tookMs: number): void {
    this.#jobMs = this.#jobMs === Infinity ? tookMs : (1 - WEIGHT) * this.#jobMs + WEIGHT * tookMs;
  }

  /** Called when a job takes far longer than those before it. */
  forgetJobs(): void {
    this.#jobMs = Infinity;
  }
}
