import { basename, join, relative, resolve } from 'node:path';
import { isatty } from 'node:tty';
import { quote } from '../../codec/path.js';
import { withFolderAccess } from '../../disk/access.js';
import { nodeFileSystem } from '../../disk/file-system.js';
import { unescapeName } from '../../disk/names.js';
import { makeFolder, writing } from '../../disk/replace.js';
import { fieldOf } from '../../documents/values.js';
import type { Fields } from '../../formats/plain-data.js';
import { messageOf, PerdureError } from '../../errors.js';
import { type FormatOptions, readFile, writeFile } from '../../formats/index.js';
import { encodeFile, formatFor } from '../../formats/registry.js';
import { faultsOf, valueAt } from '../../shelf/attributes.js';
import { type Entry, openShelf, type Shelf, type ShelfOptions } from '../../shelf/index.js';
import { checkedLayout } from '../../shelf/layout.js';
import { isFieldValue } from '../../shelf/levels.js';
import { assigned, inherit } from '../../shelf/metadata.js';
import { matches } from '../../shelf/query.js';
import { exists } from '../../shelf/errors.js';
import { toPlain } from '../../live/to-plain.js';
import { invalid } from '../../store/options.js';
import { Exit } from '../exit.js';
import { count, output, print, printResult, printText } from '../output.js';
import { ask, Interview } from './ask.js';
import type { Pair } from './pairs.js';
import { valueOf } from './values.js';

const notFound = (what: string) =>
  new PerdureError('PERDURE_NOT_FOUND', `There is no ${what}. Check the path.`);

function existing(path: string, options?: ShelfOptions): Shelf {
  const shelf = openShelf(path, options);
  if (!shelf.exists) throw notFound(`shelf ${path}`);
  return shelf;
}

/** A path within a shelf, written as `ls` and `find` print it. */
function entryAt(shelf: Shelf, path: string): Entry {
  const segments = path.split('/').filter((segment) => segment !== '' && segment !== '.');
  if (segments.includes('..')) throw invalid(`${quote(path)} is not a path within the shelf.`);
  return shelf.entry(...segments.map(unescapeName));
}

/** A path in the shelf, starting as the user's own argument does. */
const shown = (argument: string, path: string) => join(argument, relative(argument, path));

/** As JSON, where a number that it cannot hold becomes text and not `null`. */
const toJson = (value: unknown) =>
  JSON.stringify(value, (_, it: unknown) =>
    typeof it === 'bigint' || (typeof it === 'number' && !Number.isFinite(it)) ? String(it) : it,
  );

function printEntry(argument: string, entry: Entry): void {
  const { path, names, fields } = entry;
  if (!output.isJson) return print(shown(argument, path));
  print(toJson({ path, names, fields, meta: toPlain(entry.meta), files: entry.files() }));
}

function queryOf({ layout }: Shelf, wanted: Pair[]): (entry: Entry) => boolean {
  return (entry) =>
    wanted.every(([name, text]) => {
      const level = layout.levels.find((each) => each.name === name);
      if (level) return isFieldValue(level, entry.fields[name], text || null);
      const found = valueAt(toPlain(entry.meta), name);
      const candidates = [text, valueOf(layout, [name, text]), text === '' ? null : Number(text)];
      return candidates.some((each) => !Number.isNaN(each) && matches(found, each));
    });
}

type InitOptions = ShelfOptions & { layout?: string; required?: string[] };

export function init(path: string, { layout: file, required, ...flags }: InitOptions): void {
  const given = file === undefined ? {} : checkedLayout(file, readFile(file));
  const shelf = openShelf(path, { ...given, ...flags, ...(required && { attributes: required }) });
  writing(path, () =>
    makeFolder(
      withFolderAccess(nodeFileSystem, () => false),
      shelf.path,
    ),
  );
  const { layout } = shelf;
  const levels = layout.levels.map(({ name }) => name).join('/') || 'none';
  printResult({ path: shelf.path, layout }, [`The shelf ${path} is ready. Levels: ${levels}.`]);
}

interface AddOptions {
  set?: Pair[];
  entry?: string;
  input: boolean;
  lockTimeout: number;
}

export async function add(path: string, files: string[], options: AddOptions): Promise<void> {
  const shelf = existing(path, { lockTimeout: options.lockTimeout });
  const { layout } = shelf;
  const names = files.map((file) => shelf.entry(basename(resolve(file))).name);
  files.forEach((file, index) => {
    if (!nodeFileSystem.stat(file)) throw notFound(`file or folder ${file}`);
    if (names.indexOf(names[index]) < index) throw invalid(`Two files are called ${names[index]}.`);
  });
  const given = (options.set ?? []).map((pair) => [pair[0], valueOf(layout, pair)] as const);
  const values: Fields = Object.fromEntries(given);
  const mayAsk = options.input && isatty(0) && isatty(2);
  const interview = mayAsk ? new Interview(shelf, values) : undefined;
  if (layout.levels.length > 0 && options.entry === undefined) {
    await interview?.attributes(await interview.levels());
    const entry = shelf.create(values);
    copyInto(entry, files);
    return printEntry(path, entry);
  }
  const question = { name: 'entry', description: 'its path in the shelf', isOptional: false };
  const place = options.entry ?? (interview && (await ask(question)));
  if (place === undefined) throw invalid('This shelf has no levels. Name the entry with --entry.');
  const entry = entryAt(shelf, place);
  await interview?.attributes(entry);
  const meta = inherit(toPlain(entry.meta), assigned(layout, {}, values));
  const faults = faultsOf(layout.attributes, entry.fields, meta);
  if (faults.length > 0) throw invalid(`Cannot add to ${place}: ${faults.join('; ')}.`);
  const there = [...entry.files(), ...[...entry].map(({ name }) => name)];
  const taken = names.find((name) => there.includes(name));
  if (taken) throw exists(`${join(entry.path, taken)} is there already. Nothing was changed.`);
  if (files.length === 0) entry.assign(values);
  else entry.add(files[0], { meta: values });
  copyInto(entry, files.slice(1));
  printEntry(path, entry);
}

function copyInto(entry: Entry, files: string[]): void {
  for (const file of files) {
    try {
      entry.add(file);
    } catch (error) {
      const code = error instanceof PerdureError ? error.code : 'PERDURE_WRITE_FAILED';
      const cure = `The entry is there without this file and those after it: add them with --entry ${entry.names.join('/')}.`;
      throw new PerdureError(code, `${messageOf(error)} ${cure}`, error);
    }
  }
}

export function ls(path: string, place = '', options: { depth?: number; html?: boolean }): void {
  const entry = entryAt(existing(path), place);
  if (!entry.exists) throw notFound(`entry ${place} in ${path}`);
  if (output.isJson) return [...entry].forEach((child) => printEntry(path, child));
  const view = { depth: options.depth ?? Infinity, limit: Infinity };
  for (const line of (options.html ? entry.toHTML(view) : entry.view(view)).split('\n'))
    print(line);
}

export function find(path: string, wanted: Pair[] = [], { search }: { search?: string }): void {
  const shelf = existing(path);
  const query = queryOf(shelf, wanted);
  const entries = search === undefined ? shelf.find(query) : shelf.search(search).filter(query);
  for (const entry of entries) printEntry(path, entry);
}

type TableOptions = FormatOptions & { where?: Pair[]; output?: string };

export function table(path: string, file: string | undefined, options: TableOptions): void {
  const { where, output: target, ...format } = options;
  const shelf = existing(path);
  if (target !== undefined && nodeFileSystem.stat(target))
    throw exists(`${target} is there already. Remove it, or give another name.`);
  const query = where && queryOf(shelf, where);
  const rows = shelf.table(file, { ...format, where: query });
  if (file && rows.length === 0 && !shelf.find().some((entry) => entry.files().includes(file)))
    throw notFound(`file ${file} in any entry of ${path}`);
  if (target !== undefined) {
    const isGrid = ['csv', 'tsv'].includes(formatFor(target).extensions[0]);
    writeFile(target, isGrid ? gridOf(rows) : rows);
    return printResult({ path: target, rows: rows.length }, [
      `Wrote ${count(rows.length, 'row')} to ${target}.`,
    ]);
  }
  if (output.isJson) return rows.forEach((row) => print(toJson(row)));
  if (rows.length === 0) return;
  const text = encodeFile('table.csv', gridOf(rows)).toString();
  // A pipe gets the cells as they are, and a terminal nothing that it would act on.
  if (isatty(1)) text.trimEnd().split(/\r?\n/).forEach(print);
  else printText(text);
}

/** The same columns in every row. One with lists, or with several types, holds them as text. */
function gridOf(rows: Fields[]): Fields[] {
  const types = new Map<string, Set<string>>();
  for (const [column, value] of rows.flatMap((row) => Object.entries(row))) {
    const seen = types.get(column) ?? new Set();
    types.set(column, value === null ? seen : seen.add(typeof value));
  }
  const cell = (seen: Set<string>, value: unknown = null) => {
    if (value instanceof Date) return value.toJSON();
    if (value === null || typeof value === 'string') return value;
    return seen.size > 1 || seen.has('object') ? toJson(value) : value;
  };
  return rows.map((row) =>
    Object.fromEntries([...types].map(([name, seen]) => [name, cell(seen, fieldOf(row, name))])),
  );
}

export function check(path: string): void {
  const problems = existing(path).check();
  process.exitCode = problems.length > 0 ? Exit.damaged : Exit.done;
  const lines = problems.map((each) => `${shown(path, each.path)}: ${each.problem}`);
  const verdict = problems.length > 0 ? `${count(problems.length, 'problem')}.` : 'No problems.';
  printResult({ problems }, [...lines, verdict]);
}
