/** One field of every row of an index. Typed arrays lie outside the JavaScript heap. */
export type IndexColumn = Uint8Array | Uint32Array | Int32Array;

/** Above this, a column grows by a fifth at a time, so that little of it is spare. */
const BIG_BYTES = 256 << 10;

export const NO_WORDS: Uint32Array = new Uint32Array(0);

/** The column itself if it has this length, or else a longer copy that ends in zeros. */
export function withRoom<C extends IndexColumn>(column: C, length: number): C {
  if (length <= column.length) return column;
  const growth = column.byteLength < BIG_BYTES ? 2 : 1.2;
  const Kind = column.constructor as new (length: number) => C;
  const longer = new Kind(Math.max(length, Math.ceil(column.length * growth), 8));
  longer.set(column);
  return longer;
}

/** The value in a column that is only as long as its last write has made it. */
export function wordAt(column: Uint32Array, row: number): number {
  return row < column.length ? column[row] : 0;
}

/** Sets a value in such a column, and returns the column. */
export function withWord(column: Uint32Array, row: number, value: number): Uint32Array {
  if (value === 0 && row >= column.length) return column;
  const result = withRoom(column, row + 1);
  result[row] = value;
  return result;
}

/** Gives the next column of an index file, which has this many elements, and with `hasRoom` some zeros after them. */
export type ColumnReader = <C extends IndexColumn>(
  Kind: new (length: number) => C,
  length: number,
  hasRoom?: boolean,
) => C;

/** Takes a column for an index file, and makes no copy of it. */
export type ColumnWriter = (column: IndexColumn) => void;
