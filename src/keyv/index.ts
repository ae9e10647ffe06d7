import { EventEmitter } from 'node:events';
// The class, for `instanceof`. The entry point exports only its type.
import { Store } from '../core/collections/store.js';
import { invalid } from '../errors.js';
import { openStore, type StoreOptions, toPlain, type Where } from '../index.js';
import { KeyvEntries, expiryAfter, hasExpired } from './entries.js';
import type { KeyScheme, StoredKey } from './keys.js';
import { Keyv5Keys } from './keyv-5-keys.js';
import { hideNamespace, Keyv6Keys } from './keyv-6-keys.js';
import { ReopeningStore } from './reopening-store.js';

/** Runs `work` synchronously, and returns its result or error as a promise, as Keyv expects. */
const promised = <T>(work: () => T) => new Promise<T>((resolve) => resolve(work()));

/**
 * A storage adapter for Keyv 5 and 6. Each namespace is a `PersistentDict`. Give each Keyv an
 * adapter of its own: they may all use the same store.
 *
 * @example
 * const cache = new Keyv(new KeyvPerdure('./state/cache'), { namespace: 'pages' });
 */
export class KeyvPerdure extends EventEmitter {
  /**
   * Keyv offers `iterator()` only if these options mention a database that it knows, hence the word
   * `sqlite`.
   */
  readonly opts = { dialect: 'perdure', url: 'perdure, which iterates as sqlite does' };
  /**
   * The underlying store, for `flush`, `backup` or `withLock`. The adapter replaces it if it has to
   * be opened again.
   */
  declare readonly store: Store;
  readonly #reopening: ReopeningStore;
  readonly #entries: KeyvEntries;
  readonly #keyv5Keys = new Keyv5Keys();
  /** Defined once the adapter has been given to Keyv 6. */
  #keyv6Keys: Keyv6Keys | undefined;
  #namespace: string | undefined;

  /** `where` is what `openStore` takes, or an open store, which `disconnect` then leaves open. */
  constructor(where: Where | Store, options?: StoreOptions) {
    super();
    const isGiven = where instanceof Store;
    if (options && isGiven)
      throw invalid('A store that is open already has its options. Give them to openStore.');
    const reopening = new ReopeningStore(isGiven ? where : openStore(where, options), !isGiven);
    Object.defineProperty(this, 'store', { get: () => reopening.store, enumerable: true });
    this.#reopening = reopening;
    this.#entries = new KeyvEntries(reopening);
  }

  /** The namespace of the entries. Keyv sets it. */
  get namespace(): string | undefined {
    return this.#namespace;
  }

  set namespace(namespace: string | undefined) {
    this.#namespace = namespace;
    this.#keyv5Keys.noteNamespace(namespace, this.#keyvCount !== 1);
  }

  /**
   * Detects Keyv 6, which reads this once when it is given an adapter. Keyv 5 never does. The
   * answer `undefined` makes Keyv 6 pass each `ttl` as Keyv 5 does.
   * @internal
   */
  get capabilities(): undefined {
    if (this.#keyv6Keys && this.#keyvCount > 0 && this.#keyv6Keys.extraKeyvs++ === 0)
      hideNamespace(this);
    this.#keyv6Keys ??= new Keyv6Keys();
    return undefined;
  }

  /** A copy of the value, unless it is missing or has expired. */
  get<Value>(key: string): Promise<Value | undefined> {
    return this.#read(() => this.#valueOf<Value>(key));
  }

  /** The values of several keys, all from one generation. */
  getMany<Value>(keys: string[]): Promise<(Value | undefined)[]> {
    return this.#read(() => keys.map((key) => this.#valueOf<Value>(key)));
  }

  /** Whether the key is there and has not expired. */
  has(key: string): Promise<boolean> {
    return this.#read(() => this.#find(key) !== undefined);
  }

  /** `has` for several keys. */
  hasMany(keys: string[]): Promise<boolean[]> {
    return this.#read(() => keys.map((key) => this.#find(key) !== undefined));
  }

  /** Stores a value for `ttl` milliseconds. Without a `ttl`, or with 0, it never expires. */
  async set(key: string, value: unknown, ttl?: number): Promise<boolean> {
    await this.setMany([{ key, value, ttl }]);
    return true;
  }

  /** Stores all the values in one commit, or none. Gives `true` for each. */
  setMany<Result = boolean[]>(
    items: { key: string; value: unknown; ttl?: number }[],
  ): Promise<Result> {
    const put = ({ key, value, ttl }: (typeof items)[number]) => {
      const entry = { value, ...expiryAfter(ttl), ...this.#keys.mark };
      const storedKeys = this.#storedKeys(key);
      const target = storedKeys.pop()!;
      this.#remove(storedKeys);
      this.#entries.put(target.namespace, target.key, entry);
      return true;
    };
    // Keyv hands this result to its caller as boolean[], and declares it as void.
    return promised(() => this.#reopening.write(() => items.map(put)) as Result);
  }

  /** Removes a key, and tells whether it was there and had not expired. */
  delete(key: string): Promise<boolean> {
    return promised(() => this.#reopening.write(() => this.#delete(key)));
  }

  /** Removes the keys in one commit, and tells whether all were there. Keyv 6 gets an answer for each key. */
  deleteMany(keys: string[]): Promise<boolean> {
    return promised(() => {
      const answers = this.#reopening.write(() => keys.map((key) => this.#delete(key)));
      // Keyv 6 takes any adapter, but Keyv 5's types require `deleteMany` to return a boolean,
      // hence the cast.
      return this.#keyv6Keys ? (answers as unknown as boolean) : !answers.includes(false);
    });
  }

  /** Removes the entries of this namespace, and of no other. */
  clear(): Promise<void> {
    const clear = () => {
      for (const each of this.#keys.dictsOf(this.#namespace)) this.#entries.of(each)?.clear();
    };
    return promised(() => this.#reopening.write(clear));
  }

  /** The keys and values of a namespace that have not expired, in the order of their insertion. */
  async *iterator<Value>(
    namespace = this.#namespace,
  ): AsyncGenerator<[string, Awaited<Value>], void> {
    const { dicts, keyOf } = this.#keys.listing(this.#namespace, namespace);
    const list = () =>
      dicts.flatMap((each) => {
        const keys = [...(this.#entries.of(each)?.keys() ?? [])];
        return keys.map((key) => ({ namespace: each, key }));
      });
    const seen = new Set<string>();
    // The dict is looked up for each key, since a sweep may drop it during the iteration.
    for (const stored of await this.#read(list)) {
      const key = keyOf(stored);
      const entry = this.#unexpiredEntryAt([stored]);
      if (!entry || seen.has(key)) continue;
      seen.add(key);
      // Only the caller knows what it has stored.
      yield [key, toPlain(entry.value) as Awaited<Value>];
    }
  }

  /**
   * Removes the expired entries of all namespaces now, and gives their number. Writes also do that
   * from time to time.
   */
  prune(): Promise<number> {
    return promised(() => this.#reopening.write(() => this.#entries.sweep()));
  }

  /** Closes the store, if this adapter opened it. */
  disconnect(): Promise<void> {
    return promised(() => this.#reopening.close());
  }

  get #keys(): KeyScheme {
    return this.#keyv6Keys ?? this.#keyv5Keys;
  }

  /** How many Keyvs use this adapter. Each one adds an error listener. */
  get #keyvCount(): number {
    return this.listenerCount('error');
  }

  #read<T>(step: () => T): Promise<T> {
    return promised(() => this.#reopening.read(step));
  }

  #storedKeys(key: string): StoredKey[] {
    return this.#keys.storedKeys(this.#namespace, key);
  }

  #entryAt({ namespace, key, belongsToOtherKey }: StoredKey) {
    const entry = this.#entries.of(namespace)?.get(key);
    return entry && !belongsToOtherKey?.(entry) ? entry : undefined;
  }

  #unexpiredEntryAt(storedKeys: StoredKey[]) {
    for (const stored of storedKeys) {
      const entry = this.#entryAt(stored);
      if (entry && !hasExpired(entry)) return entry;
    }
    return undefined;
  }

  #find(key: string) {
    return this.#unexpiredEntryAt(this.#storedKeys(key));
  }

  /** Inside a transaction. */
  #remove(storedKeys: StoredKey[]): void {
    for (const stored of storedKeys)
      if (this.#entryAt(stored)) this.#entries.of(stored.namespace)?.delete(stored.key);
  }

  /** Inside a transaction. */
  #delete(key: string): boolean {
    const wasThere = this.#find(key) !== undefined;
    this.#remove(this.#storedKeys(key));
    return wasThere;
  }

  #valueOf<Value>(key: string): Value | undefined {
    // Only the caller knows what it has stored.
    return toPlain(this.#find(key)?.value) as Value | undefined;
  }
}
