// The values of levels, where the metadata repeats what the folders say.
import { quote } from '../codec/path.js';
import { fieldOf } from '../documents/values.js';
import { type Fields, setField } from '../formats/plain-data.js';
import { fromText, isMissing, valueAt } from './attributes.js';
import type { Layout } from './layout.js';
import { isFieldValue, type Level, type LevelFields, withoutCount } from './levels.js';

/** What the levels with a `key` add to an entry's metadata, by dotted name. */
export function missingLevelValues(
  { levels, attributes }: Layout,
  fields: LevelFields,
  meta: Fields,
): Fields {
  const values: Fields = {};
  for (const level of levels) {
    const { name, key } = level;
    if (key === undefined || !Object.hasOwn(fields, name) || !isMissing(valueAt(meta, key)))
      continue;
    const text = withoutCount(level, fields[name]);
    setField(values, key, fromText(text, fieldOf(attributes, key) ?? {}));
  }
  return values;
}

/** The keys of levels that an entry's metadata lacks or contradicts. */
export function levelFaults({ levels }: Layout, fields: LevelFields, meta: Fields): string[] {
  return levels.flatMap((level) => {
    const { name, key } = level;
    if (key === undefined || !Object.hasOwn(fields, name)) return [];
    const value = valueAt(meta, key);
    return agrees(level, fields[name], value) ? [] : disagreement(key, value, fields[name]);
  });
}

function disagreement(name: string, value: unknown, field: string): string {
  const found = value === undefined ? 'missing' : quote(value);
  return `${name} is ${found}, but its folder says ${quote(field)}`;
}

/** Whether a value in the metadata says the same as a level's folder. `01` may have been read as 1. */
export function agrees(level: Level, field: string, value: unknown): boolean {
  if (value === Number(field) || value === withoutCount(level, field)) return true;
  return isFieldValue(level, field, value);
}

/**
 * How metadata contradicts a level's folder under the level's own name, if it does. Other programs'
 * INI has no keys outside sections, so there a level without a `key` is looked for in each section.
 */
export function contradiction(
  level: Level,
  field: string,
  meta: Fields,
  isIni: boolean,
): string | undefined {
  const { name, key } = level;
  if (key === name) return undefined;
  let names = valueAt(meta, name) === undefined ? [] : [name];
  if (isIni && key === undefined && names.length === 0) {
    const inSections = Object.keys(meta).map((section) => `${section}.${name}`);
    names = inSections.filter((each) => !isMissing(valueAt(meta, each)));
  }
  if (names.some((each) => agrees(level, field, valueAt(meta, each)))) return undefined;
  return names.map((each) => disagreement(each, valueAt(meta, each), field)).at(0);
}
