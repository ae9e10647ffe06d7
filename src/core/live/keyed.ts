import { inspect, type InspectOptions } from 'node:util';
import { quote } from '../../errors.js';
import { SOURCE } from '../codec/encoder.js';
import type { Primitive } from '../codec/format.js';
import { isRoot } from '../state/root.js';
import type { Cursor, Table } from '../state/table.js';
import { expose } from './expose.js';
import { type Anchor, Handle, handleOf, receiverOf } from './handle.js';
import type { Host } from './host.js';
import { hiddenMembers } from './members.js';
import type { Mutation } from './mutation.js';
import { inspectLive, previewChild } from './preview.js';
import { cannotStore } from './refusals.js';
import { setSymbolKey, symbolKeysOf } from './symbol-keys.js';

type MapOrSet = Map<unknown, unknown> | Set<unknown>;
type Inspected = Record<symbol, (depth: number, options: InspectOptions) => unknown>;
type ForEachCallback = (value: unknown, key: unknown, collection: unknown) => void;

/**
 * The handle of a live Map or Set. The live value is a real Map or Set with its methods replaced, and
 * not a proxy, because Node's deep equality takes any two proxies of Maps to be equal.
 */
export class KeyedHandle extends Handle<Table> {
  readonly live: MapOrSet;

  constructor(host: Host, node: Table, live: MapOrSet, anchor?: Anchor) {
    super(host, node, anchor);
    this.live = Object.defineProperty(live, SOURCE, { value: this });
    // Code that bypasses the methods finds only this marker. It makes `structuredClone` throw, and
    // keeps two live collections from comparing as equal.
    const marker = Symbol('a live collection: copy it with toPlain()');
    if (live instanceof Map) Map.prototype.set.call(live, marker, marker);
    else Set.prototype.add.call(live, marker);
  }

  valueAt(slot: number): unknown {
    const table = this.node;
    return table.kind === 'set' ? table.keyAt(slot) : expose(this.host, table, slot);
  }

  /**
   * Makes an iterator that sees changes as a native one does. If the value moves to another node, the
   * iterator goes on there and skips the keys that it has already given.
   */
  iterate(method: keyof typeof PICKS): Iterator<unknown> {
    const pick = PICKS[method];
    let table = this.read();
    let next: Cursor | undefined = table.cursor();
    const visited: ((key: Primitive) => boolean)[] = [];
    const isVisited = (key: Primitive) => visited.some((has) => has(key));
    const followMove = () => {
      if (!next || this.read() === table) return;
      visited.push(keysBefore(table, next()));
      table = this.node;
      next = table.cursor();
    };
    const iterator = Object.create(ITERATOR_PROTOTYPE) as Iterator<unknown> & Inspected;
    iterator.next = () => {
      followMove();
      let slot = next?.() ?? -1;
      while (next && slot >= 0 && visited.length > 0 && isVisited(table.keyAt(slot))) slot = next();
      if (slot >= 0) return { value: pick(this, slot), done: false };
      next = undefined;
      return { value: undefined, done: true };
    };
    iterator[inspect.custom] = (_depth, { maxArrayLength }) =>
      previewChild(() => {
        followMove();
        const isGiven = keysBefore(table, next?.({ stay: true }) ?? -1);
        const left = table.presentKeys().filter((key) => !isGiven(key) && !isVisited(key));
        return this.preview(maxArrayLength ?? Infinity, left)[method]();
      });
    return iterator;
  }

  preview(limit: number, keys = this.readAll().presentKeys()): MapOrSet {
    const table = this.node;
    if (table.kind === 'set') return new Set(keys);
    const valueOf = (key: Primitive) => previewChild(() => this.valueAt(table.slotOf(key)));
    return new Map(keys.map((key, i) => [key, i < limit ? valueOf(key) : undefined]));
  }
}

const PICKS = {
  keys: (handle: KeyedHandle, slot: number) => handle.node.keyAt(slot),
  values: (handle: KeyedHandle, slot: number) => handle.valueAt(slot),
  entries: (handle: KeyedHandle, slot: number) => [handle.node.keyAt(slot), handle.valueAt(slot)],
};

const ITERATOR_PROTOTYPE = Reflect.getPrototypeOf(Reflect.getPrototypeOf([].values()) ?? {});

/** Returns a test of whether a key now lies before `slot`. If `slot` is -1, every present key passes. */
function keysBefore(table: Table, slot: number): (key: Primitive) => boolean {
  const isBefore = (at: number) => at >= 0 && (slot < 0 || at < slot);
  // A root may have too many keys to copy into a Set. No copy is needed, because a root that its
  // handle has left never changes again.
  if (isRoot(table)) {
    const { keys } = table.entries.rows;
    return (key) => isBefore(keys.find(key));
  }
  const keys = new Set(table.presentKeys().filter((key) => isBefore(table.slotOf(key))));
  return (key) => keys.has(key);
}

const keyedOf = (receiver: unknown) => receiverOf<KeyedHandle>(receiver);

const setIn = (mutation: Mutation<Table>, key: unknown, value: unknown) => mutation.set(key, value);

const commonMembers = {
  get size(): number {
    return keyedOf(this).read().size;
  },
  has(key: unknown): boolean {
    return keyedOf(this).readAt(key).slotOf(key) >= 0;
  },
  delete(key: unknown): boolean {
    return keyedOf(this).change((mutation) => mutation.delete(key));
  },
  clear(): void {
    const handle = keyedOf(this);
    handle.change((mutation) => handle.readAll().size > 0 && mutation.apply({ type: 'clear' }));
  },
  keys(): Iterator<unknown> {
    return keyedOf(this).iterate('keys');
  },
  values(this: unknown): Iterator<unknown> {
    return keyedOf(this).iterate('values');
  },
  entries(this: unknown): Iterator<[unknown, unknown]> {
    return keyedOf(this).iterate('entries') as Iterator<[unknown, unknown]>;
  },
  forEach(visit: ForEachCallback, thisArgument?: unknown): void {
    // Lets the native method throw its own error for a bad argument.
    new Set().forEach(visit);
    for (const [key, value] of { [Symbol.iterator]: () => commonMembers.entries.call(this) }) {
      visit.call(thisArgument, value, key, this);
    }
  },
  [inspect.custom]: inspectLive,
};

/**
 * Returns the live value at `key`, after storing the result of `make` there if the key is missing.
 * Atomic.
 */
export function getOrInsert(receiver: unknown, key: unknown, make: () => unknown): unknown {
  const handle = keyedOf(receiver);
  return handle.change((mutation) => {
    if (mutation.slotOf(key) < 0) mutation.set(key, make());
    return handle.valueAt(handle.node.slotOf(key));
  });
}

export const mapMembers = {
  ...hiddenMembers(commonMembers),
  ...hiddenMembers({
    [Symbol.iterator]: Reflect.get(commonMembers, 'entries'),
    get(key: unknown): unknown {
      const handle = keyedOf(this);
      const table = handle.readAt(key);
      return expose(handle.host, table, table.slotOf(key));
    },
    set(key: unknown, value: unknown): unknown {
      keyedOf(this).change(setIn, key, value);
      return this;
    },
  }),
};

const insertingMembers = hiddenMembers({
  getOrInsert(key: unknown, value: unknown): unknown {
    return getOrInsert(this, key, () => value);
  },
  getOrInsertComputed(key: unknown, compute: (key: unknown) => unknown): unknown {
    return getOrInsert(this, key, () => compute(key));
  },
});

const SET_OPERATIONS = [
  'union',
  'intersection',
  'difference',
  'symmetricDifference',
  'isSubsetOf',
  'isSupersetOf',
  'isDisjointFrom',
];

function setOperationOnCopy(name: string): [string, (other: unknown) => unknown] {
  const native = Reflect.get(Set.prototype, name) as (other: unknown) => unknown;
  return [
    name,
    function (this: unknown, other) {
      return native.call(new Set(keyedOf(this).readAll().presentKeys()), other);
    },
  ];
}

export const setMembers = {
  ...hiddenMembers(commonMembers),
  ...hiddenMembers({
    [Symbol.iterator]: Reflect.get(commonMembers, 'values'),
    add(key: unknown): unknown {
      keyedOf(this).change((mutation) => mutation.add(key));
      return this;
    },
    ...Object.fromEntries(
      SET_OPERATIONS.filter((name) => name in Set.prototype).map(setOperationOnCopy),
    ),
  }),
};

const nestedMapMembers = { ...mapMembers, ...insertingMembers };

/**
 * Makes a prototype that turns `map[key] = value` into an error, since the property would not be
 * saved. Assigning to an unknown name walks the prototype chain, and so reaches this proxy. `mayKeep`
 * allows exceptions.
 */
export function propertyGuard(
  native: MapConstructor | SetConstructor,
  mayKeep: (receiver: object, key: string | symbol) => boolean = () => false,
): object {
  // Libraries also take methods from the prototype, as in `getPrototypeOf(map).has.call(map, key)`.
  const members = native === Map ? mapMembers : setMembers;
  return new Proxy(Object.create(native.prototype, members) as object, {
    get(target, key, receiver: unknown): unknown {
      const handle = typeof key === 'symbol' && key !== SOURCE && handleOf(receiver);
      const own = handle && symbolKeysOf(handle);
      return Reflect.get(own && key in own ? own : target, key, receiver);
    },
    set(target, key, value, receiver: object) {
      if (mayKeep(receiver, key)) return Reflect.set(target, key, value, receiver);
      if (typeof key === 'symbol') return setSymbolKey(keyedOf(receiver), key, value);
      const reason = `${quote(key)} would be a property and not an entry, and so be lost. Call ${native === Map ? 'set' : 'add'}() instead`;
      throw cannotStore(keyedOf(receiver).read(), [], reason);
    },
  });
}

const GUARDS = { map: propertyGuard(Map), set: propertyGuard(Set) };

/** The handle of a Map or Set inside a value. */
export function keyedHandle(host: Host, node: Table): KeyedHandle {
  const live =
    node.kind === 'set'
      ? Object.defineProperties(new Set(), setMembers)
      : Object.defineProperties(new Map(), nestedMapMembers);
  const handle = new KeyedHandle(host, node, live);
  Object.setPrototypeOf(live, node.kind === 'set' ? GUARDS.set : GUARDS.map);
  // A property added to it could not be saved.
  Object.preventExtensions(live);
  return handle;
}
