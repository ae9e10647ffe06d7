// Finds the cells of a table in a text: its delimiter, its header and its rows.
import { PerdureError, quote } from '../../../errors.js';
import type { FormatContext } from '../format.js';
import { endsWithBlankName, findHeader, hasRowNames, namesOf } from './header.js';
import {
  filled,
  findHiddenRows,
  modeOf,
  NEEDS_QUOTES,
  type Row,
  SAMPLE_ROWS,
  split,
} from './rows.js';
import { badFile, textOf } from '../text.js';

const DELIMITERS = ['\t', ',', ';', '|'];
/** The start of what R's `write.table` gives: names in quotes with spaces between, or one and a row. */
const R_TABLE = /^"[^"\n]*"(( "[^"\n]*")+(\n|$)|\n"1" [^\s,;|])/;

export interface TableShape {
  delimiter: string;
  /** A column with neither a name nor any content is undefined. */
  names: (string | undefined)[];
  rows: Row[];
  /** Whether needless quotes mark text. They do not in a file that quotes its names too. */
  quotesMarkText: boolean;
  /** Then quotes tell nothing at all. */
  isAllQuoted: boolean;
}

/** The delimiter that splits the most rows into the same number of cells. */
function findDelimiter(text: string, usual: string, context: FormatContext): string {
  if (context.quotes !== false && R_TABLE.test(text)) return ' ';
  const start = text.slice(0, 1 << 16);
  const scored = DELIMITERS.filter((each) => start.includes(each)).map((delimiter) => {
    try {
      const widths = split(text, delimiter, context, SAMPLE_ROWS).map(({ cells }) => cells.length);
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
  throw badFile({ path: context.path, line: 1 }, problem);
}

export function checkDelimiter(delimiter: unknown): string {
  if (typeof delimiter === 'string' && /^[^"'\r\n\w.+-]$/.test(delimiter)) return delimiter;
  const problem = `The option delimiter is ${quote(delimiter)}. Give one character such as ';'.`;
  throw new PerdureError('PERDURE_INVALID', problem);
}

export function layoutOf(bytes: Buffer, usual: string, context: FormatContext): TableShape {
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
    context.delimiter ?? declared?.[1] ?? findDelimiter(text, usual, context),
  );
  const all = split(text, delimiter, context);
  if (all.length === 0)
    return { delimiter, names: [], rows: [], quotesMarkText: false, isAllQuoted: false };
  // An attachment or a tree has no options, and an earlier version may have written it so.
  if (context.quotes === undefined && !context.types) refuseHiddenRows(text, all, delimiter, path);
  const at = columns ? -1 : headerLine ? 0 : findHeader(all, context);
  let header: Row = columns ? { cells: [...columns], line: 1, lastLine: 1 } : all[at];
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
  // `""` keeps an otherwise empty row, but not from a column that is left out.
  const kept = rows.filter((row) => filled(row) > 0 || names[row.quoted?.[0] ?? 0] !== undefined);
  return { delimiter, names, rows: kept, quotesMarkText, isAllQuoted };
}

function refuseHiddenRows(text: string, rows: Row[], delimiter: string, path: string): void {
  const at = findHiddenRows(text, rows, delimiter);
  if (at < 0) return;
  const { line, lastLine } = rows[at];
  throw badFile(
    { path, line },
    `the lines up to ${lastLine} could be one row with a cell in quotes, or a row each. Give the option quotes: true for one row, or false if quotes are ordinary characters.`,
  );
}
