import { parse } from 'node:path';
import { inspect } from 'node:util';
import { quote } from '../codec/path.js';
import { escapeName } from '../disk/names.js';
import { readWhole } from '../disk/replace.js';
import { fieldOf, isSame } from '../documents/values.js';
import { type Fields, isPlainObject, setField } from '../formats/plain-data.js';
import type { FormatOptions } from '../formats/format.js';
import { decodeFile, describeFile } from '../formats/registry.js';
import { attempt } from '../errors.js';
import { invalid } from '../store/options.js';
import { forEachLeaf, valueAt } from './attributes.js';
import { type Folders, inside } from './folders.js';
import { fieldAt, isFieldValue } from './levels.js';
import { quickJson } from './quick.js';
import { forEachEntry, Visit } from './walk.js';

/** One row of a table, by column. */
export type Row = Record<string, unknown>;

/** Calls `found` for the entries whose fields and metadata have these values. */
export function forEachMatch(folders: Folders, query: Fields, found: (visit: Visit) => void): void {
  const { levels } = folders.layout;
  const wanted = Object.entries(query).filter(([, value]) => value !== undefined);
  const byLevel = levels.flatMap((level, index) => {
    const value = fieldOf(query, level.name);
    return value === undefined ? [] : { level, index, value };
  });
  const byMeta = wanted.filter(([name]) => !levels.some((level) => level.name === name));
  const hasFields = ({ position }: Visit, before = position.next) =>
    byLevel.every(
      ({ level, index, value }) =>
        index >= before || isFieldValue(level, fieldAt(position, index), value),
    );
  const test = (visit: Visit) => {
    if (!hasFields(visit, Infinity)) return;
    if (byMeta.every(([name, value]) => matches(valueAt(visit.meta, name), value))) found(visit);
  };
  forEachEntry(new Visit(folders), test, hasFields);
}

/** A list also matches each of its elements, an object any part of it, and `null` what is not there. */
export function matches(found: unknown, wanted: unknown): boolean {
  if (found === wanted || isSame(found ?? null, wanted)) return true;
  if (Array.isArray(found)) return found.some((item) => isSame(item, wanted));
  if (!isPlainObject(found) || !isPlainObject(wanted)) return false;
  return Object.entries(wanted).every(([name, value]) => matches(valueAt(found, name), value));
}

const plainText = (text: string) => text.normalize('NFKC').toLowerCase();

/** Gives the test of whether an entry has each word of a text somewhere. */
export function searchFor(text: string): (visit: Visit) => boolean {
  const words = plainText(text).split(/\s+/);
  return (visit) => {
    let left = words;
    const see = (value: unknown): void => {
      if (Array.isArray(value)) return value.forEach(see);
      if (isPlainObject(value)) return see(Object.entries(value));
      const seen = plainText(typeof value === 'string' ? value : inspect(value));
      left = left.filter((word) => !seen.includes(word));
    };
    const { files } = visit.contents;
    see([visit.names, visit.meta, files.map(({ name }) => name)]);
    for (const { path } of files) {
      if (left.length === 0) break;
      // A file that cannot be described is still found by its name.
      attempt(() => see(Object.values(describeFile(visit.folders.fs, path) ?? {})));
    }
    return left.length === 0;
  };
}

/** A name that is taken is qualified until it is free. */
function addColumn(row: Row, name: string, value: unknown, qualifier: string): void {
  while (Object.hasOwn(row, name)) name = `${qualifier}.${name}`;
  setField(row, name, value);
}

/** An entry's fields, its path, any `files`, and its metadata under dotted names. */
export function rowOf(visit: Visit, files?: string[]): Row {
  const row: Row = {};
  visit.folders.layout.levels.forEach(({ name }, index) =>
    setField(row, name, fieldAt(visit.position, index) ?? null),
  );
  addColumn(row, 'path', visit.path, 'entry');
  if (files) addColumn(row, 'files', files, 'entry');
  forEachLeaf(visit.meta, (name, value) => addColumn(row, name, value, 'meta'));
  return row;
}

/** The rows of a file in each of these entries, each after the columns of its entry. */
export function joinedRows(visits: Visit[], name: string, options: FormatOptions): Row[] {
  const segment = escapeName(name);
  const hasOptions = Object.keys(options).length > 0;
  const tables = visits.flatMap((visit) => {
    const { folders } = visit;
    const head = rowOf(visit);
    const usual = inside(visit.path, segment);
    const quick = hasOptions ? undefined : quickJson(folders.fs, usual);
    if (quick !== undefined) return { head, rows: rowsIn(usual, quick) };
    const path = folders.find(visit.path, name);
    const bytes = path && readWhole(folders.fs, path);
    return bytes ? { head, rows: rowsIn(path, decodeFile(path, bytes, options)) } : [];
  });
  // A column has one meaning in the whole table, even if only one entry has it in its metadata.
  const taken = new Set<string>();
  for (const { head } of tables) for (const column of Object.keys(head)) taken.add(column);
  const qualifier = parse(name).name;
  return tables.flatMap(({ head, rows }) =>
    rows.map((cells) => {
      // Copied by spreading, it would take several times as long to add to.
      const row = Object.hasOwn(head, '__proto__') ? { ...head } : Object.assign({}, head);
      for (const column of Object.keys(cells)) {
        let free = column;
        while (taken.has(free) || (free !== column && Object.hasOwn(cells, free)))
          free = `${qualifier}.${free}`;
        setField(row, free, cells[column]);
      }
      return row;
    }),
  );
}

function rowsIn(path: string, value: unknown): Fields[] {
  const rows: unknown[] = Array.isArray(value) ? value : [value];
  if (rows.every(isPlainObject)) return rows;
  const other = rows.find((row) => !isPlainObject(row));
  throw invalid(
    `Cannot join ${path}: it holds ${quote(other)} in place of a row. Name a table, such as a .csv file, or a file of objects.`,
  );
}
