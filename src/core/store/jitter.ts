/**
 * Each miss (a try that found nothing) doubles the range of the random pause, and adds this many
 * times the try's duration.
 */
const SPREAD_PER_MISS = 2;
const LONGEST_SPREAD_MS = 250;

/**
 * Keeps idle workers from all queueing for the write lock when one item arrives. A worker that took
 * the lock and found nothing (a miss) pauses for a random time before its next try. By then it may
 * see, without the lock, that the item is taken.
 */
export class Jitter {
  #spreadMs = 0;

  /** 0 unless the last try was a miss. */
  nextPauseMs(): number {
    return Math.random() * this.#spreadMs;
  }

  noteMiss(tookMs: number): void {
    this.#spreadMs = Math.min(2 * this.#spreadMs + SPREAD_PER_MISS * tookMs, LONGEST_SPREAD_MS);
  }

  noteHit(): void {
    this.#spreadMs = 0;
  }
}
