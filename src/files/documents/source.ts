// The text of a document's values and comments, in one form for all formats.
import type { JsonOptions } from '../formats/json.js';
import type { ValueChange } from './change.js';

/** A stretch of a text, from its first offset to the one after its last. */
export interface TextSpan {
  start: number;
  end: number;
}

/** A value in a document. Its span includes its key, or its dash. */
export interface SourceNode extends TextSpan {
  /** How the key is written, where other programs could read another key from another spelling. */
  key?: string;
  /** How a value that has no others inside is written. */
  text?: string;
  fields?: Map<string, SourceNode>;
  items?: SourceNode[];
  /** The value with its brackets or braces, if it has them. */
  brackets?: TextSpan;
  /** The value is written elsewhere, as that of a YAML alias or merge is. */
  isCopy?: boolean;
  /** The text, if a copy of the value could be written so in any place. */
  portableText?: string;
}

export interface Comment extends TextSpan {
  text: string;
}

export interface DocumentSource {
  text: string;
  root: SourceNode;
  /** In the order of the text. */
  comments: Comment[];
  /** The last value, if other programs would read it otherwise were the last line ended. */
  unendedBlock?: string;
}

/** A format whose text can be edited. Lines end in `\n`. */
export interface Syntax<S extends DocumentSource = DocumentSource> {
  /** Reads a text that is known to be valid. */
  read(text: string, options: JsonOptions): S;
  /** Gives texts with the change made, the best first. `kept` are the comments that must stay. */
  edit(source: S, change: ValueChange, kept: Comments): Iterable<string>;
}

/** Some of a text's comments. */
export class Comments {
  readonly all: Comment[];

  constructor(all: Comment[]) {
    this.all = all;
  }

  /** Those that start within a stretch. */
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

/** The comments among the matches of a pattern. Its first group, if that matches, is one. */
export function commentsIn(text: string, pattern: RegExp): Comment[] {
  return [...text.matchAll(pattern)]
    .filter((match) => match[1] !== undefined)
    .map(({ index, 1: found }) => ({ start: index, end: index + found.length, text: found }));
}

export function lineStart(text: string, offset: number): number {
  return offset === 0 ? 0 : text.lastIndexOf('\n', offset - 1) + 1;
}

/** The offset after the line that holds the character before `end`. */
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
