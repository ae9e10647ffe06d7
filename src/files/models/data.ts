// Converts a model's values to the plain data that a file can hold, and back.
import { isPrimitive } from '../../core/codec/format.js';
import { isPlainObject, type PlainObject } from '../../core/codec/plain-object.js';
import type { Type, TypeRegistry } from '../../core/codec/types.js';
import { IMMUTABLE } from '../../core/live/to-plain.js';
import { quote } from '../../errors.js';
import { fieldOf } from '../documents/values.js';
import { setField } from '../formats/plain-data.js';
import { parseDate } from '../formats/scalar-text.js';
import { FieldMismatch } from './blueprint.js';

/** The key that names a value's type where no default shows it: `{ $type: 'Date', value: ... }`. */
const TAG = '$type';

/** How values are turned into data for one model and format. */
export interface ToDataOptions {
  types: TypeRegistry;
  /** Whether all dates are written without a tag, because the schema knows which fields are dates. */
  knowsDates: boolean;
  /** Whether the format has dates of its own. */
  holdsDates: boolean;
}

export function typeOf(value: unknown, types: TypeRegistry): Type | undefined {
  return isPrimitive(value) ? undefined : types.ofPrototype(Reflect.getPrototypeOf(value));
}

/** A copy with `change` applied to each field. */
export function mapFields(object: object, change: (value: unknown, name: string) => unknown) {
  const result: PlainObject = {};
  for (const name of Object.keys(object)) {
    setField(result, name, change((object as PlainObject)[name], name));
  }
  return result;
}

/** The first element of a default list, set or map, as a sample of the type. Undefined if types are mixed. */
export function elementOf(sample: unknown): unknown {
  if (!Array.isArray(sample) && !(sample instanceof Set || sample instanceof Map)) return undefined;
  const [first, ...others] = sample.values() as Iterable<unknown>;
  const kindOf = (item: unknown) => Reflect.getPrototypeOf(Object(item) as object);
  return others.every((item) => kindOf(item) === kindOf(first)) ? first : undefined;
}

/** Converts a value to plain data. `sample` is its default, and a value of the same type needs no tag. */
export function toData(value: unknown, sample: unknown, writing: ToDataOptions): unknown {
  if (typeof value === 'bigint') return tagged(typeof sample === 'bigint', 'BigInt', String(value));
  if (isPrimitive(value)) return value;
  if (Array.isArray(value)) {
    const element = Array.isArray(sample) ? elementOf(sample) : undefined;
    return Array.from(value, (item) => toData(item, element, writing));
  }
  if (isPlainObject(value)) {
    const fields = fieldsToData(value, sample, writing);
    if (!Object.hasOwn(fields, TAG) || isPlainObject(fromData(fields, writing.types)))
      return fields;
    throw new FieldMismatch(
      `an object whose ${TAG} is ${quote(fields[TAG])} would be read back as one of that type. Rename the key`,
    );
  }
  if (value instanceof Set) {
    const element = sample instanceof Set ? elementOf(sample) : undefined;
    return tagged(sample instanceof Set, 'Set', toData([...value], [element], writing));
  }
  if (value instanceof Map) {
    const entries = [...(value as Map<unknown, unknown>)];
    const hasNames = entries.every(([key]) => typeof key === 'string' && !/^\d+$/.test(key));
    if (!(sample instanceof Map && hasNames)) {
      return tagged(false, 'Map', toData(entries, undefined, writing));
    }
    const element = elementOf(sample);
    const fields = Object.fromEntries(entries as [string, unknown][]);
    return mapFields(fields, (item) => toData(item, element, writing));
  }
  if (value instanceof Date && !Number.isNaN(value.getTime())) {
    if (writing.holdsDates) return new Date(value);
    return tagged(writing.knowsDates || sample instanceof Date, 'Date', value.toISOString());
  }
  const type = typeOf(value, writing.types);
  // Such a value is left for the format to write or refuse. An attachment is saved by the model's storage.
  if (!type || value instanceof Date || IMMUTABLE in Object(value)) return value;
  const isKnown = type === typeOf(sample, writing.types);
  const name = type.name.replace(/^\$/, '');
  if (!type.encode) {
    const fields = fieldsToData(value, isKnown ? sample : undefined, writing);
    return isKnown ? fields : { [TAG]: name, ...fields };
  }
  const { version } = type;
  const isBare = isKnown && version === undefined;
  const state = toData(type.encode(value), isBare && type.encode(sample as object), writing);
  return version === undefined
    ? tagged(isBare, name, state)
    : { [TAG]: name, version, value: state };
}

function tagged(isKnown: boolean, name: string, data: unknown): unknown {
  return isKnown ? data : { [TAG]: name, value: data };
}

/** A field that is undefined is left out. */
function fieldsToData(object: object, sample: unknown, writing: ToDataOptions): PlainObject {
  const result: PlainObject = {};
  for (const [name, value] of Object.entries(object)) {
    const inner = isPrimitive(sample) ? undefined : fieldOf(sample as PlainObject, name);
    if (value !== undefined) setField(result, name, toData(value, inner, writing));
  }
  return result;
}

/** A copy of data in which each object with the tag of a known type is converted to that type. */
export function fromData(data: unknown, types: TypeRegistry): unknown {
  if (Array.isArray(data)) return data.map((item) => fromData(item, types));
  if (!isPlainObject(data)) return data;
  const fields = mapFields(data, (item) => fromData(item, types));
  const { [TAG]: name, value, version } = fields;
  if (typeof name !== 'string') return fields;
  const type = types.named(name) ?? types.named(`$${name}`);
  if (type?.name === '$Date') return (typeof value === 'string' && parseDate(value)) || fields;
  if (type?.encode) return type.decode(value, typeof version === 'number' ? version : undefined);
  if (type) {
    delete fields[TAG];
    return Object.setPrototypeOf(fields, type.class.prototype);
  }
  if (name === 'BigInt' && typeof value === 'string') return BigInt(value);
  if (name === 'Set' && Array.isArray(value)) return new Set(value);
  return name === 'Map' && Array.isArray(value) ? new Map(value as [unknown, unknown][]) : fields;
}

/**
 * The date to offer a schema in place of a text that it refused. The schema has not said that it wants
 * a date, so digits alone, as in `20240610`, are not taken for one: they could be an id or an amount.
 */
export function dateForSchema(text: unknown): Date | undefined {
  return typeof text === 'string' && /\D/.test(text) ? parseDate(text) : undefined;
}
