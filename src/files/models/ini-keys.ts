// INI keys are case-insensitive: Python writes `unitPrice` as `unitprice`, and refuses a file that has both.
import { isPrimitive } from '../../core/codec/format.js';
import { isPlainObject, type PlainObject } from '../../core/codec/plain-object.js';
import { fieldOf } from '../documents/values.js';
import { setField } from '../formats/plain-data.js';
import { type Blueprint, FieldMismatch, theField } from './blueprint.js';

/**
 * The key of `other` that differs from `name` only by case. Undefined if `other` has `name` itself,
 * or if either object has several such keys.
 */
function keyInOtherCase(other: PlainObject, name: string, data: PlainObject): string | undefined {
  if (Object.hasOwn(other, name)) return undefined;
  const isTwin = (key: string) => key.toLowerCase() === name.toLowerCase();
  if (Object.keys(data).filter(isTwin).length > 1) return undefined;
  const twins = Object.keys(other).filter(isTwin);
  return twins.length === 1 ? twins[0] : undefined;
}

/**
 * A copy of `data` whose keys have the case that they have in `other`. Only keys that are fields of
 * `sample` are changed.
 */
export function inCaseOf(other: PlainObject, data: PlainObject, sample: PlainObject): PlainObject {
  const result: PlainObject = {};
  for (const [name, value] of Object.entries(data)) {
    const twin = keyInOtherCase(other, name, data) ?? name;
    const field = [name, twin].find((each) => Object.hasOwn(sample, each));
    const key = field === undefined ? name : twin;
    const [section, fields] = [fieldOf(other, key), fieldOf(sample, field ?? name)];
    const isSection = isPlainObject(value) && !isPrimitive(section) && !isPrimitive(fields);
    setField(
      result,
      key,
      isSection ? inCaseOf(section as PlainObject, value, fields as PlainObject) : value,
    );
  }
  return result;
}

/**
 * Throws if the file spells one of the schema's keys in another letter case. A schema does not list its
 * keys, so this can be seen only from its output: `value` has a default under the schema's spelling, and
 * the key with the file's spelling was ignored.
 */
export function checkCase(
  blueprint: Blueprint,
  data: PlainObject,
  key: PlainObject,
  value: PlainObject,
): void {
  const keys = blueprint.ignored?.(withTwinsIn(value, data), { ...data, ...key }, value);
  if (keys)
    throw new FieldMismatch(
      `${theField(keys)} has another letter case in the schema. Use that spelling`,
    );
}

/** The fields of `data`, at any depth, whose keys `value` has in another case. */
function withTwinsIn(value: PlainObject, data: PlainObject): PlainObject {
  const entries = Object.entries(data).flatMap(([name, part]): [string, unknown][] => {
    if (keyInOtherCase(value, name, data) !== undefined) return [[name, part]];
    const section = fieldOf(value, name);
    return isPlainObject(part) && isPlainObject(section)
      ? [[name, withTwinsIn(section, part)]]
      : [];
  });
  return Object.fromEntries(entries);
}
