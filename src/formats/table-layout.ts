// Finds the cells of a table in a text: its delimiter, its header and its rows.
import type * as Csv from 'csv-parse/sync';
import { quote } from '../codec/path.js';
import { loadPackage } from '../disk/packages.js';
import { codeOf, messageOf, PerdureError } from '../errors.js';
import { booleanIn } from './cell.js';
import type { FormatContext } from './format.js';
import { badFile, textOf } from './text.js';

const DELIMITERS = ['\t', ',', ';', '|'];
const SAMPLE_ROWS = 50;
/** What makes a cell need quotes, whichever delimiter a reader tries. */
export const NEEDS_QUOTES = /[",;|\t\r\n]|^\s|\s$/;

export interface Row {
  cells: string[];
  /** The indexes of the cells that are in quotes. */
  quoted?: number[];
  /** Where the row starts and ends, counted from 1. */
  line: number;
  lastLine: number;
}

export interface Layout {
  delimiter: string;
  /** A column with neither a name nor any content is undefined. */
  names: (string | undefined)[];
  rows: Row[];
  /** Whether needless quotes mark text. They do not in a file that quotes its names too. */
  quotesMarkText: boolean;
}

let csv: typeof Csv | undefined;

/** The number of cells up to the last that has content. */
const filled = ({ cells }: Row) => cells.findLastIndex((cell) => cell !== '') + 1;
const looksLikeData = (cell = '') =>
  /^-?\d[\d\s.,:/TZ+-]*$/.test(cell) || booleanIn(cell) !== undefined;

/** The rows that are not empty. */
function split(text: string, delimiter: string, path: string, limit?: number): Row[] {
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
      // As in 5" disk. Only where no cell starts with a quote, or a broken one would pass.
      relax_quotes: !/(^|[,;|\t]) *"/m.test(text),
      trim: true,
      to: limit,
      // It slows the parser severalfold, and only needless quotes are of interest.
      cast: /"[^",;|\t\n]*"/.test(text) && noteQuotes,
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
      `${cause}. Put the cell in quotes, and double those in it.`,
      error,
    );
  }
  return rows;
}

/** The most frequent number, and how often it occurs. Of equals, the first. */
function modeOf(numbers: number[]): [number, number] {
  const counts = new Map<number, number>();
  for (const number of numbers) counts.set(number, (counts.get(number) ?? 0) + 1);
  return [...counts].sort((a, b) => b[1] - a[1])[0] ?? [0, 0];
}

/** The delimiter that splits the most rows into the same number of cells. */
function findDelimiter(text: string, usual: string, path: string): string {
  const start = text.slice(0, 1 << 16);
  const scored = DELIMITERS.filter((each) => start.includes(each)).map((delimiter) => {
    try {
      const widths = split(text, delimiter, path, SAMPLE_ROWS).map(({ cells }) => cells.length);
      const score = modeOf(widths.filter((width) => width > 1))[1];
      return { delimiter, score: widths[0] > 1 || score > widths.length / 2 ? score : 0 };
    } catch {
      // Its quotes make no sense with this delimiter. If none fits, the usual one reports them.
      return { delimiter, score: 0 };
    }
  });
  const [best, next] = scored.sort((a, b) => b.score - a.score);
  if (!best?.score) return usual;
  if (best.score !== next?.score || best.delimiter === '\t' || next.delimiter === '|') {
    return best.delimiter;
  }
  const problem = `both ${quote(best.delimiter)} and ${quote(next.delimiter)} could separate the cells. Choose with the option delimiter.`;
  throw badFile({ path, line: 1 }, problem);
}

/** The index of the header among the rows. Those above it are a title. */
function findHeader(rows: Row[], path: string): number {
  const sample = rows.slice(0, SAMPLE_ROWS);
  const [width] = modeOf(sample.map(filled).filter((count) => count > 1));
  const at = sample.findIndex((row) => filled(row) >= width);
  if (at <= 0) return 0;
  const [title, header] = [rows.slice(0, at), rows[at]];
  const doubt = () =>
    badFile(
      { path, line: rows[0].line },
      `this could be a title or the header. Name the header's line, ${rows[0].line} or ${header.line}, with the option headerLine.`,
    );
  if (header.cells.some(looksLikeData)) {
    // A spreadsheet pads a title to the table's width, and a header may hold years.
    if (filled(rows[0]) === 1 && rows[0].cells.length > 1) throw doubt();
    return 0;
  }
  const isSetOff = header.line > rows[at - 1].lastLine + 1;
  if (!title.every((row) => filled(row) === 1 || row.cells[0].startsWith('#')) && !isSetOff)
    return 0;
  if (isSetOff || sample.slice(at + 1).some(({ cells }) => cells.some(looksLikeData))) return at;
  throw doubt();
}

export function checkDelimiter(delimiter: unknown): string {
  if (typeof delimiter === 'string' && /^[^"'\r\n\w.+-]$/.test(delimiter)) return delimiter;
  const problem = `The option delimiter is ${quote(delimiter)}. Give one character such as ';'.`;
  throw new PerdureError('PERDURE_INVALID', problem);
}

export function layoutOf(bytes: Buffer, usual: string, context: FormatContext): Layout {
  const { path, headerLine, columns } = context;
  let text = textOf(bytes, path, context);
  // Where lines end with a return, those inside cells do for the same reason.
  if (/^[^\n]*\r/.test(text)) text = text.replace(/\r\n?/g, '\n');
  const declared = /^"?sep=(.)"?[,;\t]*(?=\n|$)/i.exec(text);
  text = text.slice(declared?.[0].length);
  if (headerLine !== undefined) {
    const lines = text.split('\n');
    if (!Number.isInteger(headerLine) || !lines[headerLine - 1]?.trim()) {
      throw new Error(`the option headerLine is ${quote(headerLine)}, and no such line has text.`);
    }
    text = lines.fill('', 0, headerLine - 1).join('\n');
  }
  const delimiter = checkDelimiter(
    context.delimiter ?? declared?.[1] ?? findDelimiter(text, usual, path),
  );
  const all = split(text, delimiter, path);
  if (all.length === 0) return { delimiter, names: [], rows: [], quotesMarkText: false };
  const at = columns ? -1 : headerLine ? 0 : findHeader(all, path);
  const header: Row = columns ? { cells: [...columns], line: 1, lastLine: 1 } : all[at];
  const rows = all.slice(at + 1);
  const needsQuotes = (name: string) => NEEDS_QUOTES.test(name) || name.includes(delimiter);
  const quotesMarkText =
    !columns && (header.quoted ?? []).every((i) => needsQuotes(header.cells[i]));
  return { delimiter, names: namesOf(header, rows, path), rows, quotesMarkText };
}

function namesOf(header: Row, rows: Row[], path: string): Layout['names'] {
  const width = filled(header);
  for (const row of rows) {
    if (row.cells.length >= width && filled(row) <= header.cells.length) continue;
    const problem = `this row has ${row.cells.length} cells, and the header in line ${header.line} has ${width}. Mend the row, or give the option delimiter or headerLine.`;
    throw badFile({ path, line: row.line }, problem);
  }
  const seen = new Set<string>();
  return header.cells.map((cell, index) => {
    const name = cell.trim();
    if (name === '' && rows.every(({ cells }) => !cells[index])) return undefined;
    if (seen.size < seen.add(name).size) return name;
    const problem = `two columns have ${name ? `the name ${quote(name)}` : 'no name'}. Name them apart, or give the option headerLine if this is not the header.`;
    throw badFile({ path, line: header.line }, problem);
  });
}
