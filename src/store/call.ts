import type { AsyncResource } from 'node:async_hooks';
import { holdingsOfTask } from '../live/holdings.js';
import { Deferred } from './deferred.js';
import { settled } from './transaction.js';
import type { Closing, Wait } from './wait.js';

let Resource: typeof AsyncResource | undefined;

/** One call of `transactionAsync`. */
export class Call extends Deferred<unknown> {
  /** The handle through which it was made. */
  readonly owner: Closing;
  readonly timeoutMs: number;
  /** Set when it first has to wait for the lock. */
  deadline = Infinity;
  /** The named locks that its caller is inside of. */
  readonly holdings = holdingsOfTask();
  /** Only for a call that has a signal or a timeout of its own. */
  wait: Wait | undefined = undefined;
  /** False once its function has begun, or it has been given up. */
  isWaiting = true;
  result: unknown = undefined;
  readonly #fn: () => unknown;
  readonly #name: string;
  readonly #context: AsyncResource;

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
    this.result = settled(this.#context.runInAsyncScope(this.#fn), this.#name);
  }

  stopWaiting(): void {
    this.isWaiting = false;
    this.wait?.end();
  }
}
