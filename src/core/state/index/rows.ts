import {
  type ColumnReader,
  type ColumnWriter,
  NO_WORDS,
  withRoom,
  withWord,
  wordAt,
} from './columns.js';
import { type DeferringReader, NOTHING_DEFERRED } from './deferred.js';
import { checksumOf, EXTENT_WORDS, lengthOf, markLost } from './extent.js';
import { KeyIndex, type SavedKeys } from './key-index.js';

/** The numbers that an index file stores for `Rows`, apart from the columns. */
export type SavedRows = [keys: SavedKeys, extents: number, patched: number];

/**
 * The index of one collection. Each entry has a row, which holds its key and says where its bytes
 * are. The rows are stored by column, in typed arrays. A list uses its entries' births as keys.
 */
export class Rows {
  readonly keys: KeyIndex;
  /** The extent of each entry's bytes, before any patches. `extentAt` gives a row's offset in this column. */
  extents = NO_WORDS;
  /** The latest patch of each entry, or 0. */
  lastPatches = NO_WORDS;
  /** Each entry's origins, if they fit into one number, for when it is not in memory. See `origins.ts`. */
  origins = NO_WORDS;
  /** Each entry's position guard word, for when it is not in memory. See `position-guard.ts`. */
  guards = NO_WORDS;
  #deferredExtents = NOTHING_DEFERRED;

  constructor(keys = new KeyIndex()) {
    this.keys = keys;
  }

  /** `lostSegment` gives the id of the segment for rows whose extents turn out to be damaged. */
  static load(
    [keys, extents, patched]: SavedRows,
    read: ColumnReader,
    defer: DeferringReader,
    lostSegment: () => number,
  ): Rows {
    const rows = new Rows(KeyIndex.load(keys, read, defer));
    [rows.extents, rows.#deferredExtents] = defer(extents, true, (start, end) =>
      rows.#markLost(start / EXTENT_WORDS, end / EXTENT_WORDS, lostSegment()),
    );
    rows.extend(rows.keys.count - 1);
    rows.lastPatches = read(Uint32Array, patched);
    return rows;
  }

  get memoryBytes(): number {
    const columns = [this.extents, this.lastPatches, this.origins, this.guards];
    return columns.reduce((sum, column) => sum + column.byteLength, this.keys.memoryBytes);
  }

  /** Pass false as `hasValues` for a set, whose extents are all zero and need not be saved. */
  save(write: ColumnWriter, hasValues: boolean): SavedRows {
    this.#deferredExtents.readAll();
    const keys = this.keys.save(write);
    const extents = this.extents.subarray(0, hasValues ? EXTENT_WORDS * this.keys.count : 0);
    const lastPatches = this.lastPatches.subarray(0, this.keys.count);
    write(extents);
    write(lastPatches);
    return [keys, extents.length, lastPatches.length];
  }

  /** A read-only copy that later changes do not affect. */
  freeze(): Rows {
    this.#deferredExtents.readAll();
    const copy = new Rows(this.keys.freeze());
    copy.extents = this.extents.slice(0, EXTENT_WORDS * this.keys.count);
    copy.lastPatches = this.lastPatches.slice(0, this.keys.count);
    return copy;
  }

  /** Makes room for the extent of a row that `keys` has just added. */
  extend(row: number): void {
    const length = EXTENT_WORDS * (row + 1);
    if (length <= this.extents.length) return;
    this.#deferredExtents.readAll();
    this.extents = withRoom(this.extents, length);
  }

  /**
   * The offset of a row's extent in `extents`. Call it before any use of the row's extent or
   * patches, since it loads the extent if that is still in the index file.
   */
  extentAt(row: number): number {
    const at = EXTENT_WORDS * row;
    this.#deferredExtents.need(at);
    return at;
  }

  lastPatchOf(row: number): number {
    return wordAt(this.lastPatches, row);
  }

  setLastPatch(row: number, patch: number): void {
    this.lastPatches = withWord(this.lastPatches, row, patch);
  }

  /** Whether two rows have no patches, and extents of the same length and checksum. */
  holdsSameBytes(row: number, other: Rows, otherRow: number): boolean {
    const [at, otherAt] = [this.extentAt(row), other.extentAt(otherRow)];
    return (
      this.lastPatchOf(row) + other.lastPatchOf(otherRow) === 0 &&
      lengthOf(this.extents, at) > 0 &&
      lengthOf(this.extents, at) === lengthOf(other.extents, otherAt) &&
      checksumOf(this.extents, at) === checksumOf(other.extents, otherAt)
    );
  }

  /** New rows without the vacant ones, and the new number of each old row. */
  compacted(): { rows: Rows; numbers: Uint32Array } {
    const { keys, extents } = this;
    this.#deferredExtents.readAll();
    const rows = new Rows(keys.compacted());
    const numbers = new Uint32Array(keys.count);
    rows.extents = new Uint32Array(EXTENT_WORDS * keys.size);
    for (let row = 0, next = 0; row < keys.count; row++) {
      numbers[row] = next;
      if (!keys.has(row)) continue;
      for (let i = 0; i < EXTENT_WORDS; i++)
        rows.extents[EXTENT_WORDS * next + i] = extents[EXTENT_WORDS * row + i];
      rows.setLastPatch(next, this.lastPatchOf(row));
      rows.origins = withWord(rows.origins, next, wordAt(this.origins, row));
      rows.guards = withWord(rows.guards, next, wordAt(this.guards, row));
      next++;
    }
    return { rows, numbers };
  }

  /**
   * Marks rows whose extents are damaged. They have not changed since the index file was written,
   * so the fallback state has their values with all patches applied, and the patches are dropped.
   */
  #markLost(firstRow: number, endRow: number, segment: number): void {
    for (let row = firstRow; row < endRow; row++) {
      markLost(this.extents, EXTENT_WORDS * row, segment);
      this.setLastPatch(row, 0);
    }
  }
}
