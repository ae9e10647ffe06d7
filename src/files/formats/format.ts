import type { TypeRegistry } from '../../core/codec/types.js';

/** Settles what a file leaves open. A format ignores the options of the others. */
export interface FormatOptions {
  /** The extension whose format to use, such as `'csv'`, in place of the file's own. */
  format?: string;
  /** For reading text that does not show its own encoding. Text is always written as UTF-8. */
  encoding?: string;
  /**
   * What becomes of a number with more digits than JavaScript holds. Refused by default. With
   * `'bigint'`, a bigint of that length can also be written.
   */
  bigNumbers?: 'refuse' | 'bigint' | 'string' | 'round';
  /** Writing JSON: allows `NaN` and `Infinity`, as Python does. Most other programs refuse them. */
  nonFinite?: boolean;
  /** Tables: what lies between cells. */
  delimiter?: string;
  /** Tables: the decimal mark. */
  decimal?: '.' | ',';
  /** Tables: the line, counted from 1, that holds the names of the columns. */
  headerLine?: number;
  /**
   * Tables: the names of the columns, for a file without a header. The rows then start at any
   * `headerLine`. In writing, the order of the columns.
   */
  columns?: readonly string[];
  /** Tables: the columns to read as text whatever they look like, or `true` for all. */
  text?: true | readonly string[];
  /** Tables: the texts that are read as `null`, such as `['NA']`. The first is written for it. */
  missing?: readonly string[];
  /** Tables: `false` makes `"` an ordinary character. `true` lets it enclose a cell even in doubt. */
  quotes?: boolean;
  /** Writing tables: starts the file with a byte-order mark, by which Excel knows UTF-8. */
  bom?: boolean;
  /** Writing tables: what ends a row. `'\n'` by default. */
  lineEnd?: '\n' | '\r\n';
  /** @internal The registry for `.msgpack`, if not the global one. Stores and trees give it. */
  types?: TypeRegistry;
  /** @internal The user has no way to give options, so a message must name another cure. */
  hasNoOptions?: boolean;
}

/** What a format's functions are told: the caller's options, and the path for messages. */
export interface FormatContext extends FormatOptions {
  path: string;
}

/** What a format can tell of a file without making its value. */
export interface Description {
  /** The value's type, such as `'string'`, `'table'` or `'Float32Array'`. */
  type?: string;
  columns?: string[];
  rows?: number;
  shape?: number[];
  [detail: string]: unknown;
}

/** A file that is being described. */
export interface DescribedFile {
  size: number;
  /** Reads the first `length` bytes, or the whole file. */
  read(length?: number): Buffer;
}

/** How values become files with certain extensions: see `registerFormat`. */
export interface Format<T = unknown> {
  /** With or without the dot, in any letter case. One may have several parts: `'json.gz'`. */
  extensions: readonly string[];
  /** Gives the file's content. A string is written as UTF-8. */
  encode(value: T, context: FormatContext): Uint8Array | string;
  /** Gives the value. What it throws is reported as `PERDURE_INVALID`, with the path. */
  decode(bytes: Buffer, context: FormatContext): T;
  describe?(file: DescribedFile, context: FormatContext): Description;
}
