import type { Primitive } from '../../core/codec/format.js';
import { formatPath } from '../../core/codec/path.js';
import type { Fields } from '../../core/codec/plain-object.js';

/** Where fields came from, if they were read and not assigned. */
export interface Origin {
  /** Whether the number or boolean at the end of `keys` is spelt as JavaScript would spell it. */
  isSpelledPlainly(keys: readonly Primitive[], value: unknown): boolean;
}

/** What a class or a schema says about the objects of a model. */
export interface Blueprint {
  /** What the objects inherit from. */
  readonly prototype: object;
  /** Defaults that show the types of the fields. A schema has none. */
  readonly sample: Fields | undefined;
  /** The known fields, checked and with the defaults filled in. Throws a {@link FieldMismatch}. */
  check(fields: Fields, origin?: Origin): Fields;
  /** The keys of a nested field in `given` that `check`, which made `value` of `input`, ignored. */
  ignored?(given: Fields, input: Fields, value: Fields): Primitive[] | undefined;
}

/** Why fields do not fit a model. The caller knows the file, and makes the error. */
export class FieldMismatch extends Error {}

/** Starts a sentence about the field at the end of some keys. */
export function theField([name, ...keys]: readonly Primitive[]): string {
  return name === undefined ? 'the object' : `the field ${formatPath(String(name), keys)}`;
}
