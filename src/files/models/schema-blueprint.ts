import type { StandardSchemaV1 } from '@standard-schema/spec';
import type { Primitive } from '../../core/codec/format.js';
import { isPlainObject, type PlainObject } from '../../core/codec/plain-object.js';
import { fieldOf, isSame } from '../documents/values.js';
import { nameOf, setField } from '../formats/plain-data.js';
import { type Blueprint, FieldMismatch, theField } from './blueprint.js';
import { dateForSchema } from './data.js';

const MOST_ISSUES_REPORTED = 5;

/** The blueprint for a Standard Schema, such as one from zod or valibot. */
export class SchemaBlueprint implements Blueprint {
  readonly prototype = Object.prototype;
  readonly sample = undefined;
  readonly #schema: StandardSchemaV1;
  readonly #keyFields: readonly string[];

  constructor(schema: StandardSchemaV1, keyFields: readonly string[]) {
    this.#schema = schema;
    this.#keyFields = keyFields;
  }

  /**
   * A file holds a date as text, and a path holds a number as text. If the schema refuses such a
   * text, validation is tried again with the date or number in its place.
   */
  check(fields: PlainObject): PlainObject {
    let result = this.#validate(fields);
    if (result.issues) {
      const offered = result.issues
        .map(keysOf)
        .reduce(
          (value: unknown, keys) => changedAt(value, keys, (old) => this.#revived(old, keys)),
          fields,
        );
      const second = offered === fields ? result : this.#validate(offered);
      if (!second.issues) result = second;
      else
        throw mismatchFrom(
          second.issues.length < result.issues.length ? second.issues : result.issues,
        );
    }
    if (isPlainObject(result.value)) return { ...result.value };
    throw new FieldMismatch(
      `the schema must give a plain object, and gave ${nameOf(result.value)}`,
    );
  }

  /**
   * A field that is missing from the output was either ignored or renamed by the schema. To tell which,
   * this replaces the field's value with a symbol and validates again. The output stays the same only
   * if the field is ignored.
   */
  ignored(given: PlainObject, input: PlainObject, value: PlainObject): Primitive[] | undefined {
    return missingFrom(value, given).find((keys) => {
      try {
        const checked = this.check(changedAt(input, keys, () => Symbol()) as PlainObject);
        return isSame(fieldOf(checked, String(keys[0])), value[String(keys[0])]);
      } catch {
        return false;
      }
    });
  }

  #validate(value: unknown): StandardSchemaV1.Result<unknown> {
    const result = this.#schema['~standard'].validate(value);
    if (!('then' in result)) return result;
    result.catch(() => {});
    throw new FieldMismatch(
      'the schema is asynchronous, and an assignment cannot wait. Use a synchronous one',
    );
  }

  /** The date, or for a key field the number or boolean, that a text spells. Otherwise `value` itself. */
  #revived(value: unknown, keys: Primitive[]): unknown {
    const isInPath = keys.length === 1 && this.#keyFields.includes(String(keys[0]));
    if (isInPath && String(Number(value)) === value) return Number(value);
    if (isInPath && (value === 'true' || value === 'false')) return value === 'true';
    return dateForSchema(value) ?? value;
  }
}

/** Applies `change` to what is at the path `keys`. Returns a copy, or `value` if nothing changed. */
function changedAt(value: unknown, keys: Primitive[], change: (old: unknown) => unknown): unknown {
  if (keys.length === 0) return change(value);
  if (!Array.isArray(value) && !isPlainObject(value)) return value;
  const name = String(keys[0]);
  const old = (value as PlainObject)[name];
  const inner = changedAt(old, keys.slice(1), change);
  if (Object.is(inner, old)) return value;
  const copy = Array.isArray(value) ? [...(value as unknown[])] : { ...value };
  setField(copy, name, inner);
  return copy;
}

/** The path of each field that `given` has and `kept` lacks, at any depth. */
function missingFrom(kept: unknown, given: unknown): Primitive[][] {
  const isList = Array.isArray(given) && Array.isArray(kept) && given.length === kept.length;
  if (!isList && !(isPlainObject(given) && isPlainObject(kept))) return [];
  return Object.entries(given as PlainObject).flatMap(([name, part]) => {
    if (part !== undefined && !Object.hasOwn(kept as PlainObject, name)) return [[name]];
    const inner = missingFrom((kept as PlainObject)[name], part);
    return inner.map((keys) => [isList ? Number(name) : name, ...keys]);
  });
}

function keysOf({ path = [] }: StandardSchemaV1.Issue): Primitive[] {
  const keys = path.map((step) => (typeof step === 'object' ? step.key : step));
  return keys.map((key) => (typeof key === 'number' ? key : String(key)));
}

function mismatchFrom(issues: readonly StandardSchemaV1.Issue[]): FieldMismatch {
  const reported = issues
    .slice(0, MOST_ISSUES_REPORTED)
    .map((issue) => `${theField(keysOf(issue))} fails its schema (${issue.message})`);
  return new FieldMismatch(reported.join('; '));
}
