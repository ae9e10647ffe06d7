// Finds the header among the rows of a table, and the names in it.
import { inspect } from 'node:util';
import { quote } from '../../../errors.js';
import type { FormatContext } from '../format.js';
import { badFile } from '../text.js';
import { withoutApostrophe } from './cell-text.js';
import {
  filledWidth,
  looksLikeData,
  modeOf,
  NEEDS_QUOTES,
  type RowCells,
  SAMPLE_ROWS,
  type TableRow,
} from './rows.js';

/** A longer block above an empty line is taken for data, and not for a title. */
const MAX_TITLE_ROWS = 12;
/** A placeholder for a missing number, such as `n/a` or `-`. It is not taken for a column's name. */
const NO_VALUE = /^(#?n[/.]?a\.?|nan|null|none|[-–.?]+)$/i;

/** The index of the header among the rows. Those above it are a title. */
export function findHeader(all: TableRow[], { path, types }: FormatContext): number {
  if (endsWithBlankName(all[0])) return 0;
  const rows = all.slice(0, SAMPLE_ROWS);
  const doubt = (other: number) =>
    badFile(
      { path, line: rows[0].line },
      `this could be a title or the header. Name the header's line, ${rows[0].line} or ${rows[other].line}, with the option headerLine. For a table of one column, give the option delimiter.`,
    );
  const [width] = modeOf(rows.map(filledWidth).filter((count) => count > 1));
  const at = rows.findIndex((row) => filledWidth(row) >= width);
  if (at <= 0) {
    // The user cannot give options for an attachment or a tree, so its first row is the header.
    if (types) return 0;
    // The writer puts an empty line above a header that would be ambiguous here.
    const other =
      rows[0].line === 1 && mayHeaderBeSecond(rows) ? 1 : findHeaderAfterGap(rows, width);
    if (other > 0) throw doubt(other);
    return 0;
  }
  const [first, header, below] = [rows[0], rows[at], rows.slice(at + 1)];
  if (header.cells.some(looksLikeData)) {
    // This could be a title that a spreadsheet has padded to the table's width, above a header of years.
    if (filledWidth(first) === 1 && first.cells.length > 1) throw doubt(at);
    return 0;
  }
  // A padded title looks like a header with blank names.
  const isPadded = first.cells.length >= width && !isComment(first);
  if (followsEmptyLine(rows, at) && !(isPadded && isDoubleSpaced(rows))) return at;
  if (!rows.slice(0, at).every((row) => filledWidth(row) === 1 || isComment(row))) return 0;
  if (!below.some(({ cells }) => cells.some(looksLikeData))) throw doubt(at);
  if (!isPadded) return at;
  // A header with one blank name is common. So in a table of two columns, more evidence is needed to take
  // the first row for a title.
  const starts = dataColumns(header, below).length;
  const isPair = filledWidth(header) === 2;
  if (isPair && starts === 2) return at;
  const mayBeTitle = !isPair || (starts === 1 && readsAsTitle(rows.slice(0, at), header));
  if (mayBeTitle && !recurs(header, below)) return at;
  throw doubt(at);
}

/** True for `Sales report` above `Region,Total`, and false for `Full name` above `Anna,member`. */
function readsAsTitle(title: TableRow[], { cells: [left, right] }: TableRow): boolean {
  const isCapital = (text: string) => /^\p{Lu}/u.test(text);
  const isPhrase = ({ cells: [text] }: TableRow) => isCapital(text) && text.includes(' ');
  return title.some(isPhrase) && isCapital(left) === isCapital(right);
}

/**
 * Whether a row ends with a quoted empty cell, as in `name,""`. That is how perdure writes a header whose
 * last name is blank. A title never looks like this.
 */
export function endsWithBlankName({ cells, quoted = [] }: TableRow): boolean {
  const last = cells.length - 1;
  if (!cells[0] || cells[last] !== '' || !quoted.includes(last)) return false;
  return quoted.every((index) => index === last || NEEDS_QUOTES.test(cells[index]));
}

const isComment = ({ cells }: TableRow) => cells[0].startsWith('#');
const followsEmptyLine = (rows: TableRow[], at: number) =>
  rows[at].line > rows[at - 1].lastLine + 1;
const isDoubleSpaced = (rows: TableRow[]) =>
  rows.length > 2 && rows.every((_, at) => at === 0 || followsEmptyLine(rows, at));

/** The indexes of the columns that have text in a row, and only numbers, dates or booleans below it. */
function dataColumns(row: RowCells, below: RowCells[]): number[] {
  return [...row.cells.keys()].filter((index) => {
    const cells = below.map(({ cells }) => cells[index]).filter(Boolean);
    const name = row.cells[index];
    const isText = name !== '' && !looksLikeData(name) && !NO_VALUE.test(name);
    return isText && cells.length > 0 && cells.every(looksLikeData);
  });
}

/** Whether a cell of the row recurs below it, which suggests data. A repeated header does not count. */
function recurs(row: TableRow, below: TableRow[]): boolean {
  const others = below.filter(({ cells }) => cells.join() !== row.cells.join());
  return others.some(({ cells }) => cells.some((cell, i) => cell !== '' && cell === row.cells[i]));
}

/**
 * The index of a likely header that follows a preamble (such as `Exported,2024-06-10`) and an empty
 * line. -1 if there is none.
 */
function findHeaderAfterGap(rows: TableRow[], width: number): number {
  const at = rows.findIndex((_, at) => at > 0 && followsEmptyLine(rows, at));
  if (at < 0 || at > MAX_TITLE_ROWS || width === 0 || isDoubleSpaced(rows)) return -1;
  const [first, ...above] = rows.slice(0, at);
  const { cells } = rows[at];
  if (
    filledWidth(rows[at]) < width ||
    cells.some(looksLikeData) ||
    cells.join() === first.cells.join()
  )
    return -1;
  // If a column already has numbers above the empty line, a text further down is an odd value, not a name.
  const startsHere = (index: number) => !dataColumns(first, above).includes(index);
  const hasDetail = first.cells.some(looksLikeData) && !first.cells.every(looksLikeData);
  return hasDetail || dataColumns(rows[at], rows.slice(at + 1)).some(startsHere) ? at : -1;
}

/** Whether the second row looks like the header, below a comment or the names of groups of columns. */
export function mayHeaderBeSecond([first, second, ...below]: RowCells[]): boolean {
  if (!second || second.cells.some(looksLikeData)) return false;
  // Names differ from each other, whereas placeholders for missing values would all be the same.
  const { size } = new Set(dataColumns(second, below).map((index) => second.cells[index]));
  if (size < 2) return false;
  const names = first.cells.slice(0, filledWidth(second));
  // A blank name in the first column does not count: pandas writes one for its index column.
  return names.includes('', 1) || (/^# \w/.test(names[0]) && size === names.length);
}

/**
 * Whether each row starts with its own name, in quotes, for which the header has no cell. R's
 * `write.table` writes that.
 */
export function hasRowNames(header: TableRow, rows: TableRow[]): boolean {
  const { length } = header.cells;
  const isNamed = ({ cells, quoted }: TableRow) => cells.length === length + 1 && quoted?.[0] === 0;
  return (
    header.quoted?.length === length &&
    rows.every(isNamed) &&
    rows.some((row) => filledWidth(row) > length)
  );
}

/** The name of each column. One with neither a name nor any content is undefined. */
export function namesOf(header: TableRow, rows: TableRow[], path: string): (string | undefined)[] {
  const width = filledWidth(header);
  for (const row of rows) {
    if (row.cells.length >= width && filledWidth(row) <= header.cells.length) continue;
    const problem = `this row has ${row.cells.length} cells, and the header in line ${header.line} has ${width}. Correct the row, or give the option delimiter, headerLine, columns or quotes.`;
    throw badFile({ path, line: row.line }, problem);
  }
  const names = header.cells.map((cell, index) => {
    const name = withoutApostrophe(cell.trim());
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

/** Unique names, for an error message to suggest. A column that is left out keeps a blank name. */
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
