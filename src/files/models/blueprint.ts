import type { Primitive } from '../../core/codec/format.js';
import { formatPath } from '../../core/codec/path.js';
import type { PlainObject } from '../../core/codec/plain-object.js';

/** The text from which fields were parsed. Fields that were assigned have none. */
export interface SourceText {
  /**
   * Whether the number or boolean at the path `keys` is written as `String(value)` would write it.
   * `1.1` is, and `1.10` is not.
   */
  isSpelledPlainly(keys: readonly Primitive[], value: unknown): boolean;
}

/**
 * The common interface of a user's class and a user's schema: it knows the fields of a model's
 * objects, and validates their values.
 */
export interface Blueprint {
  /** The prototype of the model's objects. */
  readonly prototype: object;
  /** An object with the class's defaults, from which the fields' types are taken. A schema has none. */
  readonly sample: PlainObject | undefined;
  /**
   * Returns the declared fields, validated and with defaults filled in. Throws a
   * {@link FieldMismatch} if they do not fit.
   */
  check(fields: PlainObject, sourceText?: SourceText): PlainObject;
  /**
   * The path of a nested field in `given` that the blueprint does not know, if there is one.
   * `value` is what `check(input)` returned.
   */
  ignored?(given: PlainObject, input: PlainObject, value: PlainObject): Primitive[] | undefined;
}

/** Says why fields do not fit a model. The caller adds the file's path and makes a `PerdureError`. */
export class FieldMismatch extends Error {}

/** Names the field at a path for a message, such as "the field tags[0]". */
export function theField([name, ...keys]: readonly Primitive[]): string {
  return name === undefined ? 'the object' : `the field ${formatPath(String(name), keys)}`;
}
