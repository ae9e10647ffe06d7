import type * as Csv from 'csv-stringify/sync';
import { quote } from '../codec/path.js';
import { loadPackage } from '../disk/packages.js';
import { PerdureError } from '../errors.js';
import { spellNumber } from './cell.js';
import type { Format, FormatContext } from './format.js';
import { cannotHold, type Fields, isPlainObject, nameOf, plainData } from './plain-data.js';
import { columnNames, isGuarded, looksLikeFormula, looksTyped, rowsOf } from './table-cells.js';
import { checkDelimiter, layoutOf, NEEDS_QUOTES } from './table-layout.js';

let csv: typeof Csv | undefined;

/** A cell's text. In an array, it gets quotes that it would not need. */
type Cell = string | [string];

/** A table whose usual delimiter is this one. Reading finds the actual one. */
export function tableFormat(extension: string, usual: string): Format {
  return {
    extensions: [extension],
    encode: (value, context) => stringifyTable(value, usual, checked(context)),
    decode: (bytes, context) => rowsOf(layoutOf(bytes, usual, checked(context)), context),
    describe(file, context) {
      const layout = layoutOf(file.read(), usual, checked(context));
      return { type: 'table', columns: columnNames(layout), rows: layout.rows.length };
    },
  };
}

function checked(context: FormatContext): FormatContext {
  const { decimal = '.', columns = [], text = true } = context;
  const isNames = (it: unknown) => Array.isArray(it) && it.every((n) => typeof n === 'string');
  let problem;
  if (decimal !== '.' && decimal !== ',') problem = `decimal is ${quote(decimal)}. Give '.' or ','`;
  if (!isNames(columns)) problem = `columns is ${quote(columns)}. Give a list of names`;
  if (text !== true && !isNames(text)) problem = `text is ${quote(text)}. Give names, or true`;
  if (problem)
    throw new PerdureError(
      'PERDURE_INVALID',
      `Cannot use the options for ${context.path}: ${problem}.`,
    );
  return context;
}

function holdsCell(leaf: unknown): boolean {
  if (typeof leaf === 'string') return leaf.isWellFormed();
  return leaf === null || ['undefined', 'number', 'boolean'].includes(typeof leaf);
}

function stringifyTable(value: unknown, usual: string, context: FormatContext): string {
  const { path } = context;
  const data = plainData(value, path, 'a table', holdsCell);
  if (!Array.isArray(data)) {
    throw cannotHold(path, [], `a table is an array of row objects, and this is ${nameOf(data)}`);
  }
  const names = new Set(context.columns);
  const rows = data.map((row: unknown, index) => {
    if (!isPlainObject(row)) {
      throw cannotHold(path, [index], `a row is an object, and this is ${nameOf(row)}`);
    }
    if (Object.values(row).every((cell) => (cell ?? '') === '')) {
      throw cannotHold(path, [index], 'an empty row would be skipped on reading. Leave it out');
    }
    for (const name of Object.keys(row)) names.add(name);
    return row;
  });
  if (names.size === 0) return '';
  const header = [...names].map((name) => nameCell(name, path));
  const columns = [...names].map((name) => cellsOf(rows, name, context));
  const records = [header, ...rows.map((_, index) => columns.map((cells) => cells[index]))];
  csv ??= loadPackage('csv-stringify/sync');
  return csv.stringify(records, {
    delimiter: checkDelimiter(context.delimiter ?? usual),
    quoted_match: NEEDS_QUOTES,
    cast: { object: (cell) => ({ value: String(cell[0]), quoted: true, quoted_empty: true }) },
  });
}

/** An apostrophe is a spreadsheet's own sign for text. */
const guarded = (text: string) => (looksLikeFormula(text) || isGuarded(text) ? `'${text}` : text);

function nameCell(name: string, path: string): Cell {
  if (name !== '' && name === name.trim() && !/[\r\0]|^sep=.$/i.test(name)) {
    return guarded(name);
  }
  const reason = `a column named ${quote(name)} would not be read back so. Rename it`;
  throw cannotHold(path, [], reason);
}

function cellsOf(rows: Fields[], name: string, context: FormatContext): Cell[] {
  const { path, decimal = '.', text = [] } = context;
  const values = rows.map((row) => (Object.hasOwn(row, name) ? (row[name] ?? null) : null));
  const first = values.find((value) => value !== null);
  const mayMix = text === true || text.includes(name);
  const needsMark = values.every((it) => it === null || (typeof it === 'string' && looksTyped(it)));
  return values.map((value, index): Cell => {
    if (value === null) return '';
    if (typeof value === 'object') {
      const reason = `a cell cannot hold ${nameOf(value)}. Flatten it, or use .jsonl`;
      throw cannotHold(path, [index, name], reason);
    }
    if (typeof value !== typeof first && !mayMix) {
      const reason = `this ${typeof value} is in a column of ${typeof first}s, so all would be read back as text. Use null for a missing value, or name the column in the option text`;
      throw cannotHold(path, [index, name], reason);
    }
    if (typeof value === 'number') return spellNumber(value).replace('.', decimal);
    if (typeof value !== 'string') return value ? 'true' : 'false';
    if (value === '') return [value];
    if (!needsMark) return guarded(value);
    // Quotes mark text only where nothing else calls for them.
    return NEEDS_QUOTES.test(value) ? `'${value}` : [guarded(value)];
  });
}
