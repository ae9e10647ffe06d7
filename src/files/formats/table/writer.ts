// Writes a table so that reading it gives the same values, and throws where that is impossible.
import type * as Csv from 'csv-stringify/sync';
import { quote } from '../../../errors.js';
import { loadPackage } from '../../../storage/disk/packages.js';
import type { FormatContext } from '../format.js';
import { cannotHold } from '../plain-data.js';
import { spellNumber } from '../scalar-text.js';
import { looksTyped, withApostrophe } from './cell-text.js';
import { mayHeaderBeSecond } from './header.js';
import { type CellValue, tableFrom, type TableInput } from './input.js';
import { findHiddenRows, NEEDS_QUOTES, SAMPLE_ROWS } from './rows.js';
import { checkDelimiter } from './shape.js';

let csv: typeof Csv | undefined;

/** A cell's text. Wrapping it in an array forces quotes around it. */
type OutputCell = string | [string];

interface TableStyle extends FormatContext {
  delimiter: string;
  /**
   * Whether all names in the header get quotes. The reader then does not take needless quotes as a sign
   * of text, and reads `""` as null.
   */
  quotesNames: boolean;
  /** The indexes of the rows that have only null or empty texts, and would be empty lines. */
  emptyRows: Set<number>;
}

const UNQUOTABLE = 'needs quotes. Leave out the option quotes';

const textIn = (cell: OutputCell) => (typeof cell === 'string' ? cell : cell[0]);
const typeOf = (value: unknown) => (typeof value === 'bigint' ? 'number' : typeof value);
const isTyped = (value: CellValue) => value !== null && typeof value !== 'string';

/** The text of a table. `usualDelimiter` is the delimiter of the file's extension. */
export function stringifyTable(
  value: unknown,
  usualDelimiter: string,
  context: FormatContext,
): string {
  const table = tableFrom(value, context);
  const delimiter = checkDelimiter(context.delimiter ?? usualDelimiter);
  const style = {
    ...context,
    delimiter,
    quotesNames: false,
    emptyRows: emptyRowsOf(table, context),
  };
  const records = recordsOf(table, style);
  if (table.columns.size === 0) return '';
  let text = stringify(records, style);
  const rows = records.map((cells) => ({ cells: cells.map(textIn) }));
  if (context.quotes !== false && findHiddenRows(text, rows, delimiter) >= 0) {
    // Quotes in the header tell the reader that the quotes in the rows enclose cells, and are
    // not ordinary characters.
    text = stringify(recordsOf(table, { ...style, quotesNames: true }), style);
  }
  // An empty first line keeps the reader from taking the header for a title or for Excel's `sep=`, and
  // from taking a CR within the header for the file's line end.
  const isMistakable =
    mayHeaderBeSecond(rows.slice(0, SAMPLE_ROWS)) ||
    /^"?sep=."?[,;\t"]*\r?\n/i.test(text) ||
    (context.lineEnd !== '\r\n' && /^[^\n]*\r/.test(text));
  if (isMistakable) text = (context.lineEnd ?? '\n') + text;
  // Without a byte-order mark, a zero at the start would be taken for UTF-16.
  return context.bom || /^.?\0/s.test(text) ? `\ufeff${text}` : text;
}

function stringify(
  records: OutputCell[][],
  { delimiter, quotes = true, lineEnd = '\n' }: TableStyle,
): string {
  if (!quotes) return records.map((cells) => cells.join(delimiter) + lineEnd).join('');
  csv ??= loadPackage('csv-stringify/sync');
  return csv.stringify(records, {
    delimiter,
    record_delimiter: lineEnd,
    quoted_match: NEEDS_QUOTES,
    cast: { object: (cell) => ({ value: String(cell[0]), quoted: true, quoted_empty: true }) },
  });
}

function emptyRowsOf({ columns, length }: TableInput, { missing }: FormatContext): Set<number> {
  const lists = [...columns.values()];
  const isEmpty = (value: CellValue) => (value ?? missing?.[0] ?? '') === '';
  const rows = Array.from({ length }, (_, row) => row);
  return new Set(rows.filter((row) => lists.every((values) => isEmpty(values[row]))));
}

/** The header, and then the rows. */
function recordsOf(table: TableInput, given: TableStyle): OutputCell[][] {
  const [names, lists] = [[...table.columns.keys()], [...table.columns.values()]];
  const typed = lists.findIndex((values) => values.some(isTyped));
  // A row of nulls needs one `""`, or it would be an empty line. The reader takes `""` for null only in
  // a column of numbers or booleans, or if the names have quotes.
  const nullRows = [...given.emptyRows].filter((row) =>
    lists.every((values) => values[row] === null),
  );
  const isNameless = names.length === 1 && names[0] === '';
  const quotesNames = given.quotesNames || isNameless || (nullRows.length > 0 && typed < 0);
  const style = { ...given, quotesNames };
  for (const row of style.emptyRows) {
    if (canKeep(row, table, style)) continue;
    throw cannotHold(
      style.path,
      [row],
      'an empty row would be skipped on reading. Leave it out, or give the option missing',
    );
  }
  const columns = names.map((name) => cellsOf(table, name, style));
  for (const row of nullRows) columns[Math.max(typed, 0)][row] = [''];
  const header = names.map((name, index) =>
    nameCell(name, columns[index], index === names.length - 1, style),
  );
  return [
    header,
    ...Array.from({ length: table.length }, (_, row) => columns.map((cells) => cells[row])),
  ];
}

/** Whether an empty row can be written as one with a single `""`, and be read back the same. */
function canKeep(row: number, { columns, length }: TableInput, style: TableStyle): boolean {
  if (style.quotes === false) return false;
  const [names, lists] = [[...columns.keys()], [...columns.values()]];
  if (!style.quotesNames) return lists.filter((values) => values[row] === '').length <= 1;
  const isBare = (name: string) => !NEEDS_QUOTES.test(name) && !name.includes(style.delimiter);
  return (
    style.emptyRows.size < length &&
    names.some(isBare) &&
    (names.length === 1 || names.at(-1) !== '')
  );
}

function nameCell(
  name: string,
  cells: OutputCell[],
  isLast: boolean,
  style: TableStyle,
): OutputCell {
  const text = withApostrophe(name);
  const refusal = (reason: string) =>
    cannotHold(style.path, [], `a column named ${quote(name)} ${reason}`);
  if (text !== text.trim()) throw refusal('would not be read back so. Rename it');
  if (name === '' && style.quotesNames && style.quotes === false) throw refusal(UNQUOTABLE);
  const obstacle = whyUnwritable(text, style);
  if (obstacle) throw refusal(obstacle);
  if (name === '' && cells.length > 0 && cells.every((cell) => textIn(cell) === '')) {
    throw refusal('and without values would be skipped on reading. Leave it out');
  }
  // A header that ends with a delimiter would pass for a title.
  const isQuoted = style.quotesNames || (name === '' && isLast);
  return isQuoted && style.quotes !== false ? [text] : text;
}

/** Why a text cannot be written with these options. Undefined if it can. */
function whyUnwritable(
  text: string,
  { quotes, lineEnd, delimiter }: TableStyle,
): string | undefined {
  if (quotes === false && (/[\r\n]|^\s|\s$/.test(text) || text.includes(delimiter))) {
    return UNQUOTABLE;
  }
  if (lineEnd === '\r\n' && text.includes('\r')) {
    return "has a return, which would be read back as a line feed. Replace it with '\\n', or leave out the option lineEnd";
  }
  return undefined;
}

function cellsOf(table: TableInput, name: string, style: TableStyle): OutputCell[] {
  const { path, decimal = '.', text = [], missing = [] } = style;
  const values = table.columns.get(name) ?? [];
  const first = values.find((value) => value !== null);
  const mayMix = text === true || text.includes(name);
  // A column of texts that all look like numbers or booleans must be marked as text.
  const needsMark = values.every(
    (it, row) =>
      it === null || style.emptyRows.has(row) || (typeof it === 'string' && looksTyped(it)),
  );
  // Quotes can mark a cell as text only if it would not need quotes anyway.
  const canMark = (text: string) =>
    style.quotes !== false && !style.quotesNames && !NEEDS_QUOTES.test(text);
  const spell = (value: Exclude<CellValue, null>): OutputCell => {
    if (typeof value === 'number') return spellNumber(value).replace('.', decimal);
    if (typeof value !== 'string') return String(value);
    const cell = withApostrophe(value);
    if (canMark(cell) && (needsMark || cell === '' || missing.includes(cell))) return [cell];
    return needsMark && value !== '' ? `'${value}` : cell;
  };
  return values.map((value, row) => {
    const refusal = (reason: string) => cannotHold(path, table.keysOf(row, name), reason);
    if (value !== null && typeOf(value) !== typeOf(first) && !mayMix) {
      throw refusal(
        `this ${typeof value} is in a column of ${typeof first}s, so all would be read back as text. Use null for a missing value, or name the column in the option text`,
      );
    }
    const cell = value === null ? (missing[0] ?? '') : spell(value);
    if (value !== null && typeof cell === 'string' && (cell === '' || missing.includes(cell))) {
      throw refusal(
        `${quote(value)} would be read back as null. Use null, or change the option missing or quotes`,
      );
    }
    const obstacle = whyUnwritable(textIn(cell), style);
    if (obstacle) throw refusal(`${quote(textIn(cell))} ${obstacle}`);
    return cell;
  });
}
