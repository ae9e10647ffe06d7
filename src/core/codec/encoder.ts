import { types as kinds } from 'node:util';
import { quote } from '../../errors.js';
import { bytesOf } from './binary.js';
import { builtInNameOf, builtInTypes } from './built-in-types.js';
import {
  isPrimitive,
  MAX_DEPTH,
  MAX_ELEMENTS,
  MAX_VALUE_BYTES,
  type Primitive,
  Tag,
} from './format.js';
import { originOf } from './origin.js';
import type { ShapeLookup } from './shapes.js';
import type { Type, TypeRegistry } from './types.js';
import { Writer } from './writer.js';

/** The key under which a live value exposes its {@link Encodable}. */
export const SOURCE = Symbol('perdure.source');

/**
 * An enumerable property that exposes a wrapped value's hidden state to deep comparisons. A spread
 * (`{ ...value }`) copies this property too, so the encoder must ignore it.
 */
export const STATE = Symbol('perdure.state');

/** The object behind a live value. It can encode the value without going through proxies. */
export interface Encodable {
  readonly live: unknown;
  writeTo(encoder: Encoder, isElement: boolean): void;
  /** An ordinary value for `console.log` to show, with at most `limit` children filled in. */
  preview(limit: number): unknown;
  /** A deep, ordinary copy. */
  copy(): unknown;
}

/**
 * The {@link Encodable} behind a live value. Undefined for anything else, including an object that
 * inherits from or wraps a live value.
 */
export function sourceOf(value: unknown): Encodable | undefined {
  if (typeof value !== 'object' || value === null) return undefined;
  const source = (value as { [SOURCE]?: Encodable })[SOURCE];
  return source?.live === value ? source : undefined;
}

/**
 * Thrown when a value cannot be stored. The caller knows the destination, and turns this into the
 * error that the user sees.
 */
export class Refusal extends Error {
  readonly code: 'PERDURE_UNSUPPORTED' | 'PERDURE_LIMIT';
  /** The path from the top of the value down to the part that cannot be stored. */
  readonly path: Primitive[];

  constructor(code: Refusal['code'], path: Primitive[], reason: string) {
    super(reason);
    this.code = code;
    this.path = path;
  }
}

export const CYCLE = 'it contains itself. Store an id in place of the reference back';
export const TOO_MANY =
  'a container holds at most 16 million entries or elements. Spread them over several';
export const TOO_BIG =
  'a value takes at most 256 MiB. Split it into several entries, or keep it in a file';

/** The reason to refuse a key of a Map or a member of a Set. */
export function badKey(key: unknown): string {
  return `${quote(key)} cannot be a key or a member of a set, because the identity of an object, function or symbol ends with its process. Use a string or a number, such as an id`;
}

/** Validates a value and writes it as MessagePack, in one pass. After a `Refusal`, call `start` again. */
export class Encoder {
  readonly out = new Writer();
  types: TypeRegistry = builtInTypes;
  shapeOf: ShapeLookup | undefined;
  /** An object's ordinal is its number in the order of encoding, from 0. This is the next one. */
  ordinal = 0;
  /** For each object that is an array element: its ordinal, then its origin. */
  origins: number[] | undefined;
  /** The live values that were met, in order. */
  sources: { ordinal: number; source: Encodable }[] | undefined;
  /**
   * A hook that is called before each object is encoded. It returns true if it has written
   * something in the object's place.
   */
  intercept: ((object: object, encoder: Encoder) => boolean) | undefined;
  maxBytes = MAX_VALUE_BYTES;
  /** Above zero inside a wrapped value's state, whose parts have no identity of their own. */
  #opaque = 0;
  #baseDepth = 0;
  readonly #ancestors: object[] = [];
  readonly #keys: Primitive[] = [];

  /** Resets the encoder for a value that will be nested `depth` containers deep. */
  start(types: TypeRegistry, shapeOf: ShapeLookup | undefined, depth: number): this {
    this.out.reset();
    this.types = types;
    this.shapeOf = shapeOf;
    this.origins = this.sources = this.intercept = undefined;
    this.ordinal = this.#opaque = 0;
    this.maxBytes = MAX_VALUE_BYTES;
    this.#baseDepth = depth;
    if (this.#ancestors.length > 0) this.#ancestors.length = 0;
    return this;
  }

  value(value: unknown, isElement = false): void {
    if (typeof value === 'string') this.#fit(value.length);
    if (isPrimitive(value)) this.out.primitive(value);
    else if (typeof value === 'object') this.#object(value, isElement);
    else
      this.refuse(`it is a ${typeof value}. Store data instead, such as its name or a description`);
    this.#fit(0);
  }

  refuse(reason: string, code: Refusal['code'] = 'PERDURE_UNSUPPORTED'): never {
    throw new Refusal(code, this.#keys.slice(0, this.#ancestors.length), reason);
  }

  /**
   * Gives the next ordinal to the object about to be written, and records the object's origin
   * unless it is 0.
   */
  count(origin: number): void {
    if (this.#opaque > 0) return;
    if (origin !== 0) (this.origins ??= []).push(this.ordinal, origin);
    this.ordinal++;
  }

  /** Enters a container of `size` children. Call `at` before each child, and `leave` after the last. */
  enter(container: object, size: number): void {
    if (size > MAX_ELEMENTS) this.refuse(TOO_MANY, 'PERDURE_LIMIT');
    if (this.#ancestors.includes(container)) this.refuse(CYCLE);
    if (this.#baseDepth + this.#ancestors.length >= MAX_DEPTH) {
      this.refuse(
        'values nest at most 256 deep. Flatten it, linking its parts by ids',
        'PERDURE_LIMIT',
      );
    }
    this.#ancestors.push(container);
  }

  at(key: Primitive): void {
    this.#keys[this.#ancestors.length - 1] = key;
  }

  leave(): void {
    this.#ancestors.pop();
  }

  /** Starts an object. Returns whether the caller must write each key before its value. */
  beginObject(keys: readonly string[], isBare: boolean): boolean {
    const shape = isBare || keys.length === 0 ? undefined : this.shapeOf?.(keys);
    if (shape !== undefined) this.out.tagged(shape, keys.length);
    else this.out.tagged(isBare ? Tag.bareObject : Tag.object, 2 * keys.length);
    return shape === undefined;
  }

  /** Starts an instance of a registered class. The caller then writes its fields as an object. */
  beginInstance(name: string, version: number | undefined, hidden: readonly string[]): void {
    this.#beginTyped(Tag.instance, 4, name, version);
    this.out.array(hidden.length);
    for (const key of hidden) this.out.string(key);
  }

  /** Writes a wrapped value. Its state counts as one level of nesting, and its parts get no ordinals. */
  wrapped(owner: object, name: string, version: number | undefined, writeState: () => void): void {
    this.enter(owner, 1);
    this.at('encode()');
    this.#beginTyped(Tag.wrapped, 3, name, version);
    this.#opaque++;
    writeState();
    this.#opaque--;
    this.leave();
  }

  binary(className: string, bytes: Uint8Array): void {
    this.#fit(bytes.length);
    if (className !== 'Buffer') {
      this.out.tagged(Tag.binary, 2);
      this.out.string(className);
    }
    this.out.binary(bytes);
  }

  /** Notes that the object about to be written is a copy of a live value. */
  noteSource(source: Encodable): void {
    if (this.#opaque === 0) (this.sources ??= []).push({ ordinal: this.ordinal, source });
  }

  #beginTyped(tag: number, length: number, name: string, version: number | undefined): void {
    this.out.tagged(tag, length);
    this.out.string(name);
    this.out.primitive(version ?? null);
  }

  #fit(moreBytes: number): void {
    if (this.out.length + moreBytes > this.maxBytes) this.refuse(TOO_BIG, 'PERDURE_LIMIT');
  }

  #object(value: object, isElement: boolean): void {
    if (this.intercept?.(value, this)) return;
    const source = sourceOf(value);
    if (source) return source.writeTo(this, isElement);
    this.count(isElement && this.#opaque === 0 ? originOf(value) : 0);
    const prototype = Reflect.getPrototypeOf(value);
    if (prototype === Object.prototype || prototype === null) return this.#plain(value, !prototype);
    const type = this.types.ofPrototype(prototype);
    if (type) return this.#typed(value, type);
    const name = builtInNameOf(prototype) ?? standInNameOf(value);
    if (name === 'Object') return this.#plain(value, false);
    if (name === 'Array' && Array.isArray(value)) return this.#array(value);
    if (name === 'Map' || name === 'Set') return this.#keyed(value as Map<unknown, unknown>, name);
    const builtIn = name && builtInTypes.named(`$${name}`);
    if (builtIn) return this.#typed(value, builtIn);
    const bytes = name && bytesOf(name, value);
    if (bytes) return this.binary(name, bytes);
    if (isEmptyAndBare(prototype)) return this.#plain(value, false);
    if (name === 'Promise') this.refuse('it is a promise. Await it, and store the result');
    const className = (prototype.constructor as { name?: string } | undefined)?.name;
    if (!className || className === 'Object')
      this.refuse(
        'its prototype does not belong to a named class. Store { ...value }, or [...value] for an iterator',
      );
    this.refuse(
      `it is an instance of the unregistered class ${className}. Call registerType({ name: '${className}', class: ${className} }), or store plain data`,
    );
  }

  #plain(value: object, isBare: boolean): void {
    this.#fields(value, Object.getOwnPropertyNames(value), isBare, false);
  }

  #fields(value: object, keys: string[], isBare: boolean, mayBeHidden: boolean): void {
    this.#refuseSymbols(value);
    this.enter(value, keys.length);
    const withKeys = this.beginObject(keys, isBare);
    let done = 0;
    // V8 reads properties fastest in `for...in`, which also proves that a key is enumerable. The
    // second loop handles the keys that this one does not reach.
    for (const key in value) {
      if (key !== keys[done]) break;
      this.#field(keys[done++], value[key as keyof object], withKeys);
    }
    for (; done < keys.length; done++) {
      if (!mayBeHidden) this.#refuseIfHidden(value, keys[done]);
      this.#field(keys[done], value[keys[done] as keyof object], withKeys);
    }
    this.leave();
  }

  #refuseIfHidden(value: object, key: string): void {
    // A getter may have deleted it.
    if (!Object.hasOwn(value, key) || !isHidden(value, key)) return;
    this.leave();
    this.refuse(`its property ${quote(key)} is not enumerable. Store { ...value } to leave it out`);
  }

  #field(key: string, value: unknown, withKey: boolean): void {
    // A fast path for short primitives. It can skip the size check, since a shape has few keys.
    if (!withKey && typeof value === 'string' && value.length < 32) return this.out.string(value);
    if (!withKey && (typeof value === 'boolean' || typeof value === 'number'))
      return this.out.primitive(value);
    this.at(key);
    if (withKey) this.value(key);
    this.value(value);
  }

  #array(array: unknown[]): void {
    const { length } = array;
    this.enter(array, length);
    this.out.tagged(Tag.array, length);
    let present = 0;
    for (let index = 0; index < length; index++) {
      const element = array[index];
      if (element === undefined && !(index in array)) this.out.array(0);
      else {
        this.at(index);
        this.value(element, true);
        present++;
      }
    }
    this.leave();
    this.#refuseExtras(array, present);
  }

  #keyed(entries: Map<unknown, unknown> | Set<unknown>, name: 'Map' | 'Set'): void {
    this.#refuseExtras(entries, 0);
    // Getters may change the container while it is walked, but the count is written first.
    const keys = [...entries.keys()];
    const odd = keys.findIndex((key) => !isPrimitive(key));
    if (odd >= 0) this.refuse(badKey(keys[odd]));
    this.enter(entries, keys.length);
    this.out.tagged(
      name === 'Map' ? Tag.map : Tag.set,
      name === 'Map' ? 2 * keys.length : keys.length,
    );
    for (const key of keys as Primitive[]) {
      this.at(key);
      this.value(key);
      if ('get' in entries) this.value(entries.get(key));
    }
    this.leave();
  }

  #typed(value: object, type: Type): void {
    if (type.encode) {
      if (type.name.startsWith('$') && !type.isFrozen) this.#refuseExtras(value, 0);
      return this.wrapped(value, type.name, type.version, () => this.value(type.encode(value)));
    }
    const keys = fieldNamesOf(value);
    this.beginInstance(
      type.name,
      type.version,
      keys.filter((key) => isHidden(value, key)),
    );
    this.#fields(value, keys, false, true);
  }

  /** Refuses enumerable properties after the first `expected`, which are an array's indexes. */
  #refuseExtras(value: object, expected: number): void {
    const extra = Object.keys(value).at(expected);
    if (extra !== undefined) {
      this.refuse(
        `it has the extra property ${quote(extra)}, which would be lost. Keep both in an object, or store a copy without it`,
      );
    }
    this.#refuseSymbols(value);
  }

  #refuseSymbols(value: object): void {
    for (const symbol of Object.getOwnPropertySymbols(value)) {
      if (symbol !== STATE && Object.prototype.propertyIsEnumerable.call(value, symbol)) {
        this.refuse(
          `it has the key ${quote(symbol)}, and symbols cannot be stored. Use a string key`,
        );
      }
    }
  }
}

function isHidden(object: object, key: string): boolean {
  return !Object.prototype.propertyIsEnumerable.call(object, key);
}

/** The fields that are stored for an instance. */
export function fieldNamesOf(instance: object): string[] {
  // Node gives its own errors a hidden `toString`, which is behaviour and not state.
  return Object.getOwnPropertyNames(instance).filter(
    (key) => !(key === 'toString' && isHidden(instance, key) && kinds.isNativeError(instance)),
  );
}

/**
 * Whether a prototype is empty and has no prototype itself. Parsers of query strings and headers
 * use such a prototype, because it is faster than `null`.
 */
function isEmptyAndBare(prototype: object): boolean {
  return Reflect.getPrototypeOf(prototype) === null && Reflect.ownKeys(prototype).length === 0;
}

/**
 * The built-in class that an error or date claims as its `constructor`. Node's own errors and the
 * dates of fake timers are instances of subclasses, but claim the built-in class in this way.
 */
function standInNameOf(value: object): string | undefined {
  if (!kinds.isNativeError(value) && !kinds.isDate(value)) return undefined;
  return builtInNameOf(value.constructor.prototype as object);
}

const idle: Encoder[] = [];

/**
 * Calls `use` with an encoder from a pool. One encoder is not enough, because a getter or a type's
 * `encode` may store a value while another is being written.
 */
export function withEncoder<T>(use: (encoder: Encoder) => T): T {
  const encoder = takeEncoder();
  try {
    return use(encoder);
  } finally {
    returnEncoder(encoder);
  }
}

/**
 * Takes an encoder from the pool. Every write uses this with `returnEncoder`, because the closure
 * that `withEncoder` needs costs too much there.
 */
export function takeEncoder(): Encoder {
  return idle.pop() ?? new Encoder();
}

export function returnEncoder(encoder: Encoder): void {
  encoder.out.reset();
  encoder.intercept = undefined;
  idle.push(encoder);
}
