// Shared by `find` and `table`: turns `name=value` into a filter, and prints what is found.
import { types } from 'node:util';
import { isPlainObject } from '../../core/codec/plain-object.js';
import { toPlain } from '../../core/live/to-plain.js';
import { codeOf } from '../../errors.js';
import { valueAt } from '../../files/shelf/attributes.js';
import type { Entry, QueryOptions, Shelf } from '../../files/shelf/index.js';
import { isFieldValue, withoutCount } from '../../files/shelf/levels.js';
import { matches } from '../../files/shelf/query.js';
import { output, print, printWarning } from '../output.js';
import { displayPath } from './lookup.js';
import type { NameValue } from './pairs.js';
import { valueOf } from './values.js';

/** The flags of `find` and `table` that say how files are read. */
export interface ReadFlags extends Pick<QueryOptions, 'bigNumbers'> {
  skipInvalid?: boolean;
}

/** With `--skip-invalid`, the options that turn an unreadable file into a warning. */
export function invalidFileOptions({ skipInvalid }: ReadFlags): QueryOptions {
  const onInvalid = (error: Error) =>
    printWarning({
      code: codeOf(error) ?? 'PERDURE_INVALID',
      message: `skipped: ${error.message}`,
    });
  return skipInvalid ? { onInvalid } : {};
}

/** Converts a value to JSON's types. A bigint, NaN or Infinity becomes a string, and not `null`. */
export function jsonValue(value: unknown): unknown {
  if (typeof value === 'bigint') return String(value);
  if (typeof value === 'number') return Number.isFinite(value) ? value : String(value);
  if (typeof value !== 'object' || value === null) return value ?? null;
  if (types.isDate(value)) return value.toJSON();
  // A list, or a map, a set or a typed array from MessagePack.
  if (!isPlainObject(value) && Symbol.iterator in value)
    return Array.from(value as Iterable<unknown>, jsonValue);
  return Object.fromEntries(Object.entries(value).map(([name, it]) => [name, jsonValue(it)]));
}

export const toJson = (value: unknown) => JSON.stringify(jsonValue(value));

export function printEntry(argument: string, entry: Entry): void {
  const { path, names, fields } = entry;
  if (!output.isJson) return print(displayPath(argument, path));
  print(toJson({ path, names, fields, meta: toPlain(entry.meta), files: entry.files() }));
}

/**
 * The number that a text stands for, as a list of one or none. An integer too long for a double
 * becomes a bigint, so that it does not match the numbers near it.
 */
function numbersIn(text: string): unknown[] {
  if (/^-?\d{16,}$/.test(text) && String(Number(text)) !== text) return [BigInt(text)];
  return Number.isNaN(Number(text)) && text !== 'NaN' ? [] : [Number(text)];
}

export function queryOf({ layout }: Shelf, wanted: NameValue[]): (entry: Entry) => boolean {
  return (entry) =>
    wanted.every(([name, text]) => {
      const level = layout.levels.find((each) => each.name === name);
      const field = level && (entry.fields[name] as string | undefined);
      if (level && field && withoutCount(level, field) === text) return true;
      if (level) return isFieldValue(level, field, text || null);
      const found = valueAt(toPlain(entry.meta), name);
      const others = text === '' ? [null] : numbersIn(text);
      return [text, valueOf(layout, [name, text]), ...others].some((each) => matches(found, each));
    });
}
