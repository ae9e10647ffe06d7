// Turns the cells of a table into values, a column at a time.
import { quote } from '../codec/path.js';
import { booleanIn, numberIn } from './cell.js';
import type { FormatContext } from './format.js';
import { type Fields, setField } from './plain-data.js';
import { type Layout, NEEDS_QUOTES } from './table-layout.js';
import { badFile } from './text.js';

type Mark = '.' | ',';

const GROUPED = {
  '.': /^-?[1-9]\d{0,2}([,'’ \u00a0\u202f]\d{3})+(\.\d+)?$/,
  ',': /^-?[1-9]\d{0,2}([.'’ \u00a0\u202f]\d{3})+(,\d+)?$/,
};

/** Its dots could pass for those between thousands. */
const IP_ADDRESS = /^(\d\d?|1\d\d|2[0-4]\d|25[0-5])(\.(1\d\d|2[0-4]\d|25[0-5])){3}$/;

function numberWith(mark: Mark, text: string): number | undefined {
  const groups = GROUPED[mark].exec(text);
  // Without a fraction, digits between plain spaces may as well be a telephone number.
  if (groups && (groups[2] || groups[1][0] !== ' ')) text = text.replaceAll(groups[1][0], '');
  if (mark === '.') return numberIn(text);
  return text.includes('.') ? undefined : numberIn(text.replace(',', '.'));
}

/** Whether a text, were it alone in its column, could be read as something else. */
export function looksTyped(text: string): boolean {
  return (numberWith('.', text) ?? numberWith(',', text) ?? booleanIn(text)) !== undefined;
}

/** Whether a spreadsheet would run a text, after any apostrophes, as a formula. */
export function looksLikeFormula(text: string): boolean {
  return /^'*([\t\r]|\s*[=+\-@＝＋－＠])/.test(text);
}

/** Whether a text loses its first apostrophe when it is read. */
export function isGuarded(text: string): boolean {
  return text.startsWith("'") && (looksLikeFormula(text) || looksTyped(text.replace(/^'+/, '')));
}

const unguarded = (text: string) => (isGuarded(text) ? text.slice(1) : text);

export function columnNames({ names }: Layout): string[] {
  return names.filter((name) => name !== undefined).map(unguarded);
}

interface Column {
  name: string;
  /** An empty cell is null. */
  cells: (string | null)[];
  isText: boolean;
  /** The column as numbers, for each decimal mark with which all its cells are. */
  numbers: Partial<Record<Mark, (number | null)[]>>;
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

function columnAt(index: number, name: string, layout: Layout, context: FormatContext): Column {
  let isText = context.text === true || Boolean(context.text?.includes(name));
  const cells = layout.rows.map(({ cells, quoted }) => {
    const cell = cells[index] ?? '';
    const isMarked = layout.quotesMarkText && quoted?.includes(index) && !NEEDS_QUOTES.test(cell);
    if (isMarked && cell !== '') isText = true;
    return cell !== '' || isMarked ? cell : null;
  });
  const numbers: Column['numbers'] = {};
  const marks: Mark[] = context.decimal ? [context.decimal] : ['.', ','];
  for (const mark of isText ? [] : marks) {
    numbers[mark] = convert(cells, (cell) => numberWith(mark, cell));
  }
  const isAddress = (cell: string | null) => cell === null || IP_ADDRESS.test(cell);
  if (!context.decimal && cells.every(isAddress)) delete numbers[','];
  return { name, cells, isText, numbers };
}

/** The rows as objects. */
export function rowsOf(layout: Layout, context: FormatContext): Fields[] {
  const columns = layout.names.flatMap((name, index) =>
    name === undefined ? [] : [columnAt(index, unguarded(name), layout, context)],
  );
  const hasComma = ({ cells, numbers }: Column) =>
    numbers[','] && cells.some((cell) => cell?.includes(','));
  // Without a sign of decimal commas, 1.234.567 may as well be a version or a reference.
  if (!context.decimal && layout.delimiter === ',' && !columns.some(hasComma))
    for (const { numbers } of columns) delete numbers[','];
  const shows = (mark: Mark, other: Mark) =>
    columns.some(({ numbers }) => numbers[mark] && !numbers[other]);
  const [showsPoint, showsComma] = [shows('.', ','), shows(',', '.')];
  const fileMark = showsPoint === showsComma ? undefined : showsPoint ? '.' : ',';
  const rows = layout.rows.map(() => ({}));
  for (const column of columns) {
    const values =
      numbersOf(column, context.decimal ?? fileMark, layout, context.path) ??
      (column.isText ? undefined : convert(column.cells, booleanIn)) ??
      column.cells.map((cell) => cell && unguarded(cell));
    rows.forEach((row, index) => setField(row, column.name, values[index]));
  }
  return rows;
}

function numbersOf(column: Column, fileMark: Mark | undefined, layout: Layout, path: string) {
  const { '.': withPoint, ',': withComma } = column.numbers;
  if (!withPoint || !withComma) return withPoint ?? withComma;
  const at = withPoint.findIndex((number, index) => !Object.is(number, withComma[index]));
  if (at < 0) return withPoint;
  // 1.234 is in doubt only in the files of countries that have a decimal comma.
  const isPlain = layout.delimiter !== ';' && !column.cells.some((cell) => cell?.includes(','));
  if (isPlain && (fileMark !== ',' || layout.delimiter === ',')) return withPoint;
  if (fileMark) return column.numbers[fileMark];
  throw badFile(
    { path, line: layout.rows[at].line },
    `${quote(column.cells[at])} in the column ${quote(column.name)} could be ${withPoint[at]} or ${withComma[at]}. Give the option decimal, '.' or ',', or name the column in the option text.`,
  );
}
