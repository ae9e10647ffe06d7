import { isDeepStrictEqual, types as kinds } from 'node:util';
import { bytesOf } from '../../codec/binary.js';
import { builtInNameOf } from '../../codec/built-in-types.js';
import { type Encoder, fieldNamesOf, sourceOf, withEncoder } from '../../codec/encoder.js';
import { HOLE, MAX_DEPTH, type Packed, type Primitive } from '../../codec/format.js';
import type { TypeRegistry } from '../../codec/types.js';
import { haveSameContents } from '../../state/compare.js';
import { pack } from '../../state/encode.js';
import { List } from '../../state/list.js';
import { Binary, type Cell, type Child, Node, Wrapped } from '../../state/node.js';
import { Table } from '../../state/table.js';
import { handleOf } from '../handle.js';

/** Recorded in place of a getter's result. A getter is called only once, when its object is stored. */
export const GETTER = Symbol('getter');

type BaselineKind = 'object' | 'instance' | 'array' | 'map' | 'set' | 'binary' | 'wrapped';
type PropertyValues = Record<string, unknown>;

const NONE: never[] = [];
const { __lookupGetter__: getterOf } = Object.prototype as {
  __lookupGetter__: (this: object, key: string) => unknown;
};

/** The part of a link (see link.ts) that is looked up from its baseline. */
interface BaselineLink {
  readonly place: Child;
  readonly hasConflicted: boolean;
}

/** What an original held when its stored copy last matched it. A late edit is a difference from this. */
export class Baseline {
  readonly object: object;
  readonly kind: BaselineKind;
  /** Empty for an array. */
  keys: Primitive[] = NONE;
  /**
   * For each key or index: a primitive, a baseline, `HOLE`, `GETTER`, or an object that is compared
   * only by identity, such as a live value.
   */
  values: unknown[] = NONE;
  /** For a value that is compared as a whole: its bytes, or its packed state. */
  content: Uint8Array | Packed = '';
  link: BaselineLink | undefined = undefined;
  readonly #types: TypeRegistry;

  /**
   * What to record for a value: a baseline, or else the value itself. Throws for some values that
   * cannot be stored.
   */
  static of(value: unknown, types: TypeRegistry, depth = 0): unknown {
    if (typeof value !== 'object' || value === null || sourceOf(value)) return value;
    if (depth > MAX_DEPTH) throw new RangeError('it contains itself, or is nested too deep');
    const kind = kindOf(value, types);
    return kind ? new Baseline(value, kind, types, depth + 1) : value;
  }

  private constructor(object: object, kind: BaselineKind, types: TypeRegistry, depth: number) {
    this.object = object;
    this.kind = kind;
    this.#types = types;
    if (this.isWhole) this.renewContent();
    else if (kind === 'array') {
      const values = (this.values = new Array<unknown>((object as unknown[]).length));
      for (let i = 0; i < values.length; i++)
        values[i] = Baseline.of(elementOf(object as unknown[], i), types, depth);
    } else {
      const keys = (this.keys = this.keysNow());
      const values = (this.values = new Array<unknown>(keys.length));
      for (let i = 0; i < keys.length; i++)
        values[i] = this.isGetter(keys[i])
          ? GETTER
          : Baseline.of(this.#read(keys[i]), types, depth);
    }
  }

  /** Whether the object is compared as a whole, by its `content`, and not key by key. */
  get isWhole(): boolean {
    return this.kind === 'binary' || this.kind === 'wrapped';
  }

  /** About how many steps a comparison of this one level takes. */
  get cost(): number {
    return 1 + this.values.length + (this.content.length >> 6);
  }

  renewContent(): void {
    const { object } = this;
    this.content = this.kind === 'binary' ? Buffer.from(viewOf(object)) : this.#packed();
  }

  keysNow(): Primitive[] {
    const { kind, object } = this;
    if (kind === 'object') return Object.keys(object);
    return kind === 'instance' ? fieldNamesOf(object) : [...(object as Set<Primitive>).keys()];
  }

  hasNow(key: Primitive): boolean {
    const { kind, object } = this;
    if (kind === 'map' || kind === 'set') return (object as Set<unknown>).has(key);
    if (typeof key !== 'string') return false;
    if (kind === 'object') return Object.prototype.propertyIsEnumerable.call(object, key);
    return Object.hasOwn(object, key);
  }

  /** What the object has under a key, or `HOLE`. A member of a set has `null`, as in the store. */
  valueNow(key: Primitive): unknown {
    return this.hasNow(key) ? this.#read(key) : HOLE;
  }

  isGetter(key: Primitive): boolean {
    if (this.kind !== 'object' && this.kind !== 'instance') return false;
    return getterOf.call(this.object, key as string) !== undefined;
  }

  /** Whether the object itself has changed. Its children are compared by identity, not by contents. */
  isChanged(): boolean {
    try {
      return !this.#isSame();
    } catch {
      return true;
    }
  }

  /**
   * Whether an array, Map, Set or Date has got an extra property, as in `array.total = 1`, which
   * cannot be stored.
   */
  hasExtras(): boolean {
    const { kind, object, values } = this;
    if (kind === 'object') return false;
    if (kind === 'map' || kind === 'set' || (kind === 'wrapped' && kinds.isDate(object)))
      return Object.keys(object).length > 0;
    if (kind !== 'array') return false;
    let elements = 0;
    for (const value of values) if (value !== HOLE) elements++;
    return Object.keys(object).length > elements;
  }

  hasExtrasAtAnyDepth(): boolean {
    const hasSome = (before: unknown) => before instanceof Baseline && before.hasExtrasAtAnyDepth();
    return this.hasExtras() || this.values.some(hasSome);
  }

  /** Whether both have recorded the same contents, in the same order. */
  equals(other: unknown): boolean {
    if (!(other instanceof Baseline)) return false;
    if (Reflect.getPrototypeOf(this.object) !== Reflect.getPrototypeOf(other.object)) return false;
    const isEqual = (before: unknown, i: number) =>
      before instanceof Baseline
        ? before.equals(other.values[i])
        : Object.is(before, other.values[i]);
    const outline = ({ keys, values, content }: Baseline) => [keys, values.length, content];
    return isDeepStrictEqual(outline(this), outline(other)) && this.values.every(isEqual);
  }

  /** Whether `object` is this baseline's object, or was nested in it at any depth. */
  contains(object: object): boolean {
    const isWithin = (before: unknown) => before instanceof Baseline && before.contains(object);
    return this.object === object || this.values.some(isWithin);
  }

  isChangedAtAnyDepth(): boolean {
    if (this.isChanged() || this.hasExtras()) return true;
    for (const before of this.values) {
      if (typeof before !== 'object') continue;
      if (before instanceof Baseline && before.isChangedAtAnyDepth()) return true;
    }
    return false;
  }

  #read(key: Primitive): unknown {
    const { kind, object } = this;
    if (kind === 'map') return (object as Map<unknown, unknown>).get(key);
    return kind === 'set' ? null : (object as PropertyValues)[key as string];
  }

  #isSame(): boolean {
    const { kind, object, keys, values, content } = this;
    let i = 0;
    switch (kind) {
      case 'binary':
        return Buffer.compare(viewOf(object), content as Uint8Array) === 0;
      case 'wrapped':
        return this.#packed() === content;
      case 'array':
        if ((object as unknown[]).length !== values.length) return false;
        while (i < values.length && isSame(elementOf(object as unknown[], i), values[i])) i++;
        return i === values.length;
      case 'object':
        // V8 reads properties fastest in a for-in loop.
        for (const key in object) {
          if (key !== keys[i]) return false;
          const before = values[i++];
          if (before !== GETTER && !isSame((object as PropertyValues)[key], before)) return false;
        }
        return i === keys.length;
    }
    const isKept = (key: Primitive, at: number) =>
      Object.is(key, keys[at]) && (values[at] === GETTER || isSame(this.#read(key), values[at]));
    const now = this.keysNow();
    return now.length === keys.length && now.every(isKept);
  }

  #packed(): Packed {
    return withEncoder((encoder) => {
      encoder.start(this.#types, undefined, 0).intercept = skipLive;
      encoder.value(this.object);
      return encoder.out.toPacked();
    });
  }
}

export function elementOf(array: unknown[], index: number): unknown {
  const element = array[index];
  return element === undefined && !(index in array) ? HOLE : element;
}

/** Whether `now` is the same value, by identity, as the one that was recorded as `before`. */
export function isSame(now: unknown, before: unknown): boolean {
  if (typeof before === 'string') return now === before;
  return before instanceof Baseline ? before.object === now : Object.is(now, before);
}

/** Whether a cell of the store holds what was recorded, at every depth. The order of keys is ignored. */
export function isStoredAs(before: unknown, cell: Cell): boolean {
  if (before === GETTER) return cell !== HOLE;
  if (typeof before !== 'object' || before === null) return Object.is(before, cell);
  if (!(before instanceof Baseline)) return cell instanceof Node && isCopyOf(before, cell);
  const { kind, keys, values, content } = before;
  if (kind === 'wrapped') return cell instanceof Wrapped && pack(cell) === content;
  if (kind === 'binary') return cell instanceof Binary && cell.bytes.equals(content as Uint8Array);
  if (kind === 'array') {
    if (!(cell instanceof List) || cell.size !== values.length) return false;
    return values.every((value, i) => isStoredAs(value, cell.cellAt(cell.firstSlot + i)));
  }
  if (!(cell instanceof Table)) return false;
  const present = [...keys.keys()].filter((i) => values[i] !== HOLE);
  const isThere = (i: number) => isStoredAs(values[i], cellOf(cell, keys[i]));
  return present.length === cell.size && present.every(isThere);
}

/**
 * Whether a node is the copy of an object that has no baseline. A live value must have moved to the
 * node or have the same contents. A value that cannot change always matches.
 */
function isCopyOf(value: object, copy: Node): boolean {
  const node = handleOf(value)?.node;
  return !node || node === copy || haveSameContents(node, copy);
}

/** The cell under a key or index, or `HOLE`. */
export function cellOf(container: Table | List, key: unknown): Cell {
  const slot = container.slotOf(key);
  return slot < 0 ? HOLE : container.cellAt(slot);
}

/** Classifies an object as the encoder does. Undefined for one that can never change. */
function kindOf(object: object, types: TypeRegistry): BaselineKind | undefined {
  const prototype = Reflect.getPrototypeOf(object);
  if (prototype === Object.prototype || prototype === null) return 'object';
  if (prototype === Array.prototype) return 'array';
  const type = types.ofPrototype(prototype);
  if (type) return !type.encode ? 'instance' : type.isFrozen ? undefined : 'wrapped';
  const name = builtInNameOf(prototype);
  if (name === 'Map' || name === 'Set') return name === 'Map' ? 'map' : 'set';
  if (name === 'Array') return 'array';
  if (name && bytesOf(name, object)) return 'binary';
  if (kinds.isNativeError(object)) return 'instance';
  const isPlain = name === 'Object' || Reflect.getPrototypeOf(prototype) === null;
  return isPlain ? 'object' : 'wrapped';
}

function viewOf(binary: object): Uint8Array {
  if (!ArrayBuffer.isView(binary)) return new Uint8Array(binary as ArrayBuffer);
  return new Uint8Array(binary.buffer, binary.byteOffset, binary.byteLength);
}

/** Writes `nil` for a live value, whose changes are saved and so do not count as late edits. */
function skipLive(object: object, encoder: Encoder): boolean {
  if (!sourceOf(object)) return false;
  encoder.out.primitive(null);
  return true;
}
