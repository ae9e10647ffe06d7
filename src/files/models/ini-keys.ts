// Letter case does not count in the keys of INI: Python writes `unitPrice` as `unitprice`, and refuses
// a file that has both.
import { isPrimitive } from '../../core/codec/format.js';
import { fieldOf } from '../documents/values.js';
import { setField } from '../formats/plain-data.js';
import { type Fields, isPlainObject } from '../../core/codec/plain-object.js';
import { type Blueprint, FieldMismatch, theField } from './blueprint.js';

/** The key of `other` that is `name` in another case, unless either object has both. */
function twinIn(other: Fields, name: string, data: Fields): string | undefined {
  if (Object.hasOwn(other, name)) return undefined;
  const isTwin = (key: string) => key.toLowerCase() === name.toLowerCase();
  if (Object.keys(data).filter(isTwin).length > 1) return undefined;
  const twins = Object.keys(other).filter(isTwin);
  return twins.length === 1 ? twins[0] : undefined;
}

/** `data` with its keys in the case that they have in `other`. Only the fields of `sample` are touched. */
export function inCaseOf(other: Fields, data: Fields, sample: Fields): Fields {
  const result: Fields = {};
  for (const [name, value] of Object.entries(data)) {
    const twin = twinIn(other, name, data) ?? name;
    const field = [name, twin].find((each) => Object.hasOwn(sample, each));
    const key = field === undefined ? name : twin;
    const [section, fields] = [fieldOf(other, key), fieldOf(sample, field ?? name)];
    const isSection = isPlainObject(value) && !isPrimitive(section) && !isPrimitive(fields);
    setField(result, key, isSection ? inCaseOf(section as Fields, value, fields as Fields) : value);
  }
  return result;
}

/** A schema does not tell its keys, so one in another case shows only once a default has taken its place. */
export function checkCase(blueprint: Blueprint, data: Fields, key: Fields, value: Fields): void {
  const keys = blueprint.ignored?.(withTwinsIn(value, data), { ...data, ...key }, value);
  if (keys)
    throw new FieldMismatch(`${theField(keys)} has another letter case in the schema. Use that`);
}

/** The part of `data` whose keys `value` has in another case. */
function withTwinsIn(value: Fields, data: Fields): Fields {
  const entries = Object.entries(data).flatMap(([name, part]): [string, unknown][] => {
    if (twinIn(value, name, data) !== undefined) return [[name, part]];
    const section = fieldOf(value, name);
    return isPlainObject(part) && isPlainObject(section)
      ? [[name, withTwinsIn(section, part)]]
      : [];
  });
  return Object.fromEntries(entries);
}
