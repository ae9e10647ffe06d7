// Finds the cells of a table in a text: its delimiter, its header and its rows.
import { invalid, quote } from '../../../errors.js';
import type { FormatContext } from '../format.js';
import { badFile, textOf } from '../text.js';
import { endsWithBlankName, findHeader, hasRowNames, namesOf } from './header.js';
import {
  filledWidth,
  findHiddenRows,
  modeOf,
  NEEDS_QUOTES,
  SAMPLE_ROWS,
  split,
  type TableRow,
} from './rows.js';

const DELIMITERS = ['\t', ',', ';', '|'];
/** How R's `write.table` starts: quoted names with spaces between, or one quoted name and then row "1". */
const R_TABLE = /^"[^"\n]*"(( "[^"\n]*")+(\n|$)|\n"1" [^\s,;|])/;

export interface SplitTable {
  delimiter: string;
  /** A column with neither a name nor any content is undefined. */
  names: (string | undefined)[];
  rows: TableRow[];
  /**
   * Whether a cell with needless quotes, such as `"12"`, is text. False if the header
   * has needless quotes too.
   */
  quotesMarkText: boolean;
  /** Every cell has quotes, so they say nothing about a cell's type. */
  isAllQuoted: boolean;
}

/** The delimiter that splits the most rows into the same number of cells. */
function findDelimiter(text: string, usualDelimiter: string, context: FormatContext): string {
  if (context.quotes !== false && R_TABLE.test(text)) return ' ';
  const start = text.slice(0, 1 << 16);
  const scored = DELIMITERS.filter((each) => start.includes(each)).map((delimiter) => {
    try {
      const widths = split(text, delimiter, context, SAMPLE_ROWS).map(({ cells }) => cells.length);
      const score = modeOf(widths.filter((width) => width > 1))[1];
      return { delimiter, score: widths[0] > 1 || score > widths.length / 2 ? score : 0 };
    } catch {
      // The text's quotes do not parse with this delimiter. If no delimiter fits, parsing with
      // `usualDelimiter` reports the error.
      return { delimiter, score: 0 };
    }
  });
  const [best, next] = scored.sort((a, b) => b.score - a.score);
  if (!best?.score) return usualDelimiter;
  if (best.score !== next?.score || best.delimiter === '\t' || next.delimiter === '|') {
    return best.delimiter;
  }
  const problem = `both ${quote(best.delimiter)} and ${quote(next.delimiter)} could separate the cells. Choose with the option delimiter.`;
  throw badFile({ path: context.path, line: 1 }, problem);
}

export function checkDelimiter(delimiter: unknown): string {
  if (typeof delimiter === 'string' && /^[^"'\r\n\w.+-]$/.test(delimiter)) return delimiter;
  const problem = `The option delimiter is ${quote(delimiter)}. Give one character such as ';'.`;
  throw invalid(problem);
}

/** Decodes a table's bytes, and splits them into column names and rows of text. */
export function shapeOf(bytes: Buffer, usualDelimiter: string, context: FormatContext): SplitTable {
  const { path, headerLine, columns } = context;
  let text = textOf(bytes, path, context);
  // If the file's lines end with CR or CRLF, so do the lines within its cells. Both become LF.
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
    context.delimiter ?? declared?.[1] ?? findDelimiter(text, usualDelimiter, context),
  );
  const all = split(text, delimiter, context);
  if (all.length === 0)
    return { delimiter, names: [], rows: [], quotesMarkText: false, isAllQuoted: false };
  // The user cannot give options for an attachment or a tree, so its quotes always enclose cells.
  if (context.quotes === undefined && !context.types) refuseHiddenRows(text, all, delimiter, path);
  const at = columns ? -1 : headerLine ? 0 : findHeader(all, context);
  let header: TableRow = columns ? { cells: [...columns], line: 1, lastLine: 1 } : all[at];
  const rows = all.slice(at + 1);
  const needsQuotes = (name: string) => NEEDS_QUOTES.test(name) || name.includes(delimiter);
  const quotesMarkText =
    !columns &&
    (endsWithBlankName(header) || (header.quoted ?? []).every((i) => needsQuotes(header.cells[i])));
  const isAllQuoted = all.every(
    ({ cells, quoted = [] }) => quoted.length >= cells.filter(Boolean).length,
  );
  if (hasRowNames(header, rows)) header = { ...header, cells: ['', ...header.cells] };
  const names = namesOf(header, rows, path);
  // A row with nothing but `""` is kept, unless that cell is in a column that is dropped for having no name.
  const kept = rows.filter(
    (row) => filledWidth(row) > 0 || names[row.quoted?.[0] ?? 0] !== undefined,
  );
  return { delimiter, names, rows: kept, quotesMarkText, isAllQuoted };
}

function refuseHiddenRows(text: string, rows: TableRow[], delimiter: string, path: string): void {
  const at = findHiddenRows(text, rows, delimiter);
  if (at < 0) return;
  const { line, lastLine } = rows[at];
  throw badFile(
    { path, line },
    `the lines up to ${lastLine} could be one row with a cell in quotes, or a row each. Give the option quotes: true for one row, or false if quotes are ordinary characters.`,
  );
}
