import { Cell, IS_OWN_SESSION, type Query } from './protocol.js';
import type { Session } from './session.js';

/**
 * In the worker thread: a write lock that was waited for in the background. The thread that asked for it
 * may be busy when it arrives, and all other writers would wait as long. So it is released unless that
 * thread claims it in time.
 */
export class Grant {
  readonly #cells: BigInt64Array;
  readonly #inTurn: (step: () => Promise<void>) => void;
  #open: { session: Session; key: string; timer: NodeJS.Timeout } | undefined;

  constructor(cells: BigInt64Array, inTurn: (step: () => Promise<void>) => void) {
    this.#cells = cells;
    this.#inTurn = inTurn;
  }

  get isUnclaimed(): boolean {
    return Atomics.load(this.#cells, Cell.granted) === 1n;
  }

  /** Also after a statement that failed, since that may have been after the server granted the lock. */
  offer(session: Session, { key, claimWithinMs }: NonNullable<Query['grant']>): void {
    clearTimeout(this.#open?.timer);
    const end = async () => (this.#open?.timer === timer ? this.end() : undefined);
    const timer = setTimeout(() => this.#inTurn(end), claimWithinMs);
    this.#open = { session, key, timer };
    Atomics.store(this.#cells, Cell.granted, 1n);
  }

  /** Releases the lock, unless it has been claimed. Never rejects. */
  async end(): Promise<void> {
    if (!this.#open) return;
    const { session, key, timer } = this.#open;
    clearTimeout(timer);
    this.#open = undefined;
    if (Atomics.exchange(this.#cells, Cell.granted, 0n) === 0n) return;
    const text = `SELECT pg_advisory_unlock(${key}) WHERE ${IS_OWN_SESSION}`;
    await session.query({ text }).catch(() => session.wire.destroy());
  }
}
