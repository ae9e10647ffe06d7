import { builtInNameOf } from '../../core/codec/built-in-types.js';
import { CYCLE, sourceOf, STATE } from '../../core/codec/encoder.js';
import { MAX_DEPTH, type Primitive } from '../../core/codec/format.js';
import { formatPath } from '../../core/codec/path.js';
import { isPlainObject, type PlainObject } from '../../core/codec/plain-object.js';
import { toPlain } from '../../core/live/to-plain.js';
import { PerdureError, quote } from '../../errors.js';

/** Whether a format can hold a leaf: a value that is neither an array nor a plain object. */
export type CanHold = (leaf: unknown) => boolean;

/** Sets an own property, even if its name is `__proto__`. */
export function setField(object: object, key: string, value: unknown): void {
  if (key !== '__proto__') (object as PlainObject)[key] = value;
  else {
    const property = { value, enumerable: true, writable: true, configurable: true };
    Object.defineProperty(object, key, property);
  }
}

/** Copies a live value or a collection to an ordinary value. Returns any other value as it is. */
export function plainIfLive(value: unknown): unknown {
  return sourceOf(value) ? toPlain(value) : value;
}

/** The error for a part of a value that a file cannot hold. */
export function cannotHold(path: string, keys: readonly Primitive[], reason: string): PerdureError {
  return new PerdureError(
    'PERDURE_UNSUPPORTED',
    `Cannot write ${formatPath('value', keys)} to ${path}: ${reason}.`,
  );
}

/** Names a value for a message. */
export function nameOf(value: unknown): string {
  if (typeof value !== 'object' || value === null) return quote(value);
  if (Array.isArray(value)) return 'an array';
  return isPlainObject(value) ? 'an object' : `an instance of ${value.constructor?.name}`;
}

/** A deep copy of arrays, plain objects and the leaves that `holds` accepts. Throws for anything else. */
export function plainData(root: unknown, path: string, format: string, holds: CanHold): unknown {
  const keys: Primitive[] = [];
  const ancestors: unknown[] = [];
  const refuse = (what: string): never => {
    const cure = 'Convert it, or use .msgpack, which holds any value that a collection can';
    throw cannotHold(path, keys, `${format} cannot hold ${what}. ${cure}`);
  };
  const child = (key: Primitive, value: unknown) => {
    keys.push(key);
    const result = copy(value);
    keys.pop();
    return result;
  };
  const copyFields = (value: PlainObject) => {
    const result = {};
    for (const key of Object.keys(value)) {
      if (!holds(key)) refuse(`the key ${quote(key)}`);
      setField(result, key, child(key, value[key]));
    }
    return result;
  };
  const copy = (given: unknown): unknown => {
    const value = plainIfLive(given);
    const isArray = Array.isArray(value) && builtInNameOf(Reflect.getPrototypeOf(value) ?? {});
    if (!isArray && !isPlainObject(value)) return holds(value) ? value : refuse(nameOf(value));
    if (ancestors.includes(value)) throw cannotHold(path, keys, CYCLE);
    if (ancestors.push(value) > MAX_DEPTH) throw tooDeep(`Cannot write ${path}`);
    const symbols = Object.getOwnPropertySymbols(value).filter((symbol) => symbol !== STATE);
    if (symbols.some((key) => Object.prototype.propertyIsEnumerable.call(value, key))) {
      refuse('a symbol as a key');
    }
    const result = Array.isArray(value)
      ? Array.from(value, (element, index) => child(index, element))
      : copyFields(value);
    if (Array.isArray(value) && Object.keys(value).length !== value.length) {
      refuse('an array with holes or named properties');
    }
    ancestors.pop();
    return result;
  };
  return copy(root);
}

/** Throws unless parsed data nests within the limit. */
export function checkDepth(value: unknown, where: string, depth = 0): void {
  if (typeof value !== 'object' || value === null) return;
  if (depth >= MAX_DEPTH) throw tooDeep(where);
  for (const child of Array.isArray(value) ? value : Object.values(value))
    checkDepth(child, where, depth + 1);
}

/** The error for nesting past the limit. `where` starts the message. */
export function tooDeep(where: string): PerdureError {
  return new PerdureError(
    'PERDURE_LIMIT',
    `${where}: values nest at most ${MAX_DEPTH} deep. Flatten them.`,
  );
}
