import * as timers from 'node:timers';
import { Deferred } from './deferred.js';

// Work that has to wait, such as a round trip to a server, is written once, as a generator that yields
// its pauses. A synchronous call runs it with `blocking`. An asynchronous one runs it as a `Task`.

// Taken now, because a test framework's fake timers replace them later.
const { clearTimeout, setTimeout } = timers;

/** Something to wait for, in either way. */
export interface Pause {
  /** Blocks the thread until it is over. */
  block(): void;
  /** Calls `resume` when it is over, but never at once. Returns the function that calls that off. */
  wait(resume: () => void): () => void;
}

export type Steps<T> = Generator<Pause, T, void>;

/** Steps that may also yield the milliseconds to leave before their next attempt at a lock. */
export type PollingSteps<T> = Generator<Pause | number, T, void>;

const neverSignalled = new Int32Array(new SharedArrayBuffer(4));

export function blockFor(ms: number): void {
  Atomics.wait(neverSignalled, 0, 0, ms);
}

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
  #paused: { pause: Pause; callOff: () => void } | undefined;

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
    if (pause) this.#paused = { pause, callOff: pause.wait(this.#resume) };
  };

  #unpause(): Pause | undefined {
    const paused = this.#paused;
    this.#paused = undefined;
    paused?.callOff();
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

export const awaited = <T>(steps: PollingSteps<T>): Promise<T> => new Task(steps).result;
