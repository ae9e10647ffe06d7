import { SOURCE } from '../codec/encoder.js';
import { type FieldTypeDefinition, latestOf } from '../codec/types.js';
import { placeOf } from '../state/ancestry.js';
import { emptyObject } from '../state/plain.js';
import type { Table } from '../state/table.js';
import { expose } from './expose.js';
import { type Anchor, Handle } from './handle.js';
import type { Host } from './host.js';
import { asShell, previewChild, proxyOf } from './preview.js';
import { describeChild, indexNamed } from './properties.js';
import { cannotStore, checkDescriptor, NO_FREEZE, NO_PROTOTYPE } from './refusals.js';
import { defineSymbolKey, deleteSymbolKey, symbolKeysOf } from './symbol-keys.js';

const OBJECT_SHELL = asShell({});
const ERROR_SHELL = asShell(emptyObject(Error.prototype));
const PLAIN = { prototype: Object.prototype };
const BARE = { prototype: null };
const NOTHING = Object.freeze(Object.create(null) as object);

/**
 * The handle of a live object: a plain one, one without a prototype, or one of a class that is stored
 * field by field.
 */
export class ObjectHandle extends Handle<Table> implements ProxyHandler<object> {
  readonly live: object;
  /** The registered type, or else the prototype. */
  readonly #kind: { type: FieldTypeDefinition } | { prototype: object | null };

  constructor(host: Host, node: Table, anchor?: Anchor) {
    super(host, node, anchor);
    this.#kind = anchor?.prototype ? { prototype: anchor.prototype } : kindOf(node, host);
    const isError = this.#prototype !== Object.prototype && this.#isError();
    this.live = proxyOf(isError ? ERROR_SHELL : OBJECT_SHELL, this);
  }

  get #prototype(): object | null {
    const kind = this.#kind;
    return 'type' in kind ? latestOf(kind.type).class.prototype : kind.prototype;
  }

  #isError(): boolean {
    return this.#prototype === Error.prototype || this.#prototype instanceof Error;
  }

  get(_shell: object, key: string | symbol, receiver: unknown): unknown {
    // Resolving a promise with this object reads `then`. That must not throw if the store was closed
    // after the commit.
    if (key === 'then' && this.anchor?.isGone) return undefined;
    if (typeof key === 'string') {
      const table = this.readAt(key);
      const slot = table.slotOf(key);
      if (slot >= 0) return expose(this.host, table, slot);
    } else if (key === SOURCE) return this;
    else if (key in symbolKeysOf(this)) return Reflect.get(symbolKeysOf(this), key, receiver);
    const inherited: unknown = Reflect.get(this.#prototype ?? NOTHING, key, receiver);
    return inherited ?? (key === Symbol.toStringTag && this.#isError() ? 'Error' : inherited);
  }

  set(_shell: object, key: string | symbol, value: unknown, receiver: unknown): boolean {
    const prototype = this.#prototype ?? NOTHING;
    // An inherited setter, or an object that inherits from this one, takes the ordinary route.
    if (receiver !== this.live) return Reflect.set(prototype, key, value, receiver);
    if (typeof key === 'symbol') {
      const own = symbolKeysOf(this);
      return Reflect.set(key in own ? own : prototype, key, value, receiver);
    }
    if (key in prototype && this.read().slotOf(key) < 0) {
      return Reflect.set(prototype, key, value, receiver);
    }
    this.change((mutation) => mutation.set(key, value));
    return true;
  }

  defineProperty(shell: object, key: string | symbol, descriptor: PropertyDescriptor): boolean {
    if (typeof key === 'symbol') return defineSymbolKey(this, key, descriptor);
    const present = this.getOwnPropertyDescriptor(shell, key);
    checkDescriptor(this.node, key, descriptor, present);
    if ('value' in descriptor || !present) {
      this.change((mutation) => mutation.set(key, descriptor.value));
    }
    return true;
  }

  deleteProperty(_shell: object, key: string | symbol): boolean {
    if (typeof key === 'symbol') return deleteSymbolKey(this, key);
    this.change((mutation) => mutation.delete(key));
    return true;
  }

  has(_shell: object, key: string | symbol): boolean {
    if (typeof key === 'symbol' && key in symbolKeysOf(this)) return true;
    return this.readAt(key).slotOf(key) >= 0 || key in (this.#prototype ?? NOTHING);
  }

  ownKeys(): (string | symbol)[] {
    const symbols = Reflect.ownKeys(symbolKeysOf(this));
    return symbols.length === 0 ? this.#storedKeys() : [...this.#storedKeys(), ...symbols];
  }

  #storedKeys(): string[] {
    const keys = this.readAll().presentKeys() as string[];
    const indexes = keys.filter((key) => indexNamed(key) >= 0);
    if (indexes.length === 0) return keys;
    indexes.sort((a, b) => Number(a) - Number(b));
    return indexes.concat(keys.filter((key) => indexNamed(key) < 0));
  }

  getOwnPropertyDescriptor(_shell: object, key: string | symbol): PropertyDescriptor | undefined {
    if (typeof key === 'symbol') return Reflect.getOwnPropertyDescriptor(symbolKeysOf(this), key);
    const table = this.readAt(key);
    const slot = table.slotOf(key);
    if (slot < 0) return undefined;
    const enumerable = !table.type?.hidden.includes(key);
    return describeChild(this.live, key, enumerable, () => expose(this.host, table, slot));
  }

  getPrototypeOf(): object | null {
    return this.#prototype;
  }

  setPrototypeOf(_shell: object, prototype: object | null): boolean {
    if (prototype === this.#prototype) return true;
    throw cannotStore(this.node, [], NO_PROTOTYPE);
  }

  preventExtensions(): boolean {
    throw cannotStore(this.node, [], NO_FREEZE);
  }

  preview(): unknown {
    const object = emptyObject(this.#prototype);
    for (const key of this.#storedKeys()) {
      const value = previewChild(() => this.get(OBJECT_SHELL, key, this.live));
      const enumerable = !this.node.type?.hidden.includes(key);
      Object.defineProperty(object, key, { value, enumerable });
    }
    return object;
  }
}

function kindOf(node: Table, { types }: Host) {
  if (node.type) return { type: types.forFields(node.type.name, placeOf(node)) };
  return node.kind === 'bare' ? BARE : PLAIN;
}
