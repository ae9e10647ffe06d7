/** The first miss spreads the next tries over this many times as long as it took. */
const FIRST_SPREAD = 2;
const LONGEST_SPREAD_MS = 250;

/**
 * Keeps idle workers from all queueing for the write lock when one item arrives. One that took the lock
 * and found nothing lets a random time pass before its next try, and by then may see that another was first.
 */
export class Stagger {
  #spreadMs = 0;

  /** 0 unless the last try was a miss. */
  nextPauseMs(): number {
    return Math.random() * this.#spreadMs;
  }

  noteMiss(tookMs: number): void {
    this.#spreadMs = Math.min(2 * this.#spreadMs + FIRST_SPREAD * tookMs, LONGEST_SPREAD_MS);
  }

  noteHit(): void {
    this.#spreadMs = 0;
  }
}
