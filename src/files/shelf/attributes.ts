// Attributes: what a shelf's layout declares about the metadata, and the checks against that.
import { types } from 'node:util';
import { isPlainObject, type PlainObject } from '../../core/codec/plain-object.js';
import { invalid, quote } from '../../errors.js';
import { fieldOf, isSame } from '../documents/values.js';
import { setField } from '../formats/plain-data.js';
import {
  isDateText,
  parseBoolean,
  parseInteger,
  parseRoundedNumber,
} from '../formats/scalar-text.js';

export const ATTRIBUTE_TYPES = ['string', 'number', 'boolean', 'date', 'array', 'object'] as const;

/** A value that can be listed as allowed, or asked for in a condition. */
export type Choice = string | number | boolean;

/** What a layout expects of one name in the metadata. */
export interface Attribute {
  /**
   * The type that the value must have.
   * A `'date'` is ISO 8601 text, also in the compact forms `20240610` and `20240610_1200`.
   * A `Date` is stored as such text.
   */
  type?: (typeof ATTRIBUTE_TYPES)[number];
  /** Whether every entry must have a value. `null` and `''` count as missing. */
  required?: boolean;
  /**
   * Makes it required only where all these conditions hold, as in `{ method: 'ERT' }`. A list means
   * any of its values.
   */
  requiredWhen?: Record<string, Choice | readonly Choice[]>;
  /** The only values that are allowed. */
  values?: readonly Choice[];
  /** Shown when `perdure shelf add` asks for it. */
  description?: string;
}

export type Attributes = Record<string, Attribute>;

/** Whether a value is a valid `Date` or spells one. YAML and JSON may hold `20240610` as a number. */
export function isDate(value: unknown): boolean {
  if (value instanceof Date) return !Number.isNaN(value.getTime());
  return (typeof value === 'string' || typeof value === 'number') && isDateText(String(value));
}

/**
 * A valid `Date` as ISO 8601 text. Midnight in UTC, which `new Date('2024-06-10')` gives,
 * becomes the day alone.
 */
export function dateText(value: unknown): string | undefined {
  return types.isDate(value) ? value.toJSON()?.replace('T00:00:00.000Z', '') : undefined;
}

const TYPES: Record<NonNullable<Attribute['type']>, [(value: unknown) => boolean, string]> = {
  string: [(value) => typeof value === 'string', 'text'],
  number: [(value) => Number.isFinite(value) || typeof value === 'bigint', 'a number'],
  boolean: [(value) => typeof value === 'boolean', 'true or false'],
  date: [isDate, 'a date such as 2024-06-10 or 20240610_1200'],
  array: [Array.isArray, 'a list'],
  object: [isPlainObject, 'an object'],
};

/** The value under a name, which may be dotted: `general.label` is the `label` in `general`. */
export function valueAt(fields: PlainObject, name: string): unknown {
  if (Object.hasOwn(fields, name)) return fields[name];
  for (let dot = name.indexOf('.'); dot >= 0; dot = name.indexOf('.', dot + 1)) {
    const section = fieldOf(fields, name.slice(0, dot));
    const value = isPlainObject(section) ? valueAt(section, name.slice(dot + 1)) : undefined;
    if (value !== undefined) return value;
  }
  return undefined;
}

/** A copy with a value under a name, which may be dotted. */
export function withValue(fields: PlainObject, name: string, value: unknown): PlainObject {
  const copy = { ...fields };
  // A section's own name may have a dot.
  const dots = [...name.matchAll(/\./g)].map(({ index }) => index);
  const dot = dots.find((at) => Object.hasOwn(fields, name.slice(0, at))) ?? name.indexOf('.');
  if (dot <= 0 || Object.hasOwn(fields, name)) return (setField(copy, name, value), copy);
  const [first, rest] = [name.slice(0, dot), name.slice(dot + 1)];
  const section = fieldOf(fields, first) ?? {};
  if (!isPlainObject(section)) {
    throw invalid(
      `Cannot set ${quote(name)}: ${quote(first)} is ${quote(section)}, not a section.`,
    );
  }
  setField(copy, first, withValue(section, rest, value));
  return copy;
}

/** Calls `visit` with the dotted name of each value that is not itself a section. */
export function forEachLeaf(
  fields: PlainObject,
  visit: (name: string, value: unknown) => void,
  prefix = '',
): void {
  for (const name of Object.keys(fields)) {
    const value = fields[name];
    if (isPlainObject(value)) forEachLeaf(value, visit, `${prefix}${name}.`);
    else visit(prefix + name, value);
  }
}

/**
 * The value that a text stands for, given the attribute's type or values. Text that
 * does not fit stays text.
 */
export function fromText(text: string, { type, values }: Attribute): unknown {
  const choice = values?.find((each) => String(each) === text);
  if (choice !== undefined) return choice;
  if (type === 'boolean') return parseBoolean(text) ?? text;
  const number = type === 'number' ? parseRoundedNumber(text) : undefined;
  if (number === undefined) return text;
  return Number.isSafeInteger(number) ? number : (parseInteger(text) ?? number);
}

export function isMissing(value: unknown): boolean {
  return value === undefined || value === null || value === '';
}

/** Whether an entry with these fields and this metadata must have the attribute. */
export function isRequired(attribute: Attribute, fields: PlainObject, meta: PlainObject): boolean {
  const { required, requiredWhen } = attribute;
  if (required || !requiredWhen) return required === true;
  return Object.entries(requiredWhen).every(([name, wanted]) => {
    const found = fieldOf(fields, name) ?? valueAt(meta, name);
    return [wanted].flat().some((each) => each === found || String(each) === found);
  });
}

/** Why a value does not satisfy its attribute. Undefined if it does. */
export function faultOf(name: string, attribute: Attribute, value: unknown): string | undefined {
  const { type, values } = attribute;
  const must = (wanted: string) => `${name} must be ${wanted}, not ${quote(value)}`;
  if (type && !TYPES[type][0](value)) return must(TYPES[type][1]);
  const given: unknown[] = type === 'array' && Array.isArray(value) ? value : [value];
  if (!values || given.every((one) => values.some((each) => isSame(each, one)))) return undefined;
  return must(values.map(quote).join(' or '));
}

/** A message for each attribute that is missing from an entry's metadata, or has a wrong value. */
export function faultsOf(attributes: Attributes, fields: PlainObject, meta: PlainObject): string[] {
  return Object.entries(attributes).flatMap(([name, attribute]) => {
    const field = fieldOf(fields, name);
    const value = typeof field === 'string' ? fromText(field, attribute) : valueAt(meta, name);
    if (!isMissing(value)) return faultOf(name, attribute, value) ?? [];
    if (!isRequired(attribute, fields, meta)) return [];
    const conditions = Object.entries(attribute.required ? {} : (attribute.requiredWhen ?? {}));
    const reasons = conditions.map(
      ([other, wanted]) => `${other} is ${[wanted].flat().map(quote).join(' or ')}`,
    );
    return `${name} is missing${reasons.length > 0 ? `, and is required when ${reasons.join(' and ')}` : ''}`;
  });
}
