import { invalid, quote } from '../errors.js';
import type { Entry } from './entries.js';
import type { KeyScheme, Listing, Namespace, StoredKey } from './keys.js';

/** Keyv 5's namespace if it is given none. Keyv 6 then has none. */
const DEFAULT_NAMESPACE = 'keyv';
const SEPARATOR = '::';

/** In the namespace `user`, Keyv 6 tells the key `user:1` from `1`. Keyv 5 stores both as `user:1`. */
const isOthers = (entry: Entry) => entry.byKeyv6 === true;

function withoutPrefix({ namespace, key }: StoredKey): string {
  const hasPrefix = namespace && String(key).startsWith(`${namespace}:`);
  return hasPrefix ? key.slice(namespace.length + 1) : key;
}

/**
 * The first Keyv 6 on an adapter sets its namespace, and passes keys as they are. Each further one
 * passes `namespace::key`. Entries are stored as Keyv 5's, so that each version finds those of the
 * other. An entry under the bare key is found too, and moves with the next write.
 */
export class Keyv6Keys implements KeyScheme {
  readonly mark = { byKeyv6: true } as const;
  /** How many Keyvs use the adapter beside the first. */
  furtherKeyvs = 0;
  /** Their namespaces, as far as their calls have shown them. */
  readonly #furtherNamespaces = new Set<string>();

  storedKeys(own: Namespace, given: string): StoredKey[] {
    const { namespace, key } = this.#split(given) ?? { namespace: own, key: given };
    const prefix = namespace || DEFAULT_NAMESPACE;
    const bare = this.dictsOf(namespace).map((each) => ({ namespace: each, key, isOthers }));
    return [...bare, { namespace: prefix, key: `${prefix}:${key}` }];
  }

  dictsOf(namespace: Namespace): Namespace[] {
    return namespace ? [namespace] : [undefined, DEFAULT_NAMESPACE];
  }

  listing(own: Namespace, wanted: Namespace): Listing {
    const further = wanted && wanted !== own && this.#split(wanted + SEPARATOR);
    if (further) {
      const keyOf = (stored: StoredKey) => further.namespace + SEPARATOR + withoutPrefix(stored);
      return { dicts: [further.namespace], keyOf };
    }
    // A further Keyv in the namespace of the first would pass over keys that have no `namespace::`.
    const othersKnown = [...this.#furtherNamespaces].filter((each) => each !== own).length;
    if (wanted && othersKnown < this.furtherKeyvs) {
      throw invalid(
        `Several Keyvs use this adapter, and Keyv 6 does not say which of them is listing or clearing the namespace ${quote(wanted)}. Give each Keyv a KeyvPerdure of its own. They may all name the same place.`,
      );
    }
    return { dicts: this.dictsOf(wanted), keyOf: withoutPrefix };
  }

  /** The namespace and the key, if this comes from a further Keyv. */
  #split(given: string): { namespace: string; key: string } | undefined {
    const end = this.furtherKeyvs > 0 ? String(given).indexOf(SEPARATOR) : -1;
    if (end <= 0) return undefined;
    const namespace = given.slice(0, end);
    // Keys of the first Keyv may hold the separator too, and must not fill the memory.
    if (this.#furtherNamespaces.size <= this.furtherKeyvs) this.#furtherNamespaces.add(namespace);
    return { namespace, key: given.slice(end + SEPARATOR.length) };
  }
}

/** Makes `'namespace' in adapter` false. Keyv 6 then leaves it alone, and adds its own to each key. */
export function hideNamespace(adapter: object): void {
  const inherited = Object.create(Reflect.getPrototypeOf(adapter)) as object;
  const has = (target: object, key: string | symbol) => key !== 'namespace' && key in target;
  Reflect.setPrototypeOf(adapter, new Proxy(inherited, { has }));
}
