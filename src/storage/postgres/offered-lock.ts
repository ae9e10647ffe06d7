import { IS_OWN_SESSION } from './protocol.js';
import type { Session } from './session.js';

/**
 * In the worker thread: a write lock that the session holds on behalf of the store's thread. If
 * that thread is busy, all other writers wait for it. So the lock is released unless that thread
 * claims it in time, by clearing a shared cell.
 */
export class OfferedLock {
  readonly #cells: BigInt64Array;
  readonly #cell: number;
  readonly #enqueue: (step: () => Promise<void>) => void;
  readonly #atEnd: string[];
  #offer: { session: Session; key: string; timer: NodeJS.Timeout } | undefined;

  /** `atEnd` holds SQL expressions to run when an offer ends, whether or not it was claimed. */
  constructor(
    cells: BigInt64Array,
    cell: number,
    enqueue: (step: () => Promise<void>) => void,
    atEnd: string[] = [],
  ) {
    this.#cells = cells;
    this.#cell = cell;
    this.#enqueue = enqueue;
    this.#atEnd = atEnd;
  }

  get isUnclaimed(): boolean {
    return Atomics.load(this.#cells, this.#cell) === 1n;
  }

  offer(session: Session, key: string, claimWithinMs: number): void {
    this.forget();
    // By the time this queued step runs, a newer offer may have replaced this one.
    const end = async () => (this.#offer?.timer === timer ? this.end() : undefined);
    const timer = setTimeout(() => this.#enqueue(end), claimWithinMs);
    this.#offer = { session, key, timer };
    Atomics.store(this.#cells, this.#cell, 1n);
  }

  /** Drops the offer without running any SQL. */
  forget(): void {
    clearTimeout(this.#offer?.timer);
    this.#offer = undefined;
  }

  /** Releases the lock, unless it has been claimed. Never rejects. */
  async end(): Promise<void> {
    if (!this.#offer) return;
    const { session, key } = this.#offer;
    this.forget();
    const isUnclaimed = Atomics.exchange(this.#cells, this.#cell, 0n) === 1n;
    const calls = isUnclaimed ? [...this.#atEnd, `pg_advisory_unlock(${key})`] : this.#atEnd;
    if (calls.length === 0) return;
    const text = `SELECT ${calls.join(', ')} WHERE ${IS_OWN_SESSION}`;
    await session.query({ text }).catch(() => session.wire.destroy());
  }
}
