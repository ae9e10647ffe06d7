// Splits the text of a table into rows of cells.
import type * as Csv from 'csv-parse/sync';
import { codeOf, messageOf } from '../../../errors.js';
import { loadPackage } from '../../../storage/disk/packages.js';
import type { FormatContext } from '../format.js';
import { guessBoolean } from '../scalar-text.js';
import { badFile } from '../text.js';

/** What makes a cell need quotes, whichever delimiter a reader tries. */
export const NEEDS_QUOTES = /[",;|\t\r\n]|^\s|\s$/;
/** How many rows are looked at to find the delimiter and the header. */
export const SAMPLE_ROWS = 50;

export interface RowCells {
  cells: string[];
}

export interface TableRow extends RowCells {
  /**
   * The indexes of the cells that are in quotes. May be undefined if no cell has needless quotes, which
   * are quotes around a text that does not match `NEEDS_QUOTES`.
   */
  quoted?: number[];
  /** The row's first and last line, counted from 1. */
  line: number;
  lastLine: number;
}

let csv: typeof Csv | undefined;

/** The number of cells up to the last that has content. */
export const filledWidth = ({ cells }: RowCells) => cells.findLastIndex((cell) => cell !== '') + 1;

/** Whether a cell is a number, a date or a boolean, and so hardly the name of a column. */
export const looksLikeData = (cell: string) =>
  /^-?\d[\d\s.,:/TZ+-]*$/.test(cell) || guessBoolean(cell) !== undefined;

/** The most frequent number, and how often it occurs. In a tie, the first wins. */
export function modeOf(numbers: number[]): [number, number] {
  const counts = new Map<number, number>();
  for (const number of numbers) counts.set(number, (counts.get(number) ?? 0) + 1);
  return [...counts].sort((a, b) => b[1] - a[1])[0] ?? [0, 0];
}

/** Splits a text into rows, and drops the empty ones. A row with nothing but one `""` is kept. */
export function split(
  text: string,
  delimiter: string,
  context: FormatContext,
  limit?: number,
): TableRow[] {
  const { path, quotes = true } = context;
  csv ??= loadPackage('csv-parse/sync');
  const rows: TableRow[] = [];
  let quoted: number[] | undefined;
  let line = 1;
  const noteQuotes: Csv.CastingFunction = (cell, { quoting, index }) => {
    if (quoting) (quoted ??= []).push(index);
    return cell;
  };
  try {
    csv.parse(text, {
      delimiter,
      record_delimiter: ['\r\n', '\n', '\r'],
      relax_column_count: true,
      quote: quotes,
      // Allows a quote within a cell, as in 5" disk. Not if any cell starts with a quote, since
      // broken quoting would then go unnoticed.
      relax_quotes: !/(^|[,;|\t]) *"/m.test(text),
      trim: true,
      to: limit,
      // The `cast` callback makes the parser several times slower, so use it only if there
      // may be needless quotes.
      cast: quotes && /"[^",;|\t\n]*"/.test(text) && noteQuotes,
      on_record(cells, { lines }) {
        const row = { cells, quoted, line, lastLine: lines };
        if (filledWidth(row) > 0 || quoted?.length === 1) rows.push(row);
        [quoted, line] = [undefined, lines + 1];
        return limit ? cells : null;
      },
    });
  } catch (error) {
    if (!/QUOTE/.test(codeOf(error) ?? '')) throw error;
    const cause = messageOf(error).split(':')[0].toLowerCase();
    throw badFile(
      { path, line },
      `${cause}. Put the cell in quotes, and double those in it. If quotes are ordinary characters in this file, give the option quotes: false.`,
      error,
    );
  }
  return rows;
}

/**
 * Quotes may be ordinary characters, such as ditto marks. Two of them would then join the rows between
 * them into one cell. This gives the index of a row where that may have happened. It is -1 if there is
 * none, or if the text shows elsewhere that its quotes enclose cells.
 */
export function findHiddenRows(text: string, rows: RowCells[], delimiter: string): number {
  if (!text.includes('"') || text.includes('""') || /^.*"/.test(text.trimStart())) return -1;
  return rows.findIndex(({ cells }) => mayHideRows(cells, delimiter));
}

function mayHideRows(cells: string[], delimiter: string): boolean {
  const long = cells.filter((cell) => cell.includes('\n'));
  if (long.length === 0 || cells.length < 2) return false;
  const lines = cells.join(delimiter).split('\n');
  const rows = lines.filter((line) => line !== '').map((line) => line.split(delimiter));
  if (rows.length < 2 || rows.some(({ length }) => length !== cells.length)) return false;
  const isEdge = (character?: string) => character === '\n' || character === delimiter;
  if (long.some((cell) => isEdge(cell.at(0)) && isEdge(cell.at(-1)))) return true;
  // A real quoted cell, such as an address, may contain both line breaks and commas. It seldom contains
  // tabs, and many programs never quote cells in TSV, so only TSV is in doubt.
  const startsAlike = ([first]: string[]) =>
    first !== '' && looksLikeData(first) === looksLikeData(rows[0][0]);
  return delimiter === '\t' && rows.every(startsAlike);
}
