/** One field of every row of an index. Typed arrays lie outside the JavaScript heap. */
export type IndexColumn = Uint8Array | Uint32Array | Int32Array;

/** Above this, a column grows by a fifth at a time, so that little of it is spare. */
const BIG_BYTES = 256 << 10;

export const NO_WORDS: Uint32Array = new Uint32Array(0);

/** Returns the column if it is at least this long, or else a longer copy that is padded with zeros. */
export function withRoom<C extends IndexColumn>(column: C, length: number): C {
  if (length <= column.length) return column;
  const growth = column.byteLength < BIG_BYTES ? 2 : 1.2;
  const Kind = column.constructor as new (length: number) => C;
  const longer = new Kind(Math.max(length, Math.ceil(column.length * growth), 8));
  longer.set(column);
  return longer;
}

/** Reads from a column that grows on demand. Rows past its end count as 0. */
export function wordAt(column: Uint32Array, row: number): number {
  return row < column.length ? column[row] : 0;
}

/** Writes to a column that grows on demand. Returns the column, which may be a longer copy. */
export function withWord(column: Uint32Array, row: number, value: number): Uint32Array {
  if (value === 0 && row >= column.length) return column;
  const result = withRoom(column, row + 1);
  result[row] = value;
  return result;
}

/**
 * Reads the next column of an index file, which has `length` elements. With `hasRoom`, some spare
 * zeros follow them.
 */
export type ColumnReader = <C extends IndexColumn>(
  Kind: new (length: number) => C,
  length: number,
  hasRoom?: boolean,
) => C;

/** Adds a column to an index file, without copying it. */
export type ColumnWriter = (column: IndexColumn) => void;
