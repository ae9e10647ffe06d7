import * as timers from 'node:timers';
import { Deferred } from './deferred.js';

// Work that has to wait, such as a round trip to a server, is written once, as a generator that yields
// its pauses. A synchronous call runs it with `blocking`. An asynchronous one runs it as a `Task`.

// Captured at load, because a test framework's fake timers may replace them later.
const { clearTimeout, setTimeout } = timers;

/** Something to wait for, either by blocking or through a callback. */
export interface Pause {
  /** Blocks the thread until the pause is over. */
  block(): void;
  /**
   * Calls `resume` when the pause is over, but never synchronously. Returns the function that
   * cancels the call.
   */
  wait(resume: () => void): () => void;
}

/** Work that yields each time it has to wait, and returns a `T`. */
export type Steps<T> = Generator<Pause, T, void>;

/** Steps that may also yield a number: the milliseconds to sleep before they try a lock again. */
export type PollingSteps<T> = Generator<Pause | number, T, void>;

const neverSignalled = new Int32Array(new SharedArrayBuffer(4));

/** Blocks the thread for `ms` milliseconds. */
export function blockFor(ms: number): void {
  Atomics.wait(neverSignalled, 0, 0, ms);
}

/** A pause of `ms` milliseconds. */
export function sleeping(ms: number): Pause {
  return {
    block: () => blockFor(ms),
    wait: (resume) => clearTimeout.bind(undefined, setTimeout(resume, ms)),
  };
}

const pauseOf = (step: Pause | number) => (typeof step === 'number' ? sleeping(step) : step);

/** Steps that have nothing to wait for. */
// eslint-disable-next-line require-yield
export function* immediately<T>(result: T): Steps<T> {
  return result;
}

/** Runs steps to their end, and blocks the thread for each pause. */
export function blocking<T>(steps: PollingSteps<T>): T {
  for (;;) {
    const step = steps.next();
    if (step.done) return step.value;
    pauseOf(step.value).block();
  }
}

/** Runs steps up to their first pause now, and the rest as the event loop turns. */
export class Task<T> {
  readonly #outcome = new Deferred<T>();
  readonly result = this.#outcome.promise;
  readonly #steps: PollingSteps<T>;
  /** Undefined while a step runs, and after the last. */
  #paused: { pause: Pause; cancelWait: () => void } | undefined;

  constructor(steps: PollingSteps<T>) {
    this.#steps = steps;
    this.#resume();
  }

  get isPaused(): boolean {
    return this.#paused !== undefined;
  }

  /** Blocks until a paused task has ended. */
  finish(): void {
    for (let pause = this.#unpause(); pause; pause = this.#step()) pause.block();
  }

  /** Ends a paused task with this result. Its `finally` blocks run, and must not pause. */
  cancel(result: T): void {
    if (!this.#unpause()) return;
    this.#steps.return(result);
    this.#outcome.resolve(result);
  }

  readonly #resume = (): void => {
    this.#paused = undefined;
    const pause = this.#step();
    if (pause) this.#paused = { pause, cancelWait: pause.wait(this.#resume) };
  };

  #unpause(): Pause | undefined {
    const paused = this.#paused;
    this.#paused = undefined;
    paused?.cancelWait();
    return paused?.pause;
  }

  #step(): Pause | undefined {
    try {
      const { done, value } = this.#steps.next();
      if (!done) return pauseOf(value);
      this.#outcome.resolve(value);
    } catch (error) {
      this.#outcome.reject(error);
    }
    return undefined;
  }
}

/** Runs steps without blocking, and resolves to their result. */
export const awaited = <T>(steps: PollingSteps<T>): Promise<T> => new Task(steps).result;
