import { invalid, quote } from '../errors.js';
import type { KeyvEntry } from './entries.js';
import type { KeyListing, KeyScheme, Namespace, StoredKey } from './keys.js';

/** The default namespace of Keyv 5. Keyv 6 has none by default. */
const DEFAULT_NAMESPACE = 'keyv';
const SEPARATOR = '::';

/**
 * In the namespace `user`, the stored key `user:1` is ambiguous. It may be Keyv's key `1` with the
 * prefix added, or Keyv's key `user:1` stored without a prefix. Writes by Keyv 6 always add the
 * prefix, so an entry that it wrote belongs to the key `1`.
 */
const belongsToOtherKey = (entry: KeyvEntry) => entry.byKeyv6 === true;

function withoutPrefix({ namespace, key }: StoredKey): string {
  const hasPrefix = namespace && String(key).startsWith(`${namespace}:`);
  return hasPrefix ? key.slice(namespace.length + 1) : key;
}

/**
 * The first Keyv 6 on an adapter sets the adapter's namespace, and passes keys as they are. Each
 * extra Keyv passes `namespace::key`. Entries are stored under the keys that Keyv 5 would use, so
 * that each version finds the other's. An entry that was stored without a prefix is found too, and
 * the next write moves it to the prefixed key.
 */
export class Keyv6Keys implements KeyScheme {
  readonly mark = { byKeyv6: true } as const;
  /** How many Keyvs use the adapter beside the first. */
  extraKeyvs = 0;
  /** The namespaces of the extra Keyvs, as far as their calls have shown them. */
  readonly #extraNamespaces = new Set<string>();

  storedKeys(own: Namespace, given: string): StoredKey[] {
    const { namespace, key } = this.#split(given) ?? { namespace: own, key: given };
    const prefix = namespace || DEFAULT_NAMESPACE;
    const bare = this.dictsOf(namespace).map((each) => ({
      namespace: each,
      key,
      belongsToOtherKey,
    }));
    return [...bare, { namespace: prefix, key: `${prefix}:${key}` }];
  }

  dictsOf(namespace: Namespace): Namespace[] {
    return namespace ? [namespace] : [undefined, DEFAULT_NAMESPACE];
  }

  listing(own: Namespace, wanted: Namespace): KeyListing {
    const extra = wanted && wanted !== own && this.#split(wanted + SEPARATOR);
    if (extra) {
      const keyOf = (stored: StoredKey) => extra.namespace + SEPARATOR + withoutPrefix(stored);
      return { dicts: [extra.namespace], keyOf };
    }
    // The caller may be an extra Keyv with the same namespace as the first, which would skip keys
    // that have no `namespace::`.
    const othersKnown = [...this.#extraNamespaces].filter((each) => each !== own).length;
    if (wanted && othersKnown < this.extraKeyvs) {
      throw invalid(
        `Several Keyvs use this adapter, and Keyv 6 does not say which of them is listing or clearing the namespace ${quote(wanted)}. Give each Keyv a KeyvPerdure of its own. They may all use the same store.`,
      );
    }
    return { dicts: this.dictsOf(wanted), keyOf: withoutPrefix };
  }

  /** Splits `namespace::key`, if the key comes from an extra Keyv. */
  #split(given: string): { namespace: string; key: string } | undefined {
    const end = this.extraKeyvs > 0 ? String(given).indexOf(SEPARATOR) : -1;
    if (end <= 0) return undefined;
    const namespace = given.slice(0, end);
    // The set is bounded, because keys of the first Keyv may contain the separator too.
    if (this.#extraNamespaces.size <= this.extraKeyvs) this.#extraNamespaces.add(namespace);
    return { namespace, key: given.slice(end + SEPARATOR.length) };
  }
}

/**
 * Makes `'namespace' in adapter` false. Keyv 6 then does not set the adapter's namespace, and puts
 * its own namespace before each key.
 */
export function hideNamespace(adapter: object): void {
  const inherited = Object.create(Reflect.getPrototypeOf(adapter)) as object;
  const has = (target: object, key: string | symbol) => key !== 'namespace' && key in target;
  Reflect.setPrototypeOf(adapter, new Proxy(inherited, { has }));
}
