import type { FileSystem } from './file-system.js';
import type { Lock } from './lock.js';

/** After this long at the gate, a waiter suspects that the one ahead of it is suspended. */
export const GATE_PATIENCE_MS = 250;
/** Its patience from then on: still enough for one who does poll to find the lock free. */
const SHORT_PATIENCE_MS = 5;

export interface PollingPace {
  /** The pauses between steps double from the first to the longest. */
  firstMs: number;
  longestMs: number;
  /** How long the winner may keep retaking the lock before it has to queue again. */
  sliceMs: number;
}

/** For a thread that blocks, and for a task that waits on timers. */
export const BLOCKING: PollingPace = { firstMs: 0.02, longestMs: 0.8, sliceMs: 1 };
export const AWAITING: PollingPace = { firstMs: 1, longestMs: 16, sliceMs: 1 };
/** For a task that commits. The lock lies idle from the end of a turn to a timer, so its turns are long. */
export const COMMITTING: PollingPace = { firstMs: 2, longestMs: 4, sliceMs: 20 };

/**
 * Waits for a lock fairly. Polling alone would starve a waiter beside a writer that unlocks and
 * relocks within microseconds. So the next in line holds a second lock, the gate, while it waits,
 * and a writer whose turn is over must pass that gate. Safety rests on the first lock alone.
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

  /** Takes the lock without queueing, if it is free and this thread's turn is not over. */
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

  /** Yields the milliseconds to pause after each failed attempt, and returns whether it got the lock. */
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
        // Uneven pauses keep waiters from falling into a step that always favours the same one.
        yield pauseMs * (0.5 + Math.random());
        pauseMs = Math.min(pauseMs * 2, pace.longestMs);
      }
    } finally {
      if (isNext) this.#gate.release();
    }
  }
}
