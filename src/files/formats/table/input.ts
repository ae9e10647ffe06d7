// Checks the value that is to become a table, which may be given by rows or by columns.
import { types } from 'node:util';
import type { Primitive } from '../../../core/codec/format.js';
import { quote } from '../../../errors.js';
import type { FormatContext } from '../format.js';
import { cannotHold, type Holds, nameOf, plainData, unlive } from '../plain-data.js';
import { type Fields, isPlainObject } from '../../../core/codec/plain-object.js';

export type Scalar = string | number | bigint | boolean | null;

export interface Table {
  /** In the order of the file. All have `length` values. */
  columns: Map<string, Scalar[]>;
  length: number;
  /** The way to a cell in the value as it was given, for messages. */
  keysOf(row: number, name: string): Primitive[];
}

const holdsCell: Holds = (leaf) => typeof leaf === 'bigint' || isReadBack(leaf);

/** A bigint is not: it comes back as a number, or as its digits. */
function isReadBack(leaf: unknown): boolean {
  if (typeof leaf === 'string') return leaf.isWellFormed();
  return leaf === null || ['undefined', 'number', 'boolean'].includes(typeof leaf);
}

const isList = (value: unknown) => Array.isArray(value) || types.isTypedArray(value);

/** Refuses what is no table. A value that is left out becomes null. */
export function tableFrom(given: unknown, context: FormatContext): Table {
  const { path } = context;
  const value = unlive(given);
  // A tree or an attachment must give back what it was given, and columns are read back as rows.
  const mustBeExact = context.types !== undefined;
  if (!mustBeExact && isPlainObject(value) && Object.values(value).some(isList)) {
    return fromColumns(value, context);
  }
  const data = plainData(value, path, 'a table', mustBeExact ? isReadBack : holdsCell);
  if (Array.isArray(data)) return fromRows(data, context);
  const forms = `an array of row objects${mustBeExact ? '' : ' or an object of columns'}`;
  throw cannotHold(path, [], `a table is ${forms}, and this is ${nameOf(data)}`);
}

/** An object lists keys such as `0` first. They would push pandas' blank name for its index aside. */
function namesIn(fields: Fields): string[] {
  const names = Object.keys(fields);
  const isBlankFirst = names.find((name) => !/^\d+$/.test(name)) === '';
  return isBlankFirst ? ['', ...names.filter((name) => name !== '')] : names;
}

function fromRows(data: unknown[], context: FormatContext): Table {
  const names = new Set(context.columns);
  const rows = data.map((row, index) => {
    if (!isPlainObject(row)) {
      throw cannotHold(context.path, [index], `a row is an object, and this is ${nameOf(row)}`);
    }
    for (const name of namesIn(row)) names.add(name);
    return row;
  });
  const table: Table = {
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

function fromColumns(given: Fields, { path, columns: first = [] }: FormatContext): Table {
  const lists = Object.entries(given).map(([name, list]) => {
    if (isList(list)) return [name, types.isTypedArray(list) ? [...list] : list];
    throw cannotHold(path, [name], `a column is an array, and this is ${nameOf(list)}`);
  });
  // Each was a list before the copy.
  const data = plainData(Object.fromEntries(lists), path, 'a table', holdsCell) as Record<
    string,
    unknown[]
  >;
  const [[firstName, { length }]] = Object.entries(data);
  const table: Table = { columns: new Map(), length, keysOf: (row, name) => [name, row] };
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

function addColumn(table: Table, name: string, values: unknown[], path: string): void {
  const scalars = values.map((value = null, row) => {
    // `plainData` has refused all other leaves.
    if (value === null || typeof value !== 'object') return value as Scalar;
    const reason = `a cell cannot hold ${nameOf(value)}. Flatten it, or use .jsonl`;
    throw cannotHold(path, table.keysOf(row, name), reason);
  });
  table.columns.set(name, scalars);
}
