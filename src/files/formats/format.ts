import type { TypeRegistry } from '../../core/codec/types.js';

/** Options for reading or writing a file. Each format ignores those that do not apply to it. */
export interface FormatOptions {
  /** The extension whose format to use, such as `'csv'`, in place of the file's own. */
  format?: string;
  /**
   * Reading: the file's encoding. It is ignored if the file has a byte-order mark or is recognised as
   * UTF-16. Text is always written as UTF-8.
   */
  encoding?: string;
  /**
   * How to read a number with more digits than a JavaScript number holds. It is refused by default.
   * With `'bigint'`, such a bigint can also be written.
   */
  bigNumbers?: 'refuse' | 'bigint' | 'string' | 'round';
  /** Writing JSON: allows `NaN` and `Infinity`, as Python does. Most other programs refuse them. */
  nonFinite?: boolean;
  /** Tables: the character that separates cells. */
  delimiter?: string;
  /** Tables: the decimal mark. */
  decimal?: '.' | ',';
  /** Tables: the line, counted from 1, that holds the names of the columns. */
  headerLine?: number;
  /**
   * Tables: the names of the columns, for a file without a header. If `headerLine` is given too, the
   * rows start at that line. In writing, the columns that come first.
   */
  columns?: readonly string[];
  /** Tables: the columns to read as text whatever they look like, or `true` for all. */
  text?: true | readonly string[];
  /** Tables: the texts that are read as `null`, such as `['NA']`. `null` is written as the first. */
  missing?: readonly string[];
  /** Tables: `false` makes `"` an ordinary character. `true` says that it always encloses a cell. */
  quotes?: boolean;
  /** Writing tables: starts the file with a byte-order mark, which Excel needs to detect UTF-8. */
  bom?: boolean;
  /** Writing tables: what ends a row. `'\n'` by default. */
  lineEnd?: '\n' | '\r\n';
  /**
   * @internal The type registry for `.msgpack`, if not the global one. Attachments and trees pass it, so
   * the table formats also take it as a sign that a value must be read back exactly as it was written.
   */
  types?: TypeRegistry;
  /** @internal The user has no way to give options, so an error must not suggest one. */
  hasNoOptions?: boolean;
}

/** The second argument of a format's functions: the caller's options, and the file's path. */
export interface FormatContext extends FormatOptions {
  /** For error messages. */
  path: string;
}

/** A summary of a file's content, as a shelf's `stat` shows it. */
export interface Description {
  /** The value's type, such as `'string'`, `'table'` or `'Float32Array'`. */
  type?: string;
  /** The names of a table's columns. */
  columns?: string[];
  /** The number of a table's rows. */
  rows?: number;
  /** The length of each dimension of an array. */
  shape?: number[];
  [detail: string]: unknown;
}

/** The file that a format's `describe` is given. */
export interface DescribedFile {
  /** In bytes. */
  size: number;
  /** Reads the first `length` bytes, or the whole file. */
  read(length?: number): Buffer;
}

/** Converts between values and the content of files with certain extensions. See `registerFormat`. */
export interface Format<T = unknown> {
  /** With or without the dot, in any letter case. An extension may have several parts: `'json.gz'`. */
  extensions: readonly string[];
  /** Returns the file's content for a value. A string is written as UTF-8. */
  encode(value: T, context: FormatContext): Uint8Array | string;
  /** Returns the value in a file's content. What it throws is reported as `PERDURE_INVALID`, with the path. */
  decode(bytes: Buffer, context: FormatContext): T;
  /** Summarises a file for a shelf's `stat`, if possible without reading all of it. */
  describe?(file: DescribedFile, context: FormatContext): Description;
}
