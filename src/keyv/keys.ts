import type { KeyvEntry } from './entries.js';

export type Namespace = string | undefined;

/** Where an entry is stored: the namespace whose dict holds it, and its key there. */
export interface StoredKey {
  namespace: Namespace;
  key: string;
  /** Whether an entry that is found there belongs to another key. */
  belongsToOtherKey?: (entry: KeyvEntry) => boolean;
}

/** What to iterate over: the namespaces whose dicts hold the entries, and Keyv's key for each. */
export interface KeyListing {
  dicts: Namespace[];
  keyOf: (stored: StoredKey) => string;
}

/** How the keys of one version of Keyv map to stored keys. `own` is the adapter's namespace. */
export interface KeyScheme {
  /** The fields that are added to each new entry. */
  readonly mark: Pick<KeyvEntry, 'byKeyv6'>;
  /** Every stored key under which the entry may be, in the order of the search. Writes go to the last. */
  storedKeys(own: Namespace, key: string): StoredKey[];
  /** The namespaces whose dicts may hold entries of `namespace`. */
  dictsOf(namespace: Namespace): Namespace[];
  listing(own: Namespace, wanted: Namespace): KeyListing;
}
