/** A commit that takes less has waited for no long line of writers. */
const SLOW_COMMIT_MS = 20;
const MOST_AHEAD = 8;
/** The weight of the latest job in the average. */
const WEIGHT = 1 / 4;

/**
 * Works out how many jobs to claim ahead. Commits take turns, so far from a server all workers together
 * make only so many a second. More jobs than that can be done only if a commit carries several.
 */
export class Prefetch {
  #jobMs = Infinity;
  /** The last two, so that one stall counts for nothing. */
  #commitMs = [0, 0];

  /** For each job that can run: enough to fill the time of a commit. */
  get jobsAhead(): number {
    const commitMs = Math.min(...this.#commitMs);
    if (commitMs < SLOW_COMMIT_MS || commitMs < this.#jobMs) return 0;
    return Math.min(Math.ceil(commitMs / this.#jobMs), MOST_AHEAD);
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
