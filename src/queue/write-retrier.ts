import { setTimeout as sleep } from 'node:timers/promises';
import type { Store } from '../index.js';
import { codeOf, messageOf } from '../errors.js';
import { checkHoldings } from '../core/live/holdings.js';

const FIRST_PAUSE_MS = 50;
const LONGEST_PAUSE_MS = 1000;
/** Fewer failures in a row are part of a restart or a cut, and no reason to warn or to give up. */
const ORDINARY_FAILURES = 3;

/** After these nothing was committed, and time may mend the cause. */
const PASSING = ['PERDURE_WRITE_FAILED', 'PERDURE_LOCK_TIMEOUT', 'PERDURE_UNREACHABLE'];
/** After these the store has to be opened again. */
const FINAL = ['PERDURE_CLOSED', 'PERDURE_STALE', 'PERDURE_NOT_FOUND', 'PERDURE_CORRUPT'];

export const isPassing = (error: unknown) => PASSING.includes(codeOf(error) ?? '');

export function throwIfFatal(error: unknown): void {
  if (FINAL.includes(codeOf(error) ?? '')) throw error;
}

/** Tries a worker's writes again while the store is busy, full or out of reach. */
export class Persistence {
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
        if (!isPassing(error)) throw error;
        // A write fails in the same way inside a lock that is lost, or to a store that has been deleted.
        checkHoldings();
        await this.#store.refreshAsync().catch(throwIfFatal);
        if (failures >= ORDINARY_FAILURES) this.#warnOrGiveUp(error);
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
