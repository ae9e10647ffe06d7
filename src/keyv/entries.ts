import { invalid, quote } from '../errors.js';
import type { PersistentDict, Store } from '../index.js';

/** Each namespace is a dict whose name starts with this. */
const PREFIX = 'keyv:';
/**
 * The collection that says when the next sweep is due. It is stored, so that short-lived processes
 * sweep too.
 */
const SCHEDULE_NAME = 'keyv';
const MIN_WRITES_BETWEEN_SWEEPS = 100;
const SWEEP_EVERY_MS = 3_600_000;

export interface KeyvEntry {
  value: unknown;
  /** In milliseconds since 1970. */
  expires?: number;
  /** Set if Keyv 6 wrote the entry. */
  byKeyv6?: true;
}

export function hasExpired({ expires }: KeyvEntry): boolean {
  return expires !== undefined && Date.now() > expires;
}

export function expiryAfter(ttl: unknown): Pick<KeyvEntry, 'expires'> {
  if (ttl === undefined || ttl === null || ttl === 0 || ttl === Infinity) return {};
  if (typeof ttl === 'number' && !Number.isNaN(ttl)) return { expires: Date.now() + ttl };
  throw invalid(`A ttl must be a number of milliseconds, not ${quote(ttl)}.`);
}

/**
 * The dicts that hold the namespaces, and the sweep that removes expired entries. If a sweep leaves
 * N entries, the next comes after N writes with a ttl (at least 100), or at the first write after
 * an hour. So the cost per write is constant, and between two sweeps such writes at most double a
 * large cache.
 */
export class KeyvEntries {
  readonly #source: { store: Store };

  constructor(source: { store: Store }) {
    this.#source = source;
  }

  /**
   * The dict of a namespace, if it exists. The handle is not cached, since a rollback or another
   * process may remove the dict.
   */
  of(namespace = ''): PersistentDict<string, KeyvEntry> | undefined {
    const { engine } = this.#store;
    engine.catchUp();
    return engine.state.named(PREFIX + namespace) && this.#store.dict(PREFIX + namespace);
  }

  /** Stores an entry, after a sweep if one is due. Call it inside a transaction. */
  put(namespace = '', key: string, entry: KeyvEntry): void {
    const schedule = this.#schedule();
    const hasEnoughWrites = entry.expires !== undefined && --schedule.writesLeft < 0;
    if (hasEnoughWrites || Date.now() >= schedule.sweepAt) this.sweep();
    this.#store.dict(PREFIX + namespace).set(key, entry);
  }

  /** Removes the expired entries, and returns their number. Call it inside a transaction. */
  sweep(): number {
    let [kept, removed] = [0, 0];
    for (const name of this.#store.names().filter((each) => each.startsWith(PREFIX))) {
      const dict = this.#store.dict<string, KeyvEntry>(name);
      for (const [key, entry] of dict) if (hasExpired(entry) && dict.delete(key)) removed++;
      kept += dict.size;
      if (dict.size === 0) this.#store.drop(name);
    }
    const schedule = this.#schedule();
    schedule.writesLeft = Math.max(kept, MIN_WRITES_BETWEEN_SWEEPS);
    schedule.sweepAt = Date.now() + SWEEP_EVERY_MS;
    return removed;
  }

  get #store(): Store {
    return this.#source.store;
  }

  #schedule() {
    return this.#store.object(SCHEDULE_NAME, { writesLeft: 0, sweepAt: 0 });
  }
}
