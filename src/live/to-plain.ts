import { Refusal, withEncoder } from '../codec/encoder.js';
import { formatPath } from '../codec/path.js';
import { unpack } from '../codec/reader.js';
import { globalTypes } from '../codec/register.js';
import { Shapes } from '../codec/shapes.js';
import { PerdureError } from '../errors.js';
import { decode } from '../state/decode.js';
import { plain } from '../state/plain.js';
import { type Handle, handleOf } from './handle.js';

/**
 * A deep, ordinary copy of a collection, a live value, or any value with live values in it: a real
 * `Map`, `Set`, array or object. This is the way to give one to `postMessage` or `structuredClone`.
 */
export function toPlain<K, V>(value: ReadonlyMap<K, V>): Map<K, V>;
export function toPlain<K>(value: ReadonlySet<K>): Set<K>;
export function toPlain<T extends { readonly store: unknown } & unknown[]>(value: T): T[number][];
export function toPlain<T>(value: T): T;
export function toPlain(value: unknown): unknown {
  const handle = handleOf(value);
  if (handle) return plain(handle.read(), handle.host.types);
  return withEncoder((encoder) => {
    try {
      encoder.start(globalTypes, undefined, 0).value(value);
    } catch (error) {
      if (!(error instanceof Refusal)) throw error;
      throw new PerdureError(
        error.code,
        `Cannot copy ${formatPath('value', error.path)}: ${error.message}.`,
      );
    }
    const types = (encoder.sources?.[0].source as Handle | undefined)?.host.types ?? globalTypes;
    return plain(decode(unpack(encoder.out.toPacked()), new Shapes(), 0), types);
  });
}
