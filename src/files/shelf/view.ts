import { basename } from 'node:path';
import { inspect } from 'node:util';
import { ignoreErrors, messageOf } from '../../errors.js';
import { checkOptions, type Rule } from '../../options.js';
import { openToRead, readStart } from '../../storage/disk/replace.js';
import { escapeControls, formatByteSize } from '../formats/display.js';
import type { Description } from '../formats/format.js';
import { describeFile, formatFor } from '../formats/registry.js';
import { treeLines } from '../formats/tree-lines.js';
import { forEachLeaf } from './attributes.js';
import { fileMetadataPath, type FolderItem, type Folders } from './folders.js';
import { readMetadata } from './metadata.js';

const MAX_NOTE_LENGTH = 100;
const MAX_COLUMNS = 20;
/** A view reads at most this much of a table. For a larger one it shows no count of rows. */
const MAX_TABLE_BYTES = 256 << 10;

/** How much of a shelf a view shows. */
export interface ViewOptions {
  /** How many levels of children. 3 by default. */
  depth?: number;
  /** How many files, and how many children, of each entry. 20 by default. */
  limit?: number;
}

/** One line of a view, and those below it. */
export interface Outline {
  label: string;
  note: string;
  below: Outline[];
}

const COUNT: Rule = [(value) => typeof value === 'number' && value >= 0, 'a number from 0 on'];
const line = (label: string, note = ''): Outline => ({ label, note, below: [] });

/** Reads what a view shows: names, sizes and metadata, and, if asked, each file's columns or shape. */
export function outline(
  folders: Folders,
  names: readonly string[],
  options: ViewOptions = {},
  describesFiles = false,
): Outline {
  checkOptions(options, { depth: COUNT, limit: COUNT });
  const { depth = 3, limit = 20 } = options;
  const some = <T>(items: T[], show: (item: T) => Outline) => [
    ...items.slice(0, limit).map(show),
    ...(items.length > limit ? [line(`... ${items.length - limit} more`)] : []),
  ];
  const visit = (name: string, folder: string, levelsLeft: number): Outline => {
    const { metadata, annotated, files, folders: children } = folders.list(folder);
    const note = metadata.length > 0 ? summary(folders, metadata[0]) : '';
    const hidden = files.length + children.length;
    if (levelsLeft < 0) return line(`${name}/${hidden > 0 ? ' ...' : ''}`, note);
    const fileLine = ({ name, path }: FolderItem) => {
      const notes = [formatByteSize(folders.fs.stat(path)?.size ?? 0)];
      // A file that cannot be described is still shown.
      if (describesFiles) ignoreErrors(() => notes.push(...structureOf(folders, path)));
      if (annotated.includes(path)) notes.push(summary(folders, fileMetadataPath(path)));
      return line(name, notes.join('  ').trimEnd());
    };
    const below = [
      ...some(files, fileLine),
      ...some(children, (child) => {
        const isLast = levelsLeft <= 0 || folders.isLoop(child);
        return visit(child.name, child.path, isLast ? -1 : levelsLeft - 1);
      }),
    ];
    return { label: `${name}/`, note, below };
  };
  const name = names.at(-1) ?? basename(folders.root);
  const folder = folders.folderOf(names);
  return folder === undefined ? line(`${name}/`, '(not created yet)') : visit(name, folder, depth);
}

function describeBriefly({ fs }: Folders, path: string): Description | undefined {
  const format = formatFor(path);
  const isTable = ['csv', 'tsv'].includes(format.extensions[0]);
  if (!isTable || (fs.details(path)?.size ?? 0) <= MAX_TABLE_BYTES) return describeFile(fs, path);
  const file = openToRead(fs, path);
  if (!file) return undefined;
  try {
    const start = readStart(file, MAX_TABLE_BYTES);
    const lines = start.subarray(0, start.lastIndexOf('\n') + 1);
    return {
      columns: format.describe?.({ size: lines.length, read: () => lines }, { path }).columns,
    };
  } finally {
    file.close();
  }
}

/** A table's rows and columns, or an array's type and shape. */
function structureOf(folders: Folders, path: string): string[] {
  const { type = 'array', shape, rows, columns = [] } = describeBriefly(folders, path) ?? {};
  const names = columns.slice(0, MAX_COLUMNS).map((name) => name || '""');
  if (columns.length > names.length) names.push(`... ${columns.length - names.length} more`);
  return [
    shape && `${type} [${shape.join(' × ')}]`,
    rows !== undefined && `${rows} ${rows === 1 ? 'row' : 'rows'}`,
    names.length > 0 && `columns: ${names.join(', ')}`,
  ].filter((note) => typeof note === 'string');
}

/** A metadata file on one line. People use a view to find faults, so an error is shown and not thrown. */
function summary(folders: Folders, path: string): string {
  const parts: string[] = [];
  try {
    forEachLeaf(readMetadata(folders, path).value, (name, value) =>
      parts.push(`${name}: ${inspect(value, { breakLength: Infinity, compact: true })}`),
    );
  } catch (error) {
    return `(${messageOf(error)})`;
  }
  const text = parts.join(', ');
  return text.length > MAX_NOTE_LENGTH
    ? `${text.slice(0, MAX_NOTE_LENGTH).toWellFormed()}...`
    : text;
}

/** The view as text for a terminal. */
export function toText(top: Outline): string {
  const textOf = ({ label, note }: Outline) => escapeControls(note ? `${label}  ${note}` : label);
  return treeLines(top, '── ', textOf).join('\n');
}

function escapeHtml(text: string): string {
  return escapeControls(text).replace(/[&<>"']|[^\0-\x7f]/gu, (it) => `&#${it.codePointAt(0)};`);
}

/** The view as HTML. It has only ASCII, so that it reads the same in a page of any encoding. */
export function toHtml(top: Outline): string {
  const html = ({ label, note, below }: Outline): string => {
    const aside = note && ` <span style="opacity:.65">${escapeHtml(note)}</span>`;
    const text = escapeHtml(label) + aside;
    if (below.length === 0) return `<div>${text}</div>`;
    const inner = `<div style="margin-left:1.5em">${below.map(html).join('')}</div>`;
    return `<details open><summary>${text}</summary>${inner}</details>`;
  };
  return `<div style="font-family:monospace;white-space:pre-wrap">${html(top)}</div>`;
}
