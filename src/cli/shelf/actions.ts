// The bodies of the `shelf` subcommands. `commands/shelf.ts` declares their flags.
import { basename, join, resolve } from 'node:path';
import { isatty } from 'node:tty';
import type { PlainObject } from '../../core/codec/plain-object.js';
import { toPlain } from '../../core/live/to-plain.js';
import { invalid, messageOf, PerdureError } from '../../errors.js';
import { fieldOf } from '../../files/documents/values.js';
import { readFile } from '../../files/formats/index.js';
import { setField } from '../../files/formats/plain-data.js';
import { exists, notFound } from '../../files/shelf/errors.js';
import {
  type Entry,
  type Layout,
  openShelf,
  type Shelf,
  type ShelfOptions,
} from '../../files/shelf/index.js';
import { checkedLayout } from '../../files/shelf/layout.js';
import { metadataFaults, missingLevelValues } from '../../files/shelf/level-values.js';
import { inherit, withAssigned } from '../../files/shelf/metadata.js';
import { withFolderAccess } from '../../storage/disk/access.js';
import { nodeFileSystem } from '../../storage/disk/node-file-system.js';
import { makeFolder, withWriteErrors } from '../../storage/disk/replace.js';
import { Exit } from '../exit.js';
import { count, output, print, printResult } from '../output.js';
import { type AddRequest, Interview } from './interview.js';
import { displayPath, entryAt, existingShelf } from './lookup.js';
import type { NameValue } from './pairs.js';
import { invalidFileOptions, printEntry, queryOf, type ReadFlags } from './results.js';
import { Terminal } from './terminal.js';
import { valueOf } from './values.js';

export { table } from './table.js';

interface InitFlags extends ShelfOptions {
  layout?: string;
  levels?: string[];
  required?: string[];
}

/** The settings that a layout file gives, checked, and without defaults for the rest. */
function layoutIn(file: string): Partial<Layout> {
  const value = readFile<PlainObject>(file);
  const parts = Object.entries(checkedLayout(file, value));
  return Object.fromEntries(parts.filter(([name]) => Object.hasOwn(value, name)));
}

/** Creates a shelf or changes its layout. Any setting that is not given keeps its value. */
export function init(path: string, options: InitFlags): void {
  const { layout: file, levels: names, required, ...flags } = options;
  const given = file === undefined ? {} : layoutIn(file);
  const known = { ...openShelf(path).layout, ...given };
  const changes: ShelfOptions = { ...given, ...flags };
  if (names) changes.levels = names.map((it) => known.levels.find(({ name }) => name === it) ?? it);
  for (const name of required ?? []) {
    setField(known.attributes, name, {
      ...Object(fieldOf(known.attributes, name)),
      required: true,
    });
    changes.attributes = known.attributes;
  }
  const shelf = openShelf(path, changes);
  withWriteErrors(path, () =>
    makeFolder(
      withFolderAccess(nodeFileSystem, () => false),
      shelf.path,
    ),
  );
  const { layout } = shelf;
  const levels = layout.levels.map(({ name }) => name).join('/') || 'none';
  printResult({ path: shelf.path, layout }, [`The shelf ${path} is ready. Levels: ${levels}.`]);
}

interface AddFlags {
  set?: NameValue[];
  entry?: string;
  input: boolean;
  lockTimeout: number;
}

export async function add(path: string, files: string[], options: AddFlags): Promise<void> {
  const shelf = existingShelf(path, { lockTimeout: options.lockTimeout });
  const { layout } = shelf;
  const names = files.map((file) => shelf.entry(basename(resolve(file))).name);
  files.forEach((file, index) => {
    if (!nodeFileSystem.stat(file)) throw notFound(`file or folder ${file}`);
    if (names.indexOf(names[index]) < index) throw invalid(`Two files are called ${names[index]}.`);
  });
  const given = (options.set ?? []).map((pair) => [pair[0], valueOf(layout, pair)] as const);
  let request: AddRequest = { values: Object.fromEntries(given), entryPath: options.entry, files };
  if (options.input && isatty(0) && isatty(2)) request = await completed(shelf, request);
  if (request.entryPath === undefined) {
    if (layout.levels.length === 0)
      throw invalid('This shelf has no levels. Name the entry with --entry.');
    const entry = shelf.create(request.values);
    copyInto(entry, files);
    return printEntry(path, entry);
  }
  const { entryPath } = request;
  const entry = entryAt(shelf, entryPath);
  const { fields } = entry;
  const old = toPlain(entry.meta);
  const values = { ...missingLevelValues(layout, fields, old), ...request.values };
  const meta = inherit(old, withAssigned(layout, {}, values));
  const faults = metadataFaults(layout, fields, meta);
  if (faults.length > 0) throw invalid(`Cannot add to ${entryPath}: ${faults.join('; ')}.`);
  const there = [...entry.files(), ...[...entry].map(({ name }) => name)];
  const taken = names.find((name) => there.includes(name));
  if (taken) throw exists(`${join(entry.path, taken)} is there already. Nothing was changed.`);
  if (files.length === 0) entry.assign(values);
  else entry.add(files[0], { meta: values });
  copyInto(entry, files.slice(1));
  printEntry(path, entry);
}

/** Asks the user for the values that the request lacks. If it lacks none, nothing is asked. */
async function completed(shelf: Shelf, request: AddRequest): Promise<AddRequest> {
  const interview = new Interview(shelf, request);
  if (!interview.hasQuestions) return request;
  const terminal = new Terminal(process.stdin, process.stderr);
  try {
    return await interview.run(terminal);
  } finally {
    terminal.close();
  }
}

function copyInto(entry: Entry, files: string[]): void {
  for (const file of files) {
    try {
      entry.add(file);
    } catch (error) {
      const code = error instanceof PerdureError ? error.code : 'PERDURE_WRITE_FAILED';
      const cure = `The entry is there without this file and those after it: add them with --entry ${entry.path}.`;
      throw new PerdureError(code, `${messageOf(error)} ${cure}`, error);
    }
  }
}

export function ls(
  path: string,
  entryPath = '',
  options: { depth?: number; html?: boolean },
): void {
  const entry = entryAt(existingShelf(path), entryPath);
  if (!entry.exists) throw notFound(`entry ${entryPath} in ${path}`);
  if (output.isJson) return [...entry].forEach((child) => printEntry(path, child));
  const view = { depth: options.depth ?? Infinity, limit: Infinity };
  for (const line of (options.html ? entry.toHTML(view) : entry.view(view)).split('\n'))
    print(line);
}

export function find(
  path: string,
  wanted: NameValue[] = [],
  flags: ReadFlags & { search?: string },
): void {
  const shelf = existingShelf(path, { bigNumbers: flags.bigNumbers });
  const [query, options] = [queryOf(shelf, wanted), invalidFileOptions(flags)];
  const entries =
    flags.search === undefined
      ? shelf.find(query, options)
      : shelf.search(flags.search, options).filter(query);
  for (const entry of entries) printEntry(path, entry);
}

export function check(path: string): void {
  const problems = existingShelf(path).check();
  process.exitCode = problems.length > 0 ? Exit.damaged : Exit.done;
  const lines = problems.map((each) => `${displayPath(path, each.path)}: ${each.problem}`);
  const verdict = problems.length > 0 ? `${count(problems.length, 'problem')}.` : 'No problems.';
  printResult({ problems }, [...lines, verdict]);
}
