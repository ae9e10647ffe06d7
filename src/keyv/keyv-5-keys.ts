import type { KeyListing, KeyScheme, Namespace, StoredKey } from './keys.js';

/** Keyv 5 puts the namespace and a colon before each key, unless it has `useKeyPrefix: false`. */
export class Keyv5Keys implements KeyScheme {
  readonly mark = {};
  /** The namespaces of the Keyvs that use the adapter, the longest first. */
  #prefixes: string[] = [];

  /**
   * Keyvs that share an adapter overwrite its namespace, so only a key's prefix shows which
   * namespace it is in.
   */
  noteNamespace(namespace: Namespace, mayBeShared: boolean): void {
    const others = mayBeShared ? this.#prefixes.filter((each) => each !== namespace) : [];
    this.#prefixes = namespace ? [...others, namespace] : others;
    this.#prefixes.sort((a, b) => b.length - a.length);
  }

  storedKeys(own: Namespace, key: string): StoredKey[] {
    const prefix = this.#prefixes.find((each) => String(key).startsWith(`${each}:`));
    return [{ namespace: prefix ?? own, key }];
  }

  dictsOf(namespace: Namespace): Namespace[] {
    return [namespace];
  }

  listing(_own: Namespace, wanted: Namespace): KeyListing {
    return { dicts: [wanted], keyOf: ({ key }) => key };
  }
}
