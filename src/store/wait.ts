import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Engine } from './engine.js';
import type { WaitOptions } from './options.js';

/** A timer that is set for longer fires at once. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** One wait, which ends early at a timeout, at the caller's signal, or when its store closes. */
export class Wait {
  readonly #controller = new AbortController();
  readonly #stops: (() => void)[] = [];

  constructor(
    { timeout = Infinity, signal }: WaitOptions,
    closing: Closing,
    timedOut: () => Error,
  ) {
    signal?.throwIfAborted();
    const { abort } = this;
    const onSignal = () => abort(signal?.reason);
    signal?.addEventListener('abort', onSignal);
    this.#stops.push(closing.onClose(abort), () => signal?.removeEventListener('abort', onSignal));
    if (timeout === Infinity) return;
    let timer: NodeJS.Timeout;
    const arm = (leftMs: number) => {
      const fire = () =>
        leftMs > LONGEST_TIMER_MS ? arm(leftMs - LONGEST_TIMER_MS) : abort(timedOut());
      timer = setTimeout(fire, Math.min(leftMs, LONGEST_TIMER_MS));
    };
    arm(timeout);
    this.#stops.push(() => clearTimeout(timer));
  }

  /** Ends the wait, which then rejects with `reason`. */
  readonly abort = (reason: unknown): void => this.#controller.abort(reason);

  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  /** Settles as `promise` does, unless the wait ends first. */
  for<T>(promise: Promise<T>): Promise<T> {
    const { signal } = this;
    return new Promise((resolve, reject) => {
      const onAbort = () => reject(signal.reason as Error);
      if (signal.aborted) onAbort();
      signal.addEventListener('abort', onAbort);
      void promise
        .then(resolve, reject)
        .finally(() => signal.removeEventListener('abort', onAbort));
    });
  }

  end(): void {
    for (const stop of this.#stops) stop();
  }
}

/** The first truthy result of `fn`, which is tried now and after each commit but its own. */
export async function retry<T>(engine: Engine, wait: Wait, fn: () => T): Promise<T> {
  let wake = () => {};
  // The generations at the start and the end of the last try. It may have caught up in between, past
  // a commit that it had read too early to see.
  let [start, end] = [0, 0];
  const unsubscribe = engine.events.subscribe(({ generation, local }) => {
    if (generation > (local ? end : start)) wake();
  }, wait.abort);
  try {
    for (;;) {
      const woken = new Promise<void>((resolve) => (wake = resolve));
      wait.signal.throwIfAborted();
      engine.catchUp();
      start = engine.generation;
      const result = fn();
      if (result) return result;
      end = engine.generation;
      await wait.for(woken);
      // Two that write could otherwise wake each other for ever, and no timer would run.
      if (end > start) await nextTurn();
    }
  } finally {
    unsubscribe();
  }
}

/** Something that can be closed under a wait. */
export interface Closing {
  /** Returns the function that takes the listener back. */
  onClose(listener: (reason: Error) => void): () => void;
}
