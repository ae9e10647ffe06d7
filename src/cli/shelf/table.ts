import { sep } from 'node:path';
import { isatty } from 'node:tty';
import { inspect } from 'node:util';
import { ignoreErrors } from '../../errors.js';
import { fieldOf } from '../../files/documents/values.js';
import { type FormatOptions, writeFile } from '../../files/formats/index.js';
import { encodeFile, formatFor } from '../../files/formats/registry.js';
import { exists, notFound } from '../../files/shelf/errors.js';
import type { Entry, Row } from '../../files/shelf/index.js';
import { nodeFileSystem } from '../../storage/disk/node-file-system.js';
import { count, output, print, printResult, printText } from '../output.js';
import { alignedLines } from './columns.js';
import { existingShelf } from './lookup.js';
import type { NameValue } from './pairs.js';
import { invalidFileOptions, jsonValue, queryOf, type ReadFlags, toJson } from './results.js';

const LINE_ENDS = { lf: '\n', crlf: '\r\n' } as const;

interface TableFlags extends Omit<FormatOptions, 'lineEnd'>, ReadFlags {
  where?: NameValue[];
  output?: string;
  bom?: boolean;
  lineEnd?: keyof typeof LINE_ENDS;
}

export function table(path: string, file: string | undefined, flags: TableFlags): void {
  const { where, output: target, skipInvalid, bom, lineEnd, ...format } = flags;
  const shelf = existingShelf(path, { bigNumbers: format.bigNumbers });
  if (target !== undefined && nodeFileSystem.stat(target))
    throw exists(`${target} is there already. Remove it, or give another name.`);
  const reading = { ...format, ...invalidFileOptions({ skipInvalid }) };
  const rows = shelf.table(file, { ...reading, where: where && queryOf(shelf, where) });
  if (file && rows.length === 0) {
    // There are no rows. That is an error if no entry has the file. An entry that cannot be read might
    // have the file, so it counts as having it.
    let isThere = false;
    const look = (entry: Entry) =>
      ignoreErrors(() => (isThere ||= Boolean(entry.stream(file).destroy())));
    shelf.find(look, { onInvalid: () => (isThere = true) });
    if (!isThere) throw notFound(`file ${file} in any entry of ${path}`);
  }
  const writing = { ...(bom && { bom }), ...(lineEnd && { lineEnd: LINE_ENDS[lineEnd] }) };
  if (target !== undefined) {
    const [extension] = formatFor(target).extensions;
    if (extension === 'csv' || extension === 'tsv') writeFile(target, ...gridOf(rows, writing));
    else writeFile(target, ['json', 'jsonl', 'yaml'].includes(extension) ? jsonValue(rows) : rows);
    return printResult({ path: target, rows: rows.length }, [
      `Wrote ${count(rows.length, 'row')} to ${target}.`,
    ]);
  }
  if (output.isJson) return rows.forEach((row) => print(toJson(row)));
  if (rows.length === 0) return;
  if (isatty(1)) return screenLines(rows, shelf.path, process.stdout.columns || 80).forEach(print);
  const [grid, options] = gridOf(rows, writing);
  printText(encodeFile('the standard output', grid, { ...options, format: 'csv' }).toString());
}

function columnsOf(rows: Row[]): string[] {
  const names = new Set<string>();
  for (const row of rows) for (const name of Object.keys(row)) names.add(name);
  return [...names];
}

/** Converts a value for a CSV cell. A list or an object becomes JSON text. */
function cellOf(value: unknown): unknown {
  if (typeof value === 'number') return value;
  const plain = jsonValue(value);
  if (typeof plain === 'string') return plain.toWellFormed();
  return typeof plain === 'object' && plain !== null ? JSON.stringify(plain) : plain;
}

/** Quotes a name that a CSV header would not preserve, such as `" loss"` with its space. */
function headingOf(name: string): string {
  return /^\s|\s$|[\r\0\p{Cs}]|^sep=.$/iu.test(name) ? JSON.stringify(name) : name;
}

/** The rows as cells, and the options to write them with. The option `text` lets a column mix types. */
function gridOf(rows: Row[], options: object): [Row[], FormatOptions] {
  const columns = columnsOf(rows).map((name) => [headingOf(name), name]);
  const grid = rows.map((row) =>
    Object.fromEntries(columns.map(([heading, name]) => [heading, cellOf(fieldOf(row, name))])),
  );
  return [grid, { ...options, text: true }];
}

/** The table for a terminal. An entry's path is shown relative to the shelf, and a file's to its entry. */
export function screenLines(rows: Row[], root: string, width: number): string[] {
  const isIn = (folder: string, value: unknown): value is string =>
    typeof value === 'string' && value.startsWith(folder + sep);
  const textOf = (row: Row, name: string): string => {
    const value = fieldOf(row, name);
    if (isIn(root, value)) return value.slice(root.length + 1);
    if (Array.isArray(value)) {
      const entry = Object.values(row).find((each) => isIn(root, each)) ?? root;
      if (value.every((each) => isIn(entry, each)))
        return value.map((file) => file.slice(entry.length + 1)).join(', ');
    }
    const cell = cellOf(value) ?? '';
    return typeof cell === 'string' ? cell : inspect(cell);
  };
  const columns = columnsOf(rows).map((name) => [name, ...rows.map((row) => textOf(row, name))]);
  return alignedLines(columns, width);
}
