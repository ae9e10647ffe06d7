import type { Entry } from './entries.js';

export type Namespace = string | undefined;

/** Where an entry is stored: the namespace whose dict holds it, and its key there. */
export interface StoredKey {
  namespace: Namespace;
  key: string;
  /** Whether an entry that is found there belongs to another key. */
  isOthers?: (entry: Entry) => boolean;
}

/** What to iterate over: the namespaces whose dicts hold the entries, and Keyv's key for each. */
export interface Listing {
  dicts: Namespace[];
  keyOf: (stored: StoredKey) => string;
}

/** How the keys that a version of Keyv hands over are stored. `own` is the adapter's namespace. */
export interface KeyScheme {
  /** What each new entry gets. */
  readonly mark: Pick<Entry, 'byKeyv6'>;
  /** Everywhere that the entry of a key may be, in the order of the search. Writes go to the last. */
  storedKeys(own: Namespace, key: string): StoredKey[];
  /** The namespaces whose dicts make up this one. */
  dictsOf(namespace: Namespace): Namespace[];
  listing(own: Namespace, wanted: Namespace): Listing;
}
