import type { AsyncResource } from 'node:async_hooks';
import { Deferred } from '../../storage/async/deferred.js';
import { holdingsOfTask } from '../live/holdings.js';
import { refusePromise } from './transaction.js';
import { type Closing, startTimer } from './wait.js';

const GRACE_MS = 1000;

let Resource: typeof AsyncResource | undefined;

/** One call of `transactionAsync`. */
export class Call extends Deferred<unknown> {
  /** The handle through which it was made. */
  readonly owner: Closing;
  readonly timeoutMs: number;
  /** Without a timeout of its own, it is set when the call first tries for the lock. */
  deadline = Infinity;
  /** The named locks that its caller is inside of. */
  readonly holdings = holdingsOfTask();
  /** False once its function has begun, or it has been given up. */
  isWaiting = true;
  result: unknown = undefined;
  readonly #fn: () => unknown;
  readonly #name: string;
  readonly #context: AsyncResource;
  #stopTimer: (() => void) | undefined;
  #stopListening: (() => void) | undefined;

  /** `name` is what messages call it. */
  constructor(fn: () => unknown, name: string, owner: Closing, timeoutMs: number) {
    super();
    this.owner = owner;
    this.timeoutMs = timeoutMs;
    this.#fn = fn;
    this.#name = name;
    Resource ??= process.getBuiltinModule('node:async_hooks').AsyncResource;
    this.#context = new Resource('perdure');
  }

  /** Runs the function with its caller's `AsyncLocalStorage` values. */
  run(): void {
    this.result = refusePromise(this.#context.runInAsyncScope(this.#fn), this.#name);
  }

  onAbort(signal: AbortSignal, listener: () => void): void {
    signal.throwIfAborted();
    signal.addEventListener('abort', listener);
    this.#stopListening = () => signal.removeEventListener('abort', listener);
  }

  /**
   * A call times out when an attempt at the lock has failed. This is for a server that does not answer. The
   * grace begins once the timeout is noticed, so that a thread which was busy still makes its attempt.
   */
  onLongOverdue(listener: () => void): void {
    this.#stopTimer = startTimer(this.timeoutMs, () => {
      this.#stopTimer = startTimer(GRACE_MS, listener);
    });
  }

  stopWaiting(): void {
    this.isWaiting = false;
    this.#stopTimer?.();
    this.#stopListening?.();
  }
}
