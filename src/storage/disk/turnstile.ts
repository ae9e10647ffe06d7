import type { FileSystem } from './file-system.js';
import type { Lock } from './lock.js';

/**
 * After waiting this long for the gate, a waiter assumes that the gate's holder is suspended, and
 * tries the lock without the gate.
 */
export const GATE_PATIENCE_MS = 250;
/**
 * Replaces `GATE_PATIENCE_MS` once a waiter has had to skip the gate. It is still long enough for a
 * gate holder that is running to get the lock first.
 */
const SHORT_PATIENCE_MS = 5;

export interface PollingPace {
  /** The pause after a failed try doubles from `firstMs` up to `longestMs`. */
  firstMs: number;
  longestMs: number;
  /** The time slice: how long the winner may keep retaking the lock before it has to queue again. */
  sliceMs: number;
}

/** `BLOCKING` is for a thread that blocks, and `AWAITING` for a task that waits on timers. */
export const BLOCKING: PollingPace = { firstMs: 0.02, longestMs: 0.8, sliceMs: 1 };
export const AWAITING: PollingPace = { firstMs: 1, longestMs: 16, sliceMs: 1 };
/**
 * For asynchronous commits. After each slice the lock is idle until a waiter's timer fires, so slices
 * are long.
 */
export const COMMITTING: PollingPace = { firstMs: 2, longestMs: 4, sliceMs: 20 };

/**
 * Waits for a lock fairly. Polling alone would starve a waiter beside a writer that unlocks and
 * relocks within microseconds. So the next in line holds a second lock, the gate, while it waits, and
 * a writer whose time slice is over must take the gate first. The gate is only for fairness: exclusion
 * rests on the first lock.
 */
export class Turnstile {
  readonly #fs: FileSystem;
  readonly #lock: Lock;
  readonly #gate: Lock;
  #sliceEndsAt = -Infinity;
  #patienceMs = GATE_PATIENCE_MS;

  constructor(fs: FileSystem, lock: Lock, gate: Lock) {
    this.#fs = fs;
    this.#lock = lock;
    this.#gate = gate;
  }

  /** Takes the lock without queueing, if it is free and this thread's time slice is not over. */
  retake(): boolean {
    return this.#fs.now() < this.#sliceEndsAt && this.#lock.tryAcquire();
  }

  /** Takes the lock, or returns false once the time has run out. `meanwhile` is called after each pause. */
  acquire(timeoutMs: number, meanwhile?: () => void): boolean {
    if (this.retake()) return true;
    for (const steps = this.acquireSteps(timeoutMs, BLOCKING); ;) {
      const step = steps.next();
      if (step.done) return step.value;
      this.#fs.sleep(step.value);
      meanwhile?.();
    }
  }

  /** Yields the milliseconds to pause after each failed try, and returns whether it got the lock. */
  *acquireSteps(timeoutMs: number, pace: PollingPace): Generator<number, boolean> {
    const start = this.#fs.now();
    let isNext = false;
    let pauseMs = pace.firstMs;
    try {
      for (;;) {
        if (!isNext && this.#gate.tryAcquire()) {
          isNext = true;
          pauseMs = pace.firstMs;
        }
        const now = this.#fs.now();
        const waitedMs = now - start;
        const mayTry = isNext || waitedMs >= Math.min(this.#patienceMs, timeoutMs);
        if (mayTry && this.#lock.tryAcquire()) {
          this.#sliceEndsAt = now + pace.sliceMs;
          if (isNext) this.#patienceMs = GATE_PATIENCE_MS;
          else if (waitedMs >= GATE_PATIENCE_MS) this.#patienceMs = SHORT_PATIENCE_MS;
          return true;
        }
        if (waitedMs >= timeoutMs) return false;
        // Random jitter keeps waiters from falling into a rhythm that always favours the same one.
        yield pauseMs * (0.5 + Math.random());
        pauseMs = Math.min(pauseMs * 2, pace.longestMs);
      }
    } finally {
      if (isNext) this.#gate.release();
    }
  }
}
