// Finds the header among the rows of a table, and the names in it.
import { inspect } from 'node:util';
import { quote } from '../../../errors.js';
import type { FormatContext } from '../format.js';
import {
  type Cells,
  filled,
  looksLikeData,
  modeOf,
  NEEDS_QUOTES,
  type Row,
  SAMPLE_ROWS,
} from './rows.js';
import { unguarded } from './cell-text.js';
import { badFile } from '../text.js';

/** A longer block above an empty line is taken for rows, and not for the details of an export. */
const MAX_TITLE_ROWS = 12;
/** What stands among numbers for one that is missing, and so is no name of a column. */
const NO_VALUE = /^(#?n[/.]?a\.?|nan|null|none|[-–.?]+)$/i;

/** The index of the header among the rows. Those above it are a title. */
export function findHeader(all: Row[], { path, types }: FormatContext): number {
  if (endsWithBlankName(all[0])) return 0;
  const rows = all.slice(0, SAMPLE_ROWS);
  const doubt = (other: number) =>
    badFile(
      { path, line: rows[0].line },
      `this could be a title or the header. Name the header's line, ${rows[0].line} or ${rows[other].line}, with the option headerLine. For a table of one column, give the option delimiter.`,
    );
  const [width] = modeOf(rows.map(filled).filter((count) => count > 1));
  const at = rows.findIndex((row) => filled(row) >= width);
  if (at <= 0) {
    // An attachment or a tree has no options, and an earlier version may have written it so.
    if (types) return 0;
    // The writer puts an empty line above a header that would be doubted.
    const other =
      rows[0].line === 1 && mayHeaderBeSecond(rows) ? 1 : findHeaderAfterGap(rows, width);
    if (other > 0) throw doubt(other);
    return 0;
  }
  const [first, header, below] = [rows[0], rows[at], rows.slice(at + 1)];
  if (header.cells.some(looksLikeData)) {
    // A spreadsheet pads a title to the table's width, and a header may hold years.
    if (filled(first) === 1 && first.cells.length > 1) throw doubt(at);
    return 0;
  }
  // A padded title looks like a header with blank names.
  const isPadded = first.cells.length >= width && !isComment(first);
  if (isSetOff(rows, at) && !(isPadded && isDoubleSpaced(rows))) return at;
  if (!rows.slice(0, at).every((row) => filled(row) === 1 || isComment(row))) return 0;
  if (!below.some(({ cells }) => cells.some(looksLikeData))) throw doubt(at);
  if (!isPadded) return at;
  // One blank name is common, so two columns need more evidence.
  const starts = dataColumns(header, below).length;
  const isPair = filled(header) === 2;
  if (isPair && starts === 2) return at;
  const mayBeTitle = !isPair || (starts === 1 && readsAsTitle(rows.slice(0, at), header));
  if (mayBeTitle && !recurs(header, below)) return at;
  throw doubt(at);
}

/** As `Sales report` above `Region,Total`, and unlike `Full name` above `Anna,member`. */
function readsAsTitle(title: Row[], { cells: [left, right] }: Row): boolean {
  const isCapital = (text: string) => /^\p{Lu}/u.test(text);
  const isPhrase = ({ cells: [text] }: Row) => isCapital(text) && text.includes(' ');
  return title.some(isPhrase) && isCapital(left) === isCapital(right);
}

/** As in `name,""`, which is how a last name that is blank is written. No title is padded so. */
export function endsWithBlankName({ cells, quoted = [] }: Row): boolean {
  const last = cells.length - 1;
  if (!cells[0] || cells[last] !== '' || !quoted.includes(last)) return false;
  return quoted.every((index) => index === last || NEEDS_QUOTES.test(cells[index]));
}

const isComment = ({ cells }: Row) => cells[0].startsWith('#');
const isSetOff = (rows: Row[], at: number) => rows[at].line > rows[at - 1].lastLine + 1;
const isDoubleSpaced = (rows: Row[]) =>
  rows.length > 2 && rows.every((_, at) => at === 0 || isSetOff(rows, at));

/** The indexes of the columns that have text in a row, and only data below it. */
function dataColumns(row: Cells, below: Cells[]): number[] {
  return [...row.cells.keys()].filter((index) => {
    const cells = below.map(({ cells }) => cells[index]).filter(Boolean);
    const name = row.cells[index];
    const isText = name !== '' && !looksLikeData(name) && !NO_VALUE.test(name);
    return isText && cells.length > 0 && cells.every(looksLikeData);
  });
}

/** Whether a cell comes again in its column, as a value does. A repeated header does not count. */
function recurs(row: Row, below: Row[]): boolean {
  const others = below.filter(({ cells }) => cells.join() !== row.cells.join());
  return others.some(({ cells }) => cells.some((cell, i) => cell !== '' && cell === row.cells[i]));
}

/** A row that looks like the header, below an empty one and the details of an export. Or else -1. */
function findHeaderAfterGap(rows: Row[], width: number): number {
  const at = rows.findIndex((_, at) => at > 0 && isSetOff(rows, at));
  if (at < 0 || at > MAX_TITLE_ROWS || width === 0 || isDoubleSpaced(rows)) return -1;
  const [first, ...above] = rows.slice(0, at);
  const { cells } = rows[at];
  if (filled(rows[at]) < width || cells.some(looksLikeData) || cells.join() === first.cells.join())
    return -1;
  // Otherwise it is an odd value in a column of numbers.
  const startsHere = (index: number) => !dataColumns(first, above).includes(index);
  const hasDetail = first.cells.some(looksLikeData) && !first.cells.every(looksLikeData);
  return hasDetail || dataColumns(rows[at], rows.slice(at + 1)).some(startsHere) ? at : -1;
}

/** Whether the second row looks like the header, below a comment or the names of groups of columns. */
export function mayHeaderBeSecond([first, second, ...below]: Cells[]): boolean {
  if (!second || second.cells.some(looksLikeData)) return false;
  // Other signs for a missing value would be alike.
  const { size } = new Set(dataColumns(second, below).map((index) => second.cells[index]));
  if (size < 2) return false;
  const names = first.cells.slice(0, filled(second));
  // A blank first name is pandas' index.
  return names.includes('', 1) || (/^# \w/.test(names[0]) && size === names.length);
}

/** R's `write.table` starts each row with its name, in quotes, and has no cell for that in the header. */
export function hasRowNames(header: Row, rows: Row[]): boolean {
  const { length } = header.cells;
  const isNamed = ({ cells, quoted }: Row) => cells.length === length + 1 && quoted?.[0] === 0;
  return (
    header.quoted?.length === length &&
    rows.every(isNamed) &&
    rows.some((row) => filled(row) > length)
  );
}

/** The name of each column. One with neither a name nor any content is undefined. */
export function namesOf(header: Row, rows: Row[], path: string): (string | undefined)[] {
  const width = filled(header);
  for (const row of rows) {
    if (row.cells.length >= width && filled(row) <= header.cells.length) continue;
    const problem = `this row has ${row.cells.length} cells, and the header in line ${header.line} has ${width}. Mend the row, or give the option delimiter, headerLine, columns or quotes.`;
    throw badFile({ path, line: row.line }, problem);
  }
  const names = header.cells.map((cell, index) => {
    const name = unguarded(cell.trim());
    return name === '' && rows.every(({ cells }) => !cells[index]) ? undefined : name;
  });
  const seen = new Set<string>();
  const twice = names.find((name) => name !== undefined && seen.size === seen.add(name).size);
  if (twice === undefined) return names;
  const start = rows[0]?.line;
  const cure = start
    ? `Name them apart in the file, or give the options columns: ${listOf(distinct(names))} and headerLine: ${start}, where the rows start`
    : 'Name them apart in the file';
  const problem = `two columns have ${twice ? `the name ${quote(twice)}` : 'no name'}. ${cure}. If this is not the header, give its line with the option headerLine.`;
  throw badFile({ path, line: header.line }, problem);
}

/** Names to suggest. A column that is left out keeps a blank one. */
function distinct(names: (string | undefined)[]): string[] {
  const taken = new Set(names);
  const used = names.slice(0, names.findLastIndex((name) => name !== undefined) + 1);
  return used.map((name, index) => {
    if (name === undefined || (name !== '' && names.indexOf(name) === index)) return name ?? '';
    let free = `${name || 'column'}_${index + 1}`;
    while (taken.has(free)) free += '_';
    return free;
  });
}

const listOf = (names: string[]) =>
  inspect(names, { breakLength: Infinity, compact: true, maxStringLength: 80 });
