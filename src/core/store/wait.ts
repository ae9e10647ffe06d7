import type { WaitOptions } from '../../options.js';

/** The longest delay that `setTimeout` takes. With a longer one it fires at once. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** As `setTimeout`, for a time of any length. Returns the function that stops it. */
export function startTimer(ms: number, fire: () => void): () => void {
  let timer: NodeJS.Timeout;
  const arm = (leftMs: number) => {
    const next = () => (leftMs > LONGEST_TIMER_MS ? arm(leftMs - LONGEST_TIMER_MS) : fire());
    timer = setTimeout(next, Math.min(leftMs, LONGEST_TIMER_MS));
  };
  arm(ms);
  return () => clearTimeout(timer);
}

/** One wait, which ends early at a timeout, at the caller's signal, or when its store closes. */
export class Wait {
  /** Cancels the timeout, so that only the signal or a close can end the wait. */
  readonly stopTimer: () => void;
  readonly #controller = new AbortController();
  readonly #stops: (() => void)[] = [];

  constructor(
    { timeout = Infinity, signal }: WaitOptions,
    closable: Closable,
    timedOut: () => Error,
  ) {
    signal?.throwIfAborted();
    const { abort } = this;
    const onSignal = () => abort(signal?.reason);
    signal?.addEventListener('abort', onSignal);
    this.#stops.push(closable.onClose(abort), () => signal?.removeEventListener('abort', onSignal));
    this.stopTimer = timeout === Infinity ? () => {} : startTimer(timeout, () => abort(timedOut()));
    this.#stops.push(this.stopTimer);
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

/** Something whose close ends the waits on it, such as a store or a queue. */
export interface Closable {
  /** Returns the function that removes the listener. */
  onClose(listener: (reason: Error) => void): () => void;
}
