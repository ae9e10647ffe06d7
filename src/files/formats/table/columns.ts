// Turns the cells of a table into values, a column at a time.
import type { PlainObject } from '../../../core/codec/plain-object.js';
import { quote } from '../../../errors.js';
import type { FormatContext } from '../format.js';
import { setField } from '../plain-data.js';
import { type DecimalMark, guessBoolean, guessLocalNumber } from '../scalar-text.js';
import { badFile } from '../text.js';
import { withoutApostrophe } from './cell-text.js';
import { filledWidth, NEEDS_QUOTES } from './rows.js';
import type { SplitTable } from './shape.js';

/** An address such as `192.168.100.200`, whose dots could be taken for separators of thousands. */
const IP_ADDRESS = /^(\d\d?|1\d\d|2[0-4]\d|25[0-5])(\.(1\d\d|2[0-4]\d|25[0-5])){3}$/;

/** Two whole numbers, such as the choices `1,3` in a survey. */
const LIST_OF_TWO = /^([1-9]\d*),([1-9]\d*)$/;

/** A version such as `2.1`, or a day such as `24.12`. */
const VERSION_OR_DAY = /^[1-9]\d?\.\d\d?$/;

interface ParsedColumn {
  name: string;
  /** An empty or missing cell is null. */
  cells: (string | null)[];
  /** The column as booleans, if every cell is one. */
  booleans?: (boolean | null)[];
  /** The column as numbers, for each decimal mark that makes every cell a number. */
  numbers: Partial<Record<DecimalMark, (number | null)[]>>;
}

/**
 * Evidence from the columns that parse as numbers with only one of the two decimal marks. It helps to
 * choose the mark for the columns that parse with both.
 */
interface DecimalMarkEvidence {
  /** Some column parses as numbers with a decimal point, and not with a comma. */
  point: boolean;
  /** Some column parses as numbers with a decimal comma, and not with a point. */
  comma: boolean;
  /** The commas in such a column cannot be separators in a list, as in `1,3`. */
  isCommaSure: boolean;
  /** The points in such a column cannot be part of a version or a day, as in `2.1` or `24.12`. */
  isPointSure: boolean;
}

/** All cells converted, or undefined if one cannot be. */
function convert<T>(cells: (string | null)[], read: (text: string) => T | undefined) {
  const values: (T | null)[] = [];
  for (const cell of cells) {
    const value = cell === null ? null : read(cell);
    if (value === undefined) return undefined;
    values.push(value);
  }
  return values;
}

function columnAt(
  index: number,
  name: string,
  shape: SplitTable,
  context: FormatContext,
): ParsedColumn {
  const { missing = [] } = context;
  let isText = context.text === true || Boolean(context.text?.includes(name));
  const cells = shape.rows.map(({ cells, quoted }) => {
    const cell = cells[index] ?? '';
    const isMissing = cell === '' || missing.includes(cell);
    // R writes a missing value as a bare NA, and the string NA in quotes.
    const mayBeMarked = shape.quotesMarkText || (cell !== '' && isMissing && !shape.isAllQuoted);
    const isMarked = mayBeMarked && quoted?.includes(index) && !NEEDS_QUOTES.test(cell);
    if (isMarked && cell !== '') isText = true;
    return isMissing && !isMarked ? null : cell;
  });
  if (isText || !cells.some(Boolean)) return { name, cells, numbers: {} };
  // Python and pandas write "" to keep a row from being an empty line. That does not make the column text.
  const values = cells.map((cell, at) =>
    cell === '' && filledWidth(shape.rows[at]) === 0 ? null : cell,
  );
  const numbers: ParsedColumn['numbers'] = {};
  const marks: DecimalMark[] = context.decimal ? [context.decimal] : ['.', ','];
  for (const mark of marks) numbers[mark] = convert(values, (cell) => guessLocalNumber(mark, cell));
  const isAddress = (cell: string | null) => cell === null || IP_ADDRESS.test(cell);
  if (!context.decimal && values.every(isAddress)) delete numbers[','];
  return { name, cells, numbers, booleans: convert(values, guessBoolean) };
}

/** The rows as objects. */
export function rowsOf(shape: SplitTable, context: FormatContext): PlainObject[] {
  const columns = shape.names.flatMap((name, index) =>
    name === undefined ? [] : [columnAt(index, name, shape, context)],
  );
  if (!context.decimal) chooseDecimalMarks(columns, shape, context.path);
  const rows = shape.rows.map(() => ({}));
  for (const { name, cells, numbers, booleans } of columns) {
    const values =
      numbers['.'] ??
      numbers[','] ??
      booleans ??
      cells.map((cell) => cell && withoutApostrophe(cell));
    rows.forEach((row, index) => setField(row, name, values[index]));
  }
  return rows;
}

const firstComma = ({ cells }: ParsedColumn) => cells.findIndex((cell) => cell?.includes(','));

/** Chooses the decimal mark for each column that parses as numbers with either. Throws if it is ambiguous. */
function chooseDecimalMarks(
  columns: ParsedColumn[],
  { delimiter, rows }: SplitTable,
  path: string,
): void {
  // In a comma-separated file where no number has a decimal comma, do not take the dots in 1.234.567 for
  // separators of thousands. It may as well be a version or a reference number.
  if (
    delimiter === ',' &&
    !columns.some((column) => column.numbers[','] && firstComma(column) >= 0)
  )
    for (const { numbers } of columns) delete numbers[','];
  const withCommas = columns.filter(({ numbers }) => numbers[','] && !numbers['.']);
  const withPoints = columns.filter(({ numbers }) => numbers['.'] && !numbers[',']);
  const evidence = {
    point: withPoints.length > 0,
    isPointSure: withPoints.some(({ cells }) =>
      cells.some((it) => it?.includes('.') && !VERSION_OR_DAY.test(it)),
    ),
    comma: withCommas.length > 0,
    isCommaSure: withCommas.some((column) => isCommaDecimal(column, delimiter)),
  };
  const doubt = ({ name, cells }: ParsedColumn, at: number, readings: string) =>
    badFile(
      { path, line: rows[at].line },
      `${quote(cells[at])} in the column ${quote(name)} could be ${readings}. Give the option decimal, '.' or ',', or name the column in the option text.`,
    );
  for (const column of columns) {
    const { '.': withPoint, ',': withComma } = column.numbers;
    if (!withPoint || !withComma) continue;
    const at = withPoint.findIndex((number, index) => !Object.is(number, withComma[index]));
    const mark = at < 0 ? '.' : markOf(column, evidence, delimiter);
    if (!mark) throw doubt(column, at, `${withPoint[at]} or ${withComma[at]}`);
    column.numbers = { [mark]: column.numbers[mark] };
  }
  const list =
    evidence.point && !evidence.isCommaSure && withCommas.find((it) => firstComma(it) >= 0);
  if (list)
    throw doubt(list, firstComma(list), 'a number or a list, as other columns have decimal points');
}

/**
 * Whether the commas in a column are almost surely decimal marks, and not separators
 * in lists such as `1,3`.
 */
function isCommaDecimal({ cells }: ParsedColumn, delimiter: string): boolean {
  // A file has semicolons between its cells because the comma is its decimal mark.
  if (delimiter === ';') return true;
  return cells.some((cell) => {
    if (!cell?.includes(',')) return false;
    const list = LIST_OF_TWO.exec(cell);
    if (!list) return true;
    // A list of choices is mostly in ascending order, so `3,1` is a number. If the delimiter is a comma
    // too, only a cell that looks like an amount, such as `150,5`, counts as a sure number.
    const [first, second] = [Number(list[1]), Number(list[2])];
    return first >= second && (delimiter !== ',' || (first >= 100 && second < 100));
  });
}

/** The decimal mark of a column with cells like `1.234` or `1,234`, unless it is in doubt. */
function markOf(column: ParsedColumn, evidence: DecimalMarkEvidence, delimiter: string) {
  const { point, comma, isPointSure, isCommaSure } = evidence;
  const hasComma = firstComma(column) >= 0;
  // 1.234 is in doubt only in the files of countries that have a decimal comma.
  const isPlain = delimiter !== ';' && !hasComma;
  if (point === comma) return isPlain ? '.' : undefined;
  // If the delimiter is a semicolon, a comma seldom separates thousands.
  if (point) return isPointSure || !hasComma || delimiter !== ';' ? '.' : undefined;
  return isCommaSure && !(isPlain && delimiter === ',') ? ',' : undefined;
}
