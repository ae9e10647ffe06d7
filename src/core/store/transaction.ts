import { types } from 'node:util';
import { PerdureError } from '../../errors.js';
import { checkFunction } from '../../options.js';
import type { Host } from '../live/host.js';

/** Runs a user's function as one commit. `method` names the call in messages. */
export function transact<T>(host: Host, method: string, fn: () => T): T {
  checkSynchronous(fn, method);
  return host.write(() => refusePromise(fn(), method));
}

export function checkSynchronous(fn: unknown, method: string): void {
  checkFunction(fn, method);
  if (types.isAsyncFunction(fn)) throw asynchronous(method);
}

/** Throws if a function that must be synchronous has returned a promise. */
export function refusePromise<T>(result: T, method: string): T {
  const then: unknown = typeof result === 'object' && result && Reflect.get(result, 'then');
  if (typeof then === 'function') throw asynchronous(method);
  return result;
}

/** A rejected promise, for a hot method that avoids `async` because of the extra promise. */
export function rejected(error: unknown): Promise<never> {
  return Promise.reject(error as Error);
}

function asynchronous(method: string): PerdureError {
  return new PerdureError(
    'PERDURE_ASYNC_TRANSACTION',
    `The function given to ${method} must be synchronous, and nothing was changed. Await before the call, or use withLock to exclude others across an await.`,
  );
}
