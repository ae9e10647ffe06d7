import type { WaitOptions } from '../../options.js';

/** A timer that is set for longer fires at once. */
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
  /** Lets the wait go on past its timeout. */
  readonly stopTimer: () => void;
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

/** Something that can be closed under a wait. */
export interface Closing {
  /** Returns the function that takes the listener back. */
  onClose(listener: (reason: Error) => void): () => void;
}
