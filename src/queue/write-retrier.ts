import { setTimeout as sleep } from 'node:timers/promises';
import { checkHoldings } from '../core/live/holdings.js';
import { codeOf, messageOf } from '../errors.js';
import type { Store } from '../index.js';

const FIRST_PAUSE_MS = 50;
const LONGEST_PAUSE_MS = 1000;
/**
 * Fewer failures in a row are normal when a server restarts or a connection drops, and no reason to
 * warn or give up.
 */
const FAILURES_BEFORE_WARNING = 3;

/** After these errors nothing was committed, and the cause may go away by itself. */
const TRANSIENT_CODES = ['PERDURE_WRITE_FAILED', 'PERDURE_LOCK_TIMEOUT', 'PERDURE_UNREACHABLE'];
/** After these errors the store has to be opened again. */
const FATAL_CODES = ['PERDURE_CLOSED', 'PERDURE_STALE', 'PERDURE_NOT_FOUND', 'PERDURE_CORRUPT'];

export const isTransient = (error: unknown) => TRANSIENT_CODES.includes(codeOf(error) ?? '');

export function throwIfFatal(error: unknown): void {
  if (FATAL_CODES.includes(codeOf(error) ?? '')) throw error;
}

/** Retries a worker's writes while the store is busy, full or unreachable. */
export class WriteRetrier {
  readonly #store: Store;
  readonly #isStopping: () => boolean;
  #hasWarned = false;

  constructor(store: Store, isStopping: () => boolean) {
    this.#store = store;
    this.#isStopping = isStopping;
  }

  async run<T>(write: () => Promise<T>): Promise<T> {
    for (let failures = 1; ; failures++) {
      try {
        const result = await write();
        this.#hasWarned = false;
        return result;
      } catch (error) {
        if (!isTransient(error)) throw error;
        // A write inside a `withLock` whose lock was lost, or to a deleted store, fails with the
        // same code, but retrying cannot help. These two calls throw in those cases.
        checkHoldings();
        await this.#store.refreshAsync().catch(throwIfFatal);
        if (failures >= FAILURES_BEFORE_WARNING) this.#warnOrGiveUp(error);
      }
      await sleep(Math.min(FIRST_PAUSE_MS * 2 ** (failures - 1), LONGEST_PAUSE_MS));
    }
  }

  #warnOrGiveUp(error: unknown): void {
    if (this.#isStopping()) throw error;
    if (this.#hasWarned) return;
    this.#hasWarned = true;
    const message = `A worker cannot claim or complete jobs, and goes on trying: ${messageOf(error)}`;
    this.#store.engine.warnings.send({ code: 'PERDURE_WORKER_STALLED', message });
  }
}
