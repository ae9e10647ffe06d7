// Matches folder names to the levels of a layout, and chooses the folders for a new entry.
import type { PlainObject } from '../../core/codec/plain-object.js';
import { invalid, quote } from '../../errors.js';
import { fieldOf } from '../documents/values.js';
import { setField } from '../formats/plain-data.js';
import { valueAt } from './attributes.js';

/** One level of folders in a layout. The folder's name, without the prefix, is one of the entry's `fields`. */
export interface Level {
  /** The level's name in `create`, `fields` and queries. */
  name: string;
  /** Text before the value in the folder's name: with `'s_'`, the value `bonn` is in `s_bonn`. */
  prefix?: string;
  /** The folder may be left out. Unless the level is the last, it needs a `prefix` or `values`. */
  optional?: boolean;
  /** The only values that are allowed. */
  values?: readonly string[];
  /** The value that `create` uses if it is given none. */
  default?: string;
  /**
   * Generates the value if `create` is given none: the local day (`2024-06-10`), the local time
   * (`2024-06-10_120000`), or the next number. Numbered folders are `run-0`, `run-1` and so on, with the
   * level's `prefix`, if it has one, in place of `run-`.
   */
  auto?: 'date' | 'timestamp' | 'counter';
  /** A name in the metadata, such as `'field.site'`, under which `create` also writes the level's value. */
  key?: string;
  /** Shown when `perdure shelf add` asks for it. */
  description?: string;
}

/** The values of an entry's levels, by name. */
export type LevelFields = Record<string, string>;

/** How far a path has advanced through the levels. It is a linked list with one link for each folder. */
export interface LevelCursor {
  /** The index of the first level that is still to come. */
  next: number;
  /** The value of the level that was matched last, and the cursor for the parent folder. */
  value?: string;
  from?: LevelCursor;
}

export const START: LevelCursor = { next: 0 };

function valueIn({ prefix = '', values }: Level, folder: string): string | undefined {
  if (!folder.startsWith(prefix) || folder === prefix) return undefined;
  const value = folder.slice(prefix.length);
  return !values || values.includes(value) ? value : undefined;
}

/** The cursor after entering `folder`. Undefined if its name fits no level that may come next. */
export function advance(
  levels: Level[],
  from: LevelCursor,
  folder: string,
): LevelCursor | undefined {
  for (let index = from.next; index < levels.length; index++) {
    const value = valueIn(levels[index], folder);
    if (value !== undefined) {
      return { next: index + 1, value, from };
    }
    if (!levels[index].optional) break;
  }
  return undefined;
}

/** The fields in a path of folders, up to the first folder that does not fit the levels. */
export function fieldsOf(levels: Level[], folders: readonly string[]): LevelFields {
  let cursor = START;
  for (const folder of folders) {
    const next = advance(levels, cursor, folder);
    if (!next) break;
    cursor = next;
  }
  return fieldsAt(levels, cursor);
}

/** The fields of all levels that a cursor has passed. */
export function fieldsAt(levels: Level[], { next, value, from }: LevelCursor): LevelFields {
  if (!from) return {};
  const fields = fieldsAt(levels, from);
  setField(fields, levels[next - 1].name, value);
  return fields;
}

/** The value of one level, unless it was left out or is still to come. */
export function fieldAt({ next, value, from }: LevelCursor, index: number): string | undefined {
  return next === index + 1 ? value : from && fieldAt(from, index);
}

/** The first level from here on that cannot be left out. */
export function nextRequired(levels: Level[], { next }: LevelCursor): Level | undefined {
  return levels.find((level, index) => index >= next && !level.optional);
}

/** Describes the folders that may come next, for a message: `site (s_...) or run`. */
export function expectation(levels: Level[], cursor: LevelCursor): string {
  const last = nextRequired(levels, cursor);
  const words = ({ name, prefix = '', values }: Level) => {
    const forms = values?.map((value) => prefix + value).join(', ') ?? (prefix && `${prefix}...`);
    return forms ? `${name} (${forms})` : name;
  };
  return levels
    .slice(cursor.next, last && levels.indexOf(last) + 1)
    .map(words)
    .join(' or ');
}

/** Whether a field matches a query's value. For automatic dates, `2024-06-10` also matches `2024-06-10_2`. */
export function isFieldValue(level: Level, found: string | undefined, wanted: unknown): boolean {
  if (found === undefined) return wanted === null;
  if (!isNameLike(wanted)) return false;
  const text = String(wanted);
  return found === text || (level.auto === 'date' && found.slice(0, 11) === `${text}_`);
}

/** An automatic day or time without the suffix, such as `_2`, that made its folder's name unique. */
export function withoutCount({ auto }: Level, value: string): string {
  if (auto === 'date') return value.replace(/^(\d{4}-\d\d-\d\d)_\d+$/, '$1');
  return auto === 'timestamp' ? value.replace(/^(\d{4}-\d\d-\d\d_\d{6})_\d+$/, '$1') : value;
}

export function isNameLike(value: unknown): value is string | number | boolean | bigint {
  return ['string', 'boolean', 'bigint'].includes(typeof value)
    ? value !== ''
    : Number.isFinite(value);
}

/** The part of a shelf that {@link plan} uses to see which folders exist. */
export interface ExistingEntries {
  entry(...folders: string[]): Iterable<{ name: string }> & { exists: boolean };
}

/** Where a new entry goes. */
export interface EntryPlan {
  folders: string[];
  /** How many of the leading folders may exist already. The others must be new. */
  shared: number;
  /** Whether a name was generated, so that planning again after a clash gives other folders. */
  isAutomatic: boolean;
}

/** Chooses the folders for a new entry with these values. */
export function plan(levels: Level[], given: PlainObject, existing: ExistingEntries): EntryPlan {
  const values = levels.map((level) => givenFor(level, given));
  const isOpen = (level: Level, index: number) => level.auto && values[index] === undefined;
  const lastOpen = levels.findLastIndex(isOpen);
  const folderOf = (index: number, value = values[index]) =>
    value === undefined ? [] : [(levels[index].prefix ?? '') + value];
  const folders: string[] = [];
  let shared = Infinity;
  const now = new Date();
  levels.forEach((level, index) => {
    if (level.auto === 'counter' && isOpen(level, index)) {
      values[index] = nextCount(level, existing.entry(...folders));
    } else if (isOpen(level, index)) {
      const stamp = stampOf(now).slice(0, level.auto === 'date' ? 10 : undefined);
      // Entries share a day's folder if they differ at the levels below it.
      const below =
        level.auto === 'date' ? values.flatMap((_, i) => (i > index ? folderOf(i) : [])) : [];
      const isTaken = (value: string) =>
        existing.entry(...folders, ...folderOf(index, value), ...below).exists;
      let value = stamp;
      for (let count = 2; index === lastOpen && isTaken(value); count++)
        value = `${stamp}_${count}`;
      values[index] = value;
    }
    if (index === lastOpen && level.auto !== 'date') shared = folders.length;
    folders.push(...folderOf(index));
  });
  const read = fieldsOf(levels, folders);
  const misread = levels.find(({ name }, index) => fieldOf(read, name) !== values[index]);
  if (misread || folders.length === 0) {
    const name = misread?.name ?? levels[0].name;
    throw invalid(
      `The folders ${quote(folders.join('/'))} would not be read back with the same ${name}. Give ${name} too, or choose other values.`,
    );
  }
  return { folders, shared: Math.min(shared, folders.length - 1), isAutomatic: lastOpen >= 0 };
}

function givenFor(level: Level, given: PlainObject): string | undefined {
  const value =
    fieldOf(given, level.name) ?? (level.key && valueAt(given, level.key)) ?? level.default;
  if (value === undefined) {
    if (level.optional || level.auto) return undefined;
    throw invalid(`Cannot create the entry: ${level.name} is missing.`);
  }
  if (isNameLike(value) && (level.values?.includes(String(value)) ?? true)) return String(value);
  const wanted = level.values?.map(quote).join(' or ') ?? 'a name or a number';
  throw invalid(`Cannot create the entry: ${level.name} must be ${wanted}, not ${quote(value)}.`);
}

function nextCount({ prefix }: Level, siblings: Iterable<{ name: string }>): string {
  const start = prefix || 'run-';
  let next = 0n;
  for (const { name } of siblings) {
    const digits = name.startsWith(start) ? name.slice(start.length) : '';
    if (/^\d+$/.test(digits) && BigInt(digits) >= next) next = BigInt(digits) + 1n;
  }
  return prefix ? `${next}` : `${start}${next}`;
}

function stampOf(time: Date): string {
  const local = new Date(time.getTime() - time.getTimezoneOffset() * 60_000);
  return local.toISOString().slice(0, 19).replace('T', '_').replaceAll(':', '');
}
