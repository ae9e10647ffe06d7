import { EventEmitter } from 'node:events';
import { openStore } from '../collections/open.js';
import type { StoreOptions } from '../collections/options.js';
import { Store } from '../collections/store.js';
import { toPlain } from '../live/to-plain.js';
import { invalid, type Where } from '../store/options.js';
import { Entries, expiryAfter, hasExpired } from './entries.js';

/** Does the work now, and reports its outcome as Keyv expects. */
const promised = <T>(work: () => T) => new Promise<T>((resolve) => resolve(work()));

/**
 * A storage adapter for Keyv. Each namespace is a `PersistentDict`. Give each Keyv an adapter of its
 * own: they may all name the same place.
 *
 * @example
 * const cache = new Keyv(new KeyvPerdure('./state/cache'), { namespace: 'pages' });
 */
export class KeyvPerdure extends EventEmitter {
  /** For Keyv, which offers `iterator()` only if these name one of the databases that it knows. */
  readonly opts = { dialect: 'perdure', url: 'perdure, which iterates as sqlite does' };
  /** The store underneath, for `flush`, `backup` or `withLock`. */
  readonly store: Store;
  readonly #entries: Entries;
  readonly #ownsStore: boolean;
  /** All that `namespace` has been, the longest first. */
  readonly #namespaces: string[] = [];
  #namespace: string | undefined;

  /** `where` is what `openStore` takes, or a store that is open and that `disconnect` leaves so. */
  constructor(where: Where | Store, options?: StoreOptions) {
    super();
    this.#ownsStore = !(where instanceof Store);
    if (options && !this.#ownsStore)
      throw invalid('A store that is open already has its options. Give them to openStore.');
    this.store = where instanceof Store ? where : openStore(where, options);
    this.#entries = new Entries(this.store);
  }

  /** Set by Keyv. */
  get namespace(): string | undefined {
    return this.#namespace;
  }

  set namespace(namespace: string | undefined) {
    this.#namespace = namespace;
    if (!namespace || this.#namespaces.includes(namespace)) return;
    this.#namespaces.push(namespace);
    this.#namespaces.sort((a, b) => b.length - a.length);
  }

  /** A copy of the value, unless it is missing or has expired. */
  get<Value>(key: string): Promise<Value | undefined> {
    return promised(() => this.#valueOf<Value>(key));
  }

  /** The values of several keys, all from one generation. */
  getMany<Value>(keys: string[]): Promise<(Value | undefined)[]> {
    return promised(() => keys.map((key) => this.#valueOf<Value>(key)));
  }

  /** Whether the key is there and has not expired. */
  has(key: string): Promise<boolean> {
    return promised(() => this.#find(key) !== undefined);
  }

  /** `has` for several keys. */
  hasMany(keys: string[]): Promise<boolean[]> {
    return promised(() => keys.map((key) => this.#find(key) !== undefined));
  }

  /** Stores a value for `ttl` milliseconds. Without that, or with 0, it stays. */
  async set(key: string, value: unknown, ttl?: number): Promise<boolean> {
    await this.setMany([{ key, value, ttl }]);
    return true;
  }

  /** Stores all the values in one commit, or none. Gives `true` for each. */
  setMany<Result = boolean[]>(
    items: { key: string; value: unknown; ttl?: number }[],
  ): Promise<Result> {
    const put = ({ key, value, ttl }: (typeof items)[number]) => {
      this.#entries.put(this.#namespaceOf(key), key, { value, ...expiryAfter(ttl) });
      return true;
    };
    // Keyv hands this result to its caller as boolean[], and declares it as void.
    return promised(() => this.store.transaction(() => items.map(put)) as Result);
  }

  /** Removes a key, and tells whether it was there and had not expired. */
  delete(key: string): Promise<boolean> {
    return this.deleteMany([key]);
  }

  /** Removes the keys in one commit, and tells whether all of them were there. */
  deleteMany(keys: string[]): Promise<boolean> {
    const remove = (key: string) => {
      const wasThere = this.#find(key) !== undefined;
      this.#entries.of(this.#namespaceOf(key))?.delete(key);
      return wasThere;
    };
    return promised(() => this.store.transaction(() => !keys.map(remove).includes(false)));
  }

  /** Removes the entries of this namespace, and of no other. */
  clear(): Promise<void> {
    return promised(() => this.store.transaction(() => this.#entries.of(this.#namespace)?.clear()));
  }

  /** The keys and values of a namespace that have not expired, in the order of their insertion. */
  async *iterator<Value>(
    namespace = this.#namespace,
  ): AsyncGenerator<[string, Awaited<Value>], void> {
    // The dict is looked up for each key, since a sweep between two may drop it.
    for (const key of await promised(() => [...(this.#entries.of(namespace)?.keys() ?? [])])) {
      const entry = this.#entries.of(namespace)?.get(key);
      // Only the caller knows what it has stored.
      if (entry && !hasExpired(entry)) yield [key, toPlain(entry.value) as Awaited<Value>];
    }
  }

  /** Removes the expired entries of all namespaces now, and gives their number. Writes do so too. */
  prune(): Promise<number> {
    return promised(() => this.store.transaction(() => this.#entries.sweep()));
  }

  /** Closes the store, if this adapter opened it. */
  disconnect(): Promise<void> {
    return promised(() => (this.#ownsStore ? this.store.close() : undefined));
  }

  /** Keyvs that share an adapter overwrite its `namespace`, so a key's prefix counts first. */
  #namespaceOf(key: string): string | undefined {
    return this.#namespaces.find((each) => String(key).startsWith(`${each}:`)) ?? this.#namespace;
  }

  #find(key: string) {
    const entry = this.#entries.of(this.#namespaceOf(key))?.get(key);
    return entry && !hasExpired(entry) ? entry : undefined;
  }

  #valueOf<Value>(key: string): Value | undefined {
    // Only the caller knows what it has stored.
    return toPlain(this.#find(key)?.value) as Value | undefined;
  }
}
