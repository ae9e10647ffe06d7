import { PerdureError, quote } from '../../errors.js';
import { SOURCE } from '../codec/encoder.js';
import { describePlace } from '../state/ancestry.js';
import type { List } from '../state/list.js';
import { arrayMembers } from './array-methods.js';
import { expose } from './expose.js';
import { type Anchor, Handle } from './handle.js';
import type { Host } from './host.js';
import type { Mutation } from './mutation.js';
import { hasMovedSinceRead, noteCopiedPositions, notePositions } from './positions.js';
import { asShell, previewChild, proxyOf } from './preview.js';
import { describeChild, indexNamed } from './properties.js';
import { cannotStore, checkDescriptor, NO_FREEZE, NO_PROTOTYPE } from './refusals.js';
import { defineSymbolKey, deleteSymbolKey, symbolKeysOf } from './symbol-keys.js';

/** What a `PersistentList` has beside its elements. */
export interface ListParts {
  anchor: Anchor;
  /** The `PersistentList` instance. It becomes the proxy's target, and supplies its prototype. */
  target: unknown[];
  /** Whether the target may get properties, such as the fields of a subclass. They are not stored. */
  takesFields: boolean;
}

let sharedShell: unknown[] | undefined;

/**
 * The proxy target that all nested arrays share. Its prototype has the methods from
 * array-methods.ts, and the `getPrototypeOf` trap hides that prototype.
 */
function shell(): unknown[] {
  return (sharedShell ??= asShell(
    Object.setPrototypeOf([], Object.create(Array.prototype, arrayMembers) as object) as unknown[],
  ));
}

/** The handle of a live array or a `PersistentList`. */
export class ArrayHandle extends Handle<List> implements ProxyHandler<unknown[]> {
  readonly live: unknown[];
  readonly #takesFields: boolean;

  constructor(host: Host, node: List, parts?: ListParts) {
    super(host, node, parts?.anchor);
    this.#takesFields = parts?.takesFields ?? false;
    this.live = parts ? proxyOf(asShell(parts.target), this, true) : proxyOf(shell(), this);
  }

  /**
   * Returns the list, and notes that the program may go on to use the indexes that it sees: see
   * positions.ts.
   */
  readPositions(list = this.read()): List {
    notePositions(list);
    return list;
  }

  /**
   * As `change`, for a write to the indexes from `start` to before `end`. The program chose those
   * indexes before this call caught up with other processes. So the call throws if another process
   * has changed the elements there.
   */
  changeAt<T>(start: number, end: number, use: (mutation: Mutation<List>) => T): T {
    const isInTransaction = this.host.draft !== undefined;
    return this.change((mutation) => {
      const list = mutation.node;
      if (isInTransaction || !hasMovedSinceRead(list, start, end)) return use(mutation);
      notePositions(list);
      throw new PerdureError(
        'PERDURE_STALE',
        `Cannot write to ${describePlace(list)} by position: another process has changed its elements since this code read them. Read and write inside one transaction.`,
      );
    });
  }

  get(target: unknown[], key: string | symbol, receiver: unknown): unknown {
    if (key === SOURCE) return this;
    if (key === 'length') return this.readPositions().size;
    const index = indexNamed(key);
    if (index < 0) return Reflect.get(this.#ownerOf(target, key), key, receiver);
    const list = this.readPositions(this.readAt(index));
    return expose(this.host, list, list.slotOf(index));
  }

  set(target: unknown[], key: string | symbol, value: unknown, receiver: unknown): boolean {
    const index = indexNamed(key);
    if (receiver !== this.live) return Reflect.set({}, key, value, receiver);
    if (index >= 0) this.changeAt(index, index + 1, (mutation) => mutation.set(index, value));
    else if (key === 'length') this.#resize(value);
    else return Reflect.set(this.#ownerOf(target, key), key, value, receiver);
    return true;
  }

  defineProperty(target: unknown[], key: string | symbol, descriptor: PropertyDescriptor): boolean {
    if (key !== 'length' && indexNamed(key) < 0) {
      if (this.#takesFields) return Reflect.defineProperty(target, key, descriptor);
      if (typeof key === 'symbol') return defineSymbolKey(this, key, descriptor);
      const reason = `an array stores only its elements, so ${quote(key)} would be lost. Keep both in an object`;
      throw cannotStore(this.node, [], reason);
    }
    const present = this.getOwnPropertyDescriptor(target, key);
    checkDescriptor(this.node, key === 'length' ? key : indexNamed(key), descriptor, present);
    if (!('value' in descriptor) && present) return true;
    return this.set(target, key, descriptor.value, this.live);
  }

  deleteProperty(target: unknown[], key: string | symbol): boolean {
    const index = indexNamed(key);
    if (key === 'length') return false;
    if (index < 0)
      return this.#takesFields ? Reflect.deleteProperty(target, key) : deleteSymbolKey(this, key);
    this.changeAt(index, index + 1, (mutation) => mutation.delete(index));
    return true;
  }

  has(target: unknown[], key: string | symbol): boolean {
    const index = indexNamed(key);
    return index < 0
      ? key in this.#ownerOf(target, key)
      : this.readPositions(this.readAt(index)).slotOf(index) >= 0;
  }

  ownKeys(target: unknown[]): (string | symbol)[] {
    const list = this.readPositions(this.readAll());
    const keys: (string | symbol)[] = [];
    for (let index = 0; index < list.size; index++) {
      if (list.slotOf(index) >= 0) keys.push(String(index));
    }
    if (this.#takesFields) return keys.concat(Reflect.ownKeys(target));
    return keys.concat('length', Reflect.ownKeys(symbolKeysOf(this)));
  }

  getOwnPropertyDescriptor(
    target: unknown[],
    key: string | symbol,
  ): PropertyDescriptor | undefined {
    if (key === 'length') {
      return {
        value: this.readPositions().size,
        writable: true,
        enumerable: false,
        configurable: false,
      };
    }
    if (indexNamed(key) < 0)
      return Reflect.getOwnPropertyDescriptor(this.#ownerOf(target, key), key);
    if (!this.has(target, key)) return undefined;
    return describeChild(this.live, key, true, () => this.get(target, key, this.live));
  }

  getPrototypeOf(target: unknown[]): object | null {
    return this.anchor ? Reflect.getPrototypeOf(target) : (Array.prototype as object);
  }

  setPrototypeOf(target: unknown[], prototype: object | null): boolean {
    if (prototype === this.getPrototypeOf(target)) return true;
    throw cannotStore(this.node, [], NO_PROTOTYPE);
  }

  preventExtensions(): boolean {
    throw cannotStore(this.node, [], NO_FREEZE);
  }

  preview(limit: number): unknown {
    const list = this.readAll();
    noteCopiedPositions(list);
    const array = new Array<unknown>(list.size);
    for (let index = 0, filled = 0; index < list.size && filled <= limit; index++) {
      const slot = list.slotOf(index);
      if (slot < 0) continue;
      array[index] = previewChild(() => expose(this.host, list, slot));
      filled++;
    }
    return array;
  }

  /** The object in which to look up a key that is not an index. */
  #ownerOf(target: unknown[], key: string | symbol): object {
    const { symbolKeys } = this;
    return symbolKeys && key in symbolKeys ? symbolKeys : target;
  }

  #resize(value: unknown): void {
    const length = +(value as number);
    if (length >>> 0 !== length) throw new RangeError('Invalid array length');
    this.changeAt(length, Infinity, (mutation) => {
      mutation.checkSize(length);
      if (length !== mutation.node.size) mutation.apply({ type: 'resize', length: length + 0 });
    });
  }
}
