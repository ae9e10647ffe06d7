// Checks the value that is to become a table, which may be given by rows or by columns.
import { types } from 'node:util';
import type { Primitive } from '../../../core/codec/format.js';
import { isPlainObject, type PlainObject } from '../../../core/codec/plain-object.js';
import { quote } from '../../../errors.js';
import type { FormatContext } from '../format.js';
import { type CanHold, cannotHold, nameOf, plainData, plainIfLive } from '../plain-data.js';

export type CellValue = string | number | bigint | boolean | null;

export interface TableInput {
  /** In the order of the file. All have `length` values. */
  columns: Map<string, CellValue[]>;
  length: number;
  /** The keys that lead to a cell in the user's value, for messages. */
  keysOf(row: number, name: string): Primitive[];
}

const holdsCell: CanHold = (leaf) => typeof leaf === 'bigint' || isReadBack(leaf);

/** Whether a cell's value is read back with its type. A bigint comes back as a number or as text. */
function isReadBack(leaf: unknown): boolean {
  if (typeof leaf === 'string') return leaf.isWellFormed();
  return leaf === null || ['undefined', 'number', 'boolean'].includes(typeof leaf);
}

const isList = (value: unknown) => Array.isArray(value) || types.isTypedArray(value);

/** Throws unless the value is a table. A missing value becomes null. */
export function tableFrom(given: unknown, context: FormatContext): TableInput {
  const { path } = context;
  const value = plainIfLive(given);
  // A tree or an attachment must give back what it was given. An object of columns would be read back as
  // an array of rows, so they refuse it.
  const mustBeExact = context.types !== undefined;
  if (!mustBeExact && isPlainObject(value) && Object.values(value).some(isList)) {
    return fromColumns(value, context);
  }
  const data = plainData(value, path, 'a table', mustBeExact ? isReadBack : holdsCell);
  if (Array.isArray(data)) return fromRows(data, context);
  const forms = `an array of row objects${mustBeExact ? '' : ' or an object of columns'}`;
  throw cannotHold(path, [], `a table is ${forms}, and this is ${nameOf(data)}`);
}

/**
 * The keys of an object. A blank key, which names pandas' index column, is put first, although JavaScript
 * lists integer keys such as `0` before it.
 */
function namesIn(fields: PlainObject): string[] {
  const names = Object.keys(fields);
  const isBlankFirst = names.find((name) => !/^\d+$/.test(name)) === '';
  return isBlankFirst ? ['', ...names.filter((name) => name !== '')] : names;
}

function fromRows(data: unknown[], context: FormatContext): TableInput {
  const names = new Set(context.columns);
  const rows = data.map((row, index) => {
    if (!isPlainObject(row)) {
      throw cannotHold(context.path, [index], `a row is an object, and this is ${nameOf(row)}`);
    }
    for (const name of namesIn(row)) names.add(name);
    return row;
  });
  const table: TableInput = {
    columns: new Map(),
    length: rows.length,
    keysOf: (row, name) => [row, name],
  };
  for (const name of names) {
    addColumn(
      table,
      name,
      rows.map((row) => (Object.hasOwn(row, name) ? row[name] : null)),
      context.path,
    );
  }
  return table;
}

function fromColumns(given: PlainObject, { path, columns: first = [] }: FormatContext): TableInput {
  const lists = Object.entries(given).map(([name, list]) => {
    if (isList(list)) return [name, types.isTypedArray(list) ? [...list] : list];
    throw cannotHold(path, [name], `a column is an array, and this is ${nameOf(list)}`);
  });
  // The cast is safe: each value was checked to be a list before it was copied.
  const data = plainData(Object.fromEntries(lists), path, 'a table', holdsCell) as Record<
    string,
    unknown[]
  >;
  const [[firstName, { length }]] = Object.entries(data);
  const table: TableInput = { columns: new Map(), length, keysOf: (row, name) => [name, row] };
  for (const name of new Set([...first, ...namesIn(data)])) {
    const values = Object.hasOwn(data, name) ? data[name] : Array.from({ length });
    if (values.length !== length) {
      const reason = `this column has the length ${values.length}, and ${quote(firstName)} has ${length}. Fill the shorter one with null`;
      throw cannotHold(path, [name], reason);
    }
    addColumn(table, name, values, path);
  }
  return table;
}

function addColumn(table: TableInput, name: string, values: unknown[], path: string): void {
  const scalars = values.map((value = null, row) => {
    // `plainData` has refused all other leaves.
    if (value === null || typeof value !== 'object') return value as CellValue;
    const reason = `a cell cannot hold ${nameOf(value)}. Flatten it, or use .jsonl`;
    throw cannotHold(path, table.keysOf(row, name), reason);
  });
  table.columns.set(name, scalars);
}
