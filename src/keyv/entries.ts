import { invalid, quote } from '../errors.js';
import type { PersistentDict, Store } from '../index.js';

/** Starts the name of each namespace's dict. */
const PREFIX = 'keyv:';
/** The collection that says when the next sweep is due. It is stored, for short-lived processes. */
const SCHEDULE = 'keyv';
const LEAST_WRITES_BETWEEN_SWEEPS = 100;
const SWEEP_EVERY_MS = 3_600_000;

export interface Entry {
  value: unknown;
  /** In milliseconds since 1970. */
  expires?: number;
  byKeyv6?: true;
}

export function hasExpired({ expires }: Entry): boolean {
  return expires !== undefined && Date.now() > expires;
}

export function expiryAfter(ttl: unknown): Pick<Entry, 'expires'> {
  if (ttl === undefined || ttl === null || ttl === 0 || ttl === Infinity) return {};
  if (typeof ttl === 'number' && !Number.isNaN(ttl)) return { expires: Date.now() + ttl };
  throw invalid(`A ttl must be a number of milliseconds, not ${quote(ttl)}.`);
}

/**
 * The dicts of a store's namespaces. A sweep comes after as many writes as the last one left entries,
 * so its cost for each write is constant, and the dicts at most double between two.
 */
export class Entries {
  readonly #opening: { store: Store };

  constructor(opening: { store: Store }) {
    this.#opening = opening;
  }

  /** Creates nothing. No handle is kept, since a rollback or another process may remove the dict. */
  of(namespace = ''): PersistentDict<string, Entry> | undefined {
    const { engine } = this.#store;
    engine.catchUp();
    return engine.state.named(PREFIX + namespace) && this.#store.dict(PREFIX + namespace);
  }

  /** Inside a transaction. */
  put(namespace = '', key: string, entry: Entry): void {
    const schedule = this.#schedule();
    const isPaidFor = entry.expires !== undefined && --schedule.writesLeft < 0;
    if (isPaidFor || Date.now() >= schedule.sweepAt) this.sweep();
    this.#store.dict(PREFIX + namespace).set(key, entry);
  }

  /** Inside a transaction. Gives the number of entries that it has removed. */
  sweep(): number {
    let [kept, removed] = [0, 0];
    for (const name of this.#store.names().filter((each) => each.startsWith(PREFIX))) {
      const dict = this.#store.dict<string, Entry>(name);
      for (const [key, entry] of dict) if (hasExpired(entry) && dict.delete(key)) removed++;
      kept += dict.size;
      if (dict.size === 0) this.#store.drop(name);
    }
    const schedule = this.#schedule();
    schedule.writesLeft = Math.max(kept, LEAST_WRITES_BETWEEN_SWEEPS);
    schedule.sweepAt = Date.now() + SWEEP_EVERY_MS;
    return removed;
  }

  get #store(): Store {
    return this.#opening.store;
  }

  #schedule() {
    return this.#store.object(SCHEDULE, { writesLeft: 0, sweepAt: 0 });
  }
}
