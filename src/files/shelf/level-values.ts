// A level's value is in the name of a folder, and the metadata may repeat it. These functions fill in
// that copy, and check that the two agree.
import type { PlainObject } from '../../core/codec/plain-object.js';
import { quote } from '../../errors.js';
import { fieldOf } from '../documents/values.js';
import { setField } from '../formats/plain-data.js';
import { parseBoolean } from '../formats/scalar-text.js';
import { faultsOf, fromText, isMissing, valueAt } from './attributes.js';
import type { Layout } from './layout.js';
import { isFieldValue, isNameLike, type Level, type LevelFields, withoutCount } from './levels.js';

/**
 * The values that the levels with a `key` must add to an entry's metadata because it
 * lacks them, by dotted name.
 */
export function missingLevelValues(
  { levels, attributes }: Layout,
  fields: LevelFields,
  meta: PlainObject,
): PlainObject {
  const values: PlainObject = {};
  for (const level of levels) {
    const { name, key } = level;
    if (key === undefined || !Object.hasOwn(fields, name) || !isMissing(valueAt(meta, key)))
      continue;
    const text = withoutCount(level, fields[name]);
    setField(values, key, fromText(text, fieldOf(attributes, key) ?? {}));
  }
  return values;
}

/** Every reason why an entry with this metadata cannot be created. */
export function metadataFaults(layout: Layout, fields: LevelFields, meta: PlainObject): string[] {
  return [...faultsOf(layout.attributes, fields, meta), ...levelFaults(layout, fields, meta)];
}

/** A message for each level whose `key` is missing from the metadata, or differs from the folder. */
export function levelFaults({ levels }: Layout, fields: LevelFields, meta: PlainObject): string[] {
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

/**
 * Whether a value in the metadata says the same as a level's folder. `01` may have been read as 1, and
 * `yes` as true.
 */
export function agrees(level: Level, field: string, value: unknown): boolean {
  if (typeof value === 'boolean') return value === parseBoolean(field);
  if (value === Number(field) || value === withoutCount(level, field)) return true;
  return isFieldValue(level, field, value);
}

/** Names too common to look for in sections: `type` in `[device]` is not about a level called `type`. */
const COMMON_NAME = /^(name|id|number|type|date|time|version)$/i;

/**
 * A message if the metadata has a value under the level's name that differs from the level's folder.
 * For a level without a `key`, that name is also looked for within `sections`.
 */
export function contradiction(
  level: Level,
  field: string,
  meta: PlainObject,
  sections: string[],
): string | undefined {
  const { name, key, prefix = '' } = level;
  if (key === name) return undefined;
  const own = valueAt(meta, name);
  if (own !== undefined)
    return agrees(level, field, own) ? undefined : disagreement(name, own, field);
  if (key !== undefined || COMMON_NAME.test(name)) return undefined;
  const found = sections
    .map((section) => `${section}.${name}`)
    .map((each) => [each, valueAt(meta, each)] as const)
    .filter(([, value]) => isNameLike(value));
  // The layout does not ask for this value, so letter case, spaces, `_`, `-` and the prefix may differ.
  const spellings = [field, prefix + field, withoutCount(level, field)].map(lettersOf);
  const fits = (value: unknown) =>
    agrees(level, field, value) || spellings.includes(lettersOf(value));
  if (found.length === 0 || found.some(([, value]) => fits(value))) return undefined;
  return disagreement(...found[0], field);
}

const lettersOf = (value: unknown) =>
  String(value)
    .toLowerCase()
    .replace(/[\s_-]/g, '');
