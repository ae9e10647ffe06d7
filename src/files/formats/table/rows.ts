// Splits the text of a table into rows of cells.
import type * as Csv from 'csv-parse/sync';
import { loadPackage } from '../../../storage/disk/packages.js';
import { codeOf, messageOf } from '../../../errors.js';
import { guessBoolean } from '../scalar-text.js';
import type { FormatContext } from '../format.js';
import { badFile } from '../text.js';

/** What makes a cell need quotes, whichever delimiter a reader tries. */
export const NEEDS_QUOTES = /[",;|\t\r\n]|^\s|\s$/;
/** How many rows are looked at to find the delimiter and the header. */
export const SAMPLE_ROWS = 50;

export interface Cells {
  cells: string[];
}

export interface Row extends Cells {
  /** The indexes of the cells that are in quotes. It may be missing if all of them need theirs. */
  quoted?: number[];
  /** Where the row starts and ends, counted from 1. */
  line: number;
  lastLine: number;
}

let csv: typeof Csv | undefined;

/** The number of cells up to the last that has content. */
export const filled = ({ cells }: Cells) => cells.findLastIndex((cell) => cell !== '') + 1;

/** Whether a cell is a number, a date or a boolean, and so hardly the name of a column. */
export const looksLikeData = (cell: string) =>
  /^-?\d[\d\s.,:/TZ+-]*$/.test(cell) || guessBoolean(cell) !== undefined;

/** The most frequent number, and how often it occurs. Of equals, the first. */
export function modeOf(numbers: number[]): [number, number] {
  const counts = new Map<number, number>();
  for (const number of numbers) counts.set(number, (counts.get(number) ?? 0) + 1);
  return [...counts].sort((a, b) => b[1] - a[1])[0] ?? [0, 0];
}

/** The rows that are not empty. One that has nothing but `""` counts. */
export function split(
  text: string,
  delimiter: string,
  context: FormatContext,
  limit?: number,
): Row[] {
  const { path, quotes = true } = context;
  csv ??= loadPackage('csv-parse/sync');
  const rows: Row[] = [];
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
      // As in 5" disk. Only where no cell starts with a quote, or a broken one would pass.
      relax_quotes: !/(^|[,;|\t]) *"/m.test(text),
      trim: true,
      to: limit,
      // It slows the parser severalfold, and only needless quotes are of interest.
      cast: quotes && /"[^",;|\t\n]*"/.test(text) && noteQuotes,
      on_record(cells, { lines }) {
        const row = { cells, quoted, line, lastLine: lines };
        if (filled(row) > 0 || quoted?.length === 1) rows.push(row);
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
 * The index of a row whose quotes may be ordinary characters, as ditto marks are, and would then hide
 * rows in a cell. It is -1 if there is none, or if the text shows elsewhere that it has real quotes.
 */
export function findHiddenRows(text: string, rows: Cells[], delimiter: string): number {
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
  // An address has lines and commas. Text seldom has tabs, and many programs never quote between them.
  const startsAlike = ([first]: string[]) =>
    first !== '' && looksLikeData(first) === looksLikeData(rows[0][0]);
  return delimiter === '\t' && rows.every(startsAlike);
}
