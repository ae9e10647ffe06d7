// Builds the rows for a shelf's `table` and `tables`.
import { parse } from 'node:path';
import { isPlainObject, type PlainObject } from '../../core/codec/plain-object.js';
import { invalid, quote } from '../../errors.js';
import { escapeName } from '../../storage/disk/names.js';
import { readWhole } from '../../storage/disk/replace.js';
import { findsTwin } from '../../storage/disk/spelling.js';
import type { FormatOptions } from '../formats/format.js';
import { setField } from '../formats/plain-data.js';
import { readJsonQuickly } from '../formats/quick-json-file.js';
import { decodeFile } from '../formats/registry.js';
import { forEachLeaf } from './attributes.js';
import { filesIn, findFile } from './files.js';
import { inside } from './folders.js';
import { agrees } from './level-values.js';
import { fieldAt, withoutCount } from './levels.js';
import { type FolderVisit, unlessInvalid } from './walk.js';

/** One row of a table, by column. */
export type Row = Record<string, unknown>;

/** Adds a cell to a row. While its name is taken, `qualifier` is put in front: `meta.project`. */
function addColumn(row: Row, name: string, value: unknown, qualifier: string): void {
  while (Object.hasOwn(row, name)) name = `${qualifier}.${name}`;
  setField(row, name, value);
}

/** An entry's fields, its path, any `files`, and its metadata under dotted names. */
function rowOf(visit: FolderVisit, files?: string[]): Row {
  const row: Row = {};
  const { levels } = visit.folders.layout;
  levels.forEach((level, index) => {
    const field = fieldAt(visit.cursor, index);
    setField(row, level.name, field === undefined ? null : withoutCount(level, field));
  });
  addColumn(row, 'path', visit.path, 'entry');
  if (files) addColumn(row, 'files', files, 'entry');
  forEachLeaf(visit.meta, (name, value) => {
    // If a level's `key` is its own name, the metadata repeats the field. One column is enough.
    const level = levels.find((each) => each.key === name && each.name === name);
    if (!level || !agrees(level, String(row[name]), value)) addColumn(row, name, value, 'meta');
  });
  return row;
}

/** The row for an entry itself, or no row if `onInvalid` skips the entry. */
export function entryRow(visit: FolderVisit): Row[] {
  const files = unlessInvalid(visit.options, () => filesIn(visit.folders, visit.contents));
  return files
    ? [
        rowOf(
          visit,
          files.map(({ path }) => path),
        ),
      ]
    : [];
}

/** For each name of a CSV or TSV file, the entries that have one. */
export function tablesIn(visits: FolderVisit[]): Map<string, Set<FolderVisit>> {
  const tables = new Map<string, Set<FolderVisit>>();
  for (const visit of visits) {
    for (const { name } of unlessInvalid(visit.options, () => visit.allFiles) ?? [])
      if (/\.[ct]sv$/i.test(name)) tables.set(name, (tables.get(name) ?? new Set()).add(visit));
  }
  return tables;
}

/** The rows of a file in each of these entries, each after the columns of its entry. */
export function joinedRows(visits: FolderVisit[], name: string, options: FormatOptions): Row[] {
  // The fast JSON reader takes no options, and is used only for a file in the entry's own folder.
  const segment = Object.keys(options).length === 0 && !name.includes('/') && escapeName(name);
  const read = ({ folders, path: folder }: FolderVisit) => {
    if (segment) {
      const usual = inside(folder, segment);
      const quick = readJsonQuickly(folders.fs, usual);
      if (quick !== undefined && !findsTwin(folders.fs, folder, segment))
        return rowsIn(usual, quick);
    }
    const path = findFile(folders, folder, name)?.path;
    const bytes = path && readWhole(folders.fs, path);
    return bytes ? rowsIn(path, decodeFile(path, bytes, options)) : undefined;
  };
  const tables = visits.flatMap((visit) => {
    // Read the metadata first, because that finishes a write that a crash interrupted.
    const head = rowOf(visit);
    const rows = unlessInvalid(visit.options, () => read(visit));
    return rows ? { head, rows } : [];
  });
  // A column must mean the same in every row, so a name is taken if any entry's metadata has it.
  const taken = new Set<string>();
  for (const { head } of tables) for (const column of Object.keys(head)) taken.add(column);
  const qualifier = parse(name).name;
  return tables.flatMap(({ head, rows }) =>
    rows.map((cells) => {
      // Adding to a copy made with `{ ...head }` is several times slower. But `Object.assign`
      // cannot copy a key named `__proto__`.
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

function rowsIn(path: string, value: unknown): PlainObject[] {
  const rows: unknown[] = Array.isArray(value) ? value : [value];
  if (rows.every(isPlainObject)) return rows;
  const other = rows.find((row) => !isPlainObject(row));
  throw invalid(
    `Cannot join ${path}: it holds ${quote(other)} in place of a row. Name a table, such as a .csv file, or a file of objects.`,
  );
}
