// A syntax tree that all formats share: where each value and comment is in a document's text.
import type { JsonOptions } from '../formats/json.js';
import type { ValueChange } from './change.js';

/** A range of offsets in a text. `end` is exclusive. */
export interface TextSpan {
  start: number;
  end: number;
}

/** A value in a document. Its span includes its key, or the dash before a YAML element. */
export interface SourceNode extends TextSpan {
  /**
   * The key's text. Set only where its spelling matters to other programs: in YAML,
   * `on` differs from `"on"`.
   */
  key?: string;
  /** The text of a scalar value. */
  text?: string;
  fields?: Map<string, SourceNode>;
  items?: SourceNode[];
  /** The value with its brackets or braces, if it has them. */
  brackets?: TextSpan;
  /** Whether the value's text is elsewhere in the document, as for a YAML alias or a merged field. */
  isCopy?: boolean;
  /** The scalar's text, if it would mean the same anywhere in the document, even within brackets. */
  portableText?: string;
}

export interface Comment extends TextSpan {
  text: string;
}

/** A document's text, with the places of its values and comments. */
export interface DocumentSource {
  text: string;
  root: SourceNode;
  /** In the order of the text. */
  comments: Comment[];
  /**
   * The text of a YAML block scalar that ends the file without a final newline. Adding a newline
   * would change its value for other programs.
   */
  unendedBlock?: string;
}

/** Reads and edits the text of one format. All line endings must have been converted to `\n`. */
export interface Syntax<S extends DocumentSource = DocumentSource> {
  /** Reads a text that is known to be valid. */
  read(text: string, options: JsonOptions): S;
  /** Yields candidate texts with the change made, the best first. `kept` are the comments that must stay. */
  edit(source: S, change: ValueChange, kept: Comments): Iterable<string>;
}

/** A list of comments in text order, which can be searched by offset. */
export class Comments {
  readonly all: Comment[];

  constructor(all: Comment[]) {
    this.all = all;
  }

  /** The comments that start between two offsets. */
  within(start: number, end: number): Comment[] {
    return this.all.slice(this.#countBefore(start), this.#countBefore(end));
  }

  #countBefore(offset: number): number {
    let [low, high] = [0, this.all.length];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (this.all[middle].start < offset) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}

/**
 * Finds the comments in a text. `pattern` must capture a comment in its first group. Its other
 * matches, such as strings, are skipped.
 */
export function commentsIn(text: string, pattern: RegExp): Comment[] {
  return [...text.matchAll(pattern)]
    .filter((match) => match[1] !== undefined)
    .map(({ index, 1: found }) => ({ start: index, end: index + found.length, text: found }));
}

export function lineStart(text: string, offset: number): number {
  return offset === 0 ? 0 : text.lastIndexOf('\n', offset - 1) + 1;
}

/** The offset just past the newline of the line in which the character at `end - 1` lies. */
export function lineEnd(text: string, end: number): number {
  return text.indexOf('\n', end - 1) + 1 || text.length;
}

/** The spaces and tabs at the start of the line in which an offset lies. */
export function indentAt(text: string, offset: number): string {
  const indent = /[ \t]*/y;
  indent.lastIndex = lineStart(text, offset);
  return indent.exec(text)?.[0] ?? '';
}

/** The spaces and tabs just before an offset. */
export function blanksBefore(text: string, offset: number): string {
  let start = offset;
  while (text[start - 1] === ' ' || text[start - 1] === '\t') start--;
  return text.slice(start, offset);
}

export function withLastLineEnded(text: string): string {
  return text === '' || text.endsWith('\n') ? text : `${text}\n`;
}
