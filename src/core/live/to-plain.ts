import { PerdureError } from '../../errors.js';
import { type Encodable, type Encoder, Refusal, sourceOf, withEncoder } from '../codec/encoder.js';
import { formatPath } from '../codec/path.js';
import { unpack } from '../codec/reader.js';
import { globalTypes } from '../codec/register.js';
import { Shapes } from '../codec/shapes.js';
import { TypeRegistry } from '../codec/types.js';
import { decode } from '../state/decode.js';
import { plain } from '../state/plain.js';

/**
 * Marks an object that never changes, so that a deep copy can use the same object.
 * @internal
 */
export const IMMUTABLE = Symbol('perdure.immutable');

/** Stands in for a part that is not copied by encoding it. Its state is the part's index in a list. */
class Placeholder {}
const PLACEHOLDER = '$Placeholder';

/**
 * Makes a deep, ordinary copy of a collection, a live value, or any value with live values in it. The
 * result is a real `Map`, `Set`, array or object, and changes to it are not saved. Use it before
 * passing a value to `postMessage` or `structuredClone`.
 */
export function toPlain<K, V>(value: ReadonlyMap<K, V>): Map<K, V>;
export function toPlain<K>(value: ReadonlySet<K>): Set<K>;
export function toPlain<T extends { readonly store: unknown } & unknown[]>(value: T): T[number][];
export function toPlain<T>(value: T): T;
export function toPlain(value: unknown): unknown {
  const source = sourceOf(value);
  return source ? source.copy() : deepCopy(value, globalTypes);
}

/**
 * Copies a value that is not live itself. A live value inside it is copied with the types of its own
 * store, unless `replace` returns something to use in its place.
 * @internal
 */
export function deepCopy(
  value: unknown,
  types: TypeRegistry,
  replace?: (source: Encodable) => unknown,
): unknown {
  const parts: unknown[] = [];
  const withParts = new TypeRegistry(types);
  withParts.add({
    name: PLACEHOLDER,
    class: Placeholder,
    encode: () => undefined,
    decode: (index) => parts[index as number] as object,
    mutators: [],
  });
  const setAside = (object: object, encoder: Encoder) => {
    const source = sourceOf(object);
    if (!source && !(IMMUTABLE in object)) return false;
    const index = parts.push(source ? (replace?.(source) ?? source.copy()) : object) - 1;
    encoder.wrapped(object, PLACEHOLDER, undefined, () => encoder.value(index));
    return true;
  };
  return withEncoder((encoder) => {
    try {
      encoder.start(types, undefined, 0).intercept = setAside;
      encoder.value(value);
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      throw new PerdureError(
        error.code,
        `Cannot copy ${formatPath('value', error.path)}: ${error.message}.`,
      );
    }
    return plain(decode(unpack(encoder.out.toPacked()), new Shapes(), 0), withParts);
  });
}
