import type { AsyncResource } from 'node:async_hooks';
import { Deferred } from '../../storage/async/deferred.js';
import { holdingsOfTask } from '../live/holdings.js';
import { refusePromise } from './transaction.js';
import { type Closable, startTimer } from './wait.js';

/** How long after its timeout a call still waits for a server's answer. */
const GRACE_MS = 1000;

let Resource: typeof AsyncResource | undefined;

/** One call of `transactionAsync`. */
export class AsyncCall extends Deferred<unknown> {
  /** The `Store` through which the call was made. */
  readonly owner: Closable;
  readonly timeoutMs: number;
  /**
   * When the wait for the lock ends. For a call without its own `timeout`, it is set at the first
   * try for the lock.
   */
  deadline = Infinity;
  /** The named locks inside which the call was made. */
  readonly holdings = holdingsOfTask();
  /** False once its function has started, or the call has been rejected while it waited. */
  isWaiting = true;
  result: unknown = undefined;
  readonly #fn: () => unknown;
  readonly #name: string;
  readonly #context: AsyncResource;
  #stopTimer: (() => void) | undefined;
  #stopListening: (() => void) | undefined;

  /** `name` names the transaction in error messages. */
  constructor(fn: () => unknown, name: string, owner: Closable, timeoutMs: number) {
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
   * Normally a call times out when a try for the lock fails. This timer covers a server that never
   * answers. The grace period starts when the timeout fires, so a thread that was busy still gets
   * to try for the lock.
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
