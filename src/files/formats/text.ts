// Decodes the bytes of a user's text file, in whatever encoding an editor has saved it.
import { constants, isUtf8 } from 'node:buffer';
import { PerdureError, quote } from '../../errors.js';
import { type Decoder, decoderNamed } from './code-pages.js';
import { findMisreadWord, mayBeWindows1252, WINDOWS_1252 } from './windows-1252.js';

const LINE_END = /\r\n|\r|\n/;
const [LF, CR] = [0x0a, 0x0d];
/** Enough to see a byte-order mark, or the zeros in a first character. */
const SIGNATURE_BYTES = 4;

/** The start of a file in hexadecimal, and the encoding that it shows. */
const SIGNATURES: [RegExp, string][] = [
  [/^efbbbf/, 'utf-8'],
  [/^(fffe0000|0000feff|000000(?!00)|(?!00)..000000)/, 'utf-32'],
  [/^(fffe|(?!00)..00)/, 'utf-16le'],
  [/^(feff|00(?!00))/, 'utf-16be'],
];

/** Where a text came from, for messages. */
export interface TextPosition {
  path: string;
  /** Counted from 1. */
  line: number;
}

export interface TextOptions {
  /** For a file whose first bytes do not show its encoding. UTF-8 by default. */
  encoding?: string;
  /** What error messages call the option `encoding`, such as a flag of the command line. */
  encodingOption?: string;
  /** The user cannot give options, so an error must not suggest one. */
  hasNoOptions?: boolean;
}

/** For a file that is read on the user's behalf, such as metadata or the leaf of a tree. */
export const NO_OPTIONS = { hasNoOptions: true };

/** The error for a fault in a user's file. */
export function badFile(
  { path, line }: TextPosition,
  problem: string,
  cause?: unknown,
): PerdureError {
  return new PerdureError('PERDURE_INVALID', `${path}, line ${line}: ${problem}`, cause);
}

/**
 * The lines of a text, without their line ends. Bytes that are not valid in the encoding are an error,
 * and are never replaced. The caller may reuse a chunk's memory once the next chunk is asked for.
 */
export function* linesOf(
  chunks: Iterable<Buffer>,
  path: string,
  options: TextOptions = {},
): Generator<string, void> {
  const position = { path, line: 1 };
  let line = '';
  let isAfterReturn = false;
  for (let text of decode(chunks, position, options)) {
    if (text === '') continue;
    if (isAfterReturn && text.startsWith('\n')) text = text.slice(1);
    isAfterReturn = text.endsWith('\r');
    const [first, ...others] = text.split(LINE_END);
    line = joinText(line, first, position);
    for (const next of others) {
      yield line;
      position.line++;
      line = next;
    }
  }
  if (line !== '') yield line;
}

/**
 * The whole text of a file, with its line ends as they are and without a byte-order mark. A file that
 * is not UTF-8 is read as Windows-1252, unless it shows signs of another encoding.
 */
export function textOf(bytes: Buffer, path: string, options: TextOptions = NO_OPTIONS): string {
  const position = { path, line: 1 };
  if (bytes.length > constants.MAX_STRING_LENGTH) throw tooLong(position);
  const shown = encodingShownBy(bytes);
  if (!shown && options.encoding === undefined) {
    if (isUtf8(bytes)) return bytes.toString();
    if (mayBeWindows1252(bytes)) {
      refuseMisreading(bytes, path, options);
      options = { encoding: WINDOWS_1252 };
    }
  }
  let text = '';
  for (const piece of decode([bytes], position, options)) {
    text += piece;
    if (/[\r\n]/.test(piece)) position.line++;
  }
  return text;
}

/** As {@link textOf}, with every line end as `\n`. */
export function textWithLfOf(bytes: Buffer, path: string, options?: TextOptions): string {
  return textOf(bytes, path, options).replace(/\r\n?/g, '\n');
}

/** The line, counted from 1, in which an offset lies. */
export function lineAt(text: string, offset: number): number {
  return text.slice(0, offset).split(LINE_END).length;
}

function refuseMisreading(bytes: Buffer, path: string, options: TextOptions): void {
  const word = findMisreadWord(bytes);
  if (!word) return;
  throw badFile(
    { path, line: lineAt(bytes.toString('latin1'), word.offset) },
    `this is not UTF-8 text, and as Windows-1252 it would have the word ${quote(word.text)}. ${encodingCure(options)}`,
  );
}

function encodingCure({ hasNoOptions, encodingOption = 'the option encoding' }: TextOptions) {
  if (hasNoOptions) return 'Save it as UTF-8.';
  return `If the file is whole, name its encoding with ${encodingOption}, such as windows-1252, windows-1250, cp850, macintosh or shift_jis.`;
}

/** Joins two texts. Throws `PERDURE_LIMIT` if the result would be too long for a string. */
export function joinText(start: string, rest: string, position: TextPosition): string {
  if (start.length + rest.length <= constants.MAX_STRING_LENGTH) return start + rest;
  throw tooLong(position);
}

function tooLong(position: TextPosition): PerdureError {
  return new PerdureError(
    'PERDURE_LIMIT',
    `${position.path}, line ${position.line}: one piece of text takes at most 512 MiB. Split it.`,
  );
}

function* decode(
  chunks: Iterable<Buffer>,
  position: TextPosition,
  options: TextOptions,
): Generator<string> {
  let decoder: Decoder | undefined;
  let start = Buffer.alloc(0);
  const next = (bytes?: Buffer) => {
    decoder ??= decoderFor(start, position, options);
    try {
      return decoder.decode(bytes, { stream: bytes !== undefined });
    } catch (error) {
      const cure = encodingCure(options);
      throw badFile(position, `this is not ${decoder.encoding.toUpperCase()} text. ${cure}`, error);
    }
  };
  for (let chunk of chunks) {
    if (!decoder) {
      chunk = start = Buffer.concat([start, chunk]);
      if (start.length < SIGNATURE_BYTES) continue;
    }
    // A line at a time, so that an error can say in which one it lies.
    const lineEnd = chunk.includes(LF) ? LF : CR;
    for (let at = 0, end; at < chunk.length; at = end) {
      end = chunk.indexOf(lineEnd, at) + 1 || chunk.length;
      yield next(chunk.subarray(at, end));
    }
  }
  if (!decoder) yield next(start);
  yield next();
}

function encodingShownBy(start: Buffer): string | undefined {
  const signature = start.toString('hex', 0, SIGNATURE_BYTES);
  return SIGNATURES.find(([pattern]) => pattern.test(signature))?.[1];
}

function decoderFor(start: Buffer, position: TextPosition, options: TextOptions): Decoder {
  const shown = encodingShownBy(start);
  if (shown === 'utf-32') throw badFile(position, 'this is UTF-32 text. Save it as UTF-8.');
  const encoding = shown ?? options.encoding ?? 'utf-8';
  try {
    return decoderNamed(encoding);
  } catch (error) {
    throw new PerdureError(
      'PERDURE_INVALID',
      `Cannot read ${position.path}: there is no encoding ${quote(encoding)}. Give a name such as utf-8 or windows-1252.`,
      error,
    );
  }
}
