import type { Entry } from './entries.js';

/** Where an entry is stored: the namespace whose dict holds it, and its key there. */
export interface StoredKey {
  namespace: string | undefined;
  key: string;
  /** Whether an entry found there is that of another key. */
  isOthers?: (entry: Entry) => boolean;
}

/** How the keys that a version of Keyv hands over are stored. */
export interface KeyScheme {
  /** Everywhere that the entry of a key may be, in the order of the search. Writes go to the last. */
  storedKeys(namespace: string | undefined, key: string): StoredKey[];
  /** The namespaces whose dicts make up this one. */
  dictsOf(namespace: string | undefined): (string | undefined)[];
  /** The key that Keyv knows an entry of that namespace's dict by. */
  keyOf(stored: StoredKey): string;
  /** What each new entry gets. */
  readonly mark: Pick<Entry, 'byKeyv6'>;
}

/** Keyv 5 puts the namespace before each key, unless it has `useKeyPrefix: false`. */
export class Keyv5Keys implements KeyScheme {
  readonly mark = {};
  /** The namespaces of the Keyvs that use the adapter, the longest first. */
  #prefixes: string[] = [];

  /** Keyvs that share an adapter overwrite its namespace, and then only a key's prefix tells. */
  noteNamespace(namespace: string | undefined, mayBeShared: boolean): void {
    const others = mayBeShared ? this.#prefixes.filter((each) => each !== namespace) : [];
    this.#prefixes = namespace ? [...others, namespace] : others;
    this.#prefixes.sort((a, b) => b.length - a.length);
  }

  storedKeys(namespace: string | undefined, key: string): StoredKey[] {
    const prefix = this.#prefixes.find((each) => String(key).startsWith(`${each}:`));
    return [{ namespace: prefix ?? namespace, key }];
  }

  dictsOf = (namespace: string | undefined) => [namespace];
  keyOf = ({ key }: StoredKey) => key;
}

/** Keyv 5's namespace if it is given none. Keyv 6 then has none. */
const DEFAULT_NAMESPACE = 'keyv';

/**
 * Keyv 6 adds no prefix. Its entries are stored as Keyv 5's, so that each finds those of the other.
 * An entry under the bare key is found too, and moves with the next write.
 */
export const keyv6Keys: KeyScheme = {
  mark: { byKeyv6: true },
  storedKeys(namespace, key) {
    const prefix = namespace || DEFAULT_NAMESPACE;
    // In the namespace `user`, Keyv 6 tells the key `user:1` from `1`. Keyv 5 stores both as `user:1`.
    const isOthers = (entry: Entry) => entry.byKeyv6 === true;
    const bare = this.dictsOf(namespace).map((each) => ({ namespace: each, key, isOthers }));
    return [...bare, { namespace: prefix, key: `${prefix}:${key}` }];
  },
  dictsOf: (namespace) => (namespace ? [namespace] : [undefined, DEFAULT_NAMESPACE]),
  keyOf: ({ namespace, key }) =>
    namespace && String(key).startsWith(`${namespace}:`) ? key.slice(namespace.length + 1) : key,
};
