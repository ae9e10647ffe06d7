import { inspect } from 'node:util';
import { isPlainObject, type PlainObject } from '../../core/codec/plain-object.js';
import { ignoreErrors } from '../../errors.js';
import { fieldOf, isSame } from '../documents/values.js';
import { describeFile } from '../formats/registry.js';
import { parseBoolean } from '../formats/scalar-text.js';
import { type Attribute, dateText, valueAt } from './attributes.js';
import { fieldAt, isFieldValue, isNameLike } from './levels.js';
import { fileMetadata } from './metadata.js';
import { type FolderVisit, forEachEntry } from './walk.js';

/** Calls `found` for the entries whose fields and metadata have these values. */
export function forEachMatch(
  root: FolderVisit,
  query: PlainObject,
  found: (visit: FolderVisit) => void,
): void {
  const { levels, attributes } = root.folders.layout;
  const wanted = Object.entries(query).filter(([, value]) => value !== undefined);
  const byLevel = levels.flatMap((level, index) => {
    const value = fieldOf(query, level.name);
    return value === undefined ? [] : { level, index, value };
  });
  const byMeta = wanted
    .filter(([name]) => !levels.some((level) => level.name === name))
    .map(([name, value]) => [name, value, asBoolean(value, attributes[name])] as const);
  const hasMeta = (visit: FolderVisit) =>
    byMeta.every(([name, value, boolean]) => {
      const actual = valueAt(visit.meta, name);
      return matches(actual, value) || (boolean !== undefined && actual === boolean);
    });
  const hasFields = ({ cursor }: FolderVisit, before = cursor.next) =>
    byLevel.every(
      ({ level, index, value }) =>
        index >= before || isFieldValue(level, fieldAt(cursor, index), value),
    );
  const test = (visit: FolderVisit) => {
    if (hasFields(visit, Infinity) && hasMeta(visit)) found(visit);
  };
  forEachEntry(root, test, hasFields);
}

/** A file's `1` or `yes` is read as `true` for a boolean attribute, so a query may spell it so too. */
function asBoolean(wanted: unknown, attribute: Attribute | undefined): boolean | undefined {
  return attribute?.type === 'boolean' && isNameLike(wanted)
    ? parseBoolean(String(wanted))
    : undefined;
}

/**
 * Whether a value in the metadata matches a query's value. A list matches if one of its elements equals
 * `wanted`, an object if it has all the fields of `wanted`, and a missing value if `wanted` is `null`.
 */
export function matches(found: unknown, wanted: unknown): boolean {
  if (found === wanted || isSame(found ?? null, wanted)) return true;
  if (typeof found === 'string') return found === dateText(wanted);
  if (Array.isArray(found)) return found.some((item) => isSame(item, wanted));
  if (!isPlainObject(found) || !isPlainObject(wanted)) return false;
  return Object.entries(wanted).every(([name, value]) => matches(valueAt(found, name), value));
}

const plainText = (text: string) => text.normalize('NFKC').toLowerCase();

/** Returns a test of whether an entry contains every word of `text`. */
export function searchFor(text: string): (visit: FolderVisit) => boolean {
  const words = plainText(text).split(/\s+/);
  return (visit) => {
    let left = words;
    const see = (value: unknown): void => {
      if (Array.isArray(value)) return value.forEach(see);
      if (isPlainObject(value)) return see(Object.entries(value));
      const seen = plainText(typeof value === 'string' ? value : inspect(value));
      left = left.filter((word) => !seen.includes(word));
    };
    const { folders } = visit;
    see([visit.names, visit.meta]);
    // A subfolder or a file that cannot be read is still found by its name.
    let { files } = visit.contents;
    ignoreErrors(() => (files = visit.allFiles));
    see(files.map(({ name }) => name));
    for (const { path } of files) {
      if (left.length === 0) break;
      ignoreErrors(() => see(Object.values(describeFile(folders.fs, path) ?? {})));
      ignoreErrors(() => see(fileMetadata(folders, path)));
    }
    return left.length === 0;
  };
}
