// Parses and edits documents: JSON, YAML, TOML and INI files that people also edit by hand.
import { isUtf8 } from 'node:buffer';
import { isPlainObject, type PlainObject } from '../../core/codec/plain-object.js';
import { PerdureError } from '../../errors.js';
import type { FormatOptions } from '../formats/format.js';
import { nameOf, plainData } from '../formats/plain-data.js';
import { decodeFile, encodeFile, formatFor } from '../formats/registry.js';
import { badFile, NO_OPTIONS, textOf } from '../formats/text.js';
import { ValueChange } from './change.js';
import { iniSyntax } from './edit-ini.js';
import { jsonSyntax } from './edit-json.js';
import { tomlSyntax } from './edit-toml.js';
import { yamlSyntax } from './edit-yaml.js';
import { changedText, keptComments } from './kept-text.js';
import type { Provenance } from './provenance.js';
import type { Syntax } from './source.js';
import { align, isSame } from './values.js';

const LINE_END = /\r\n?|\n/g;

/** The formats whose text can be edited, by their first extension. */
export const SYNTAXES: Record<string, Syntax | undefined> = {
  json: jsonSyntax,
  yaml: yamlSyntax,
  toml: tomlSyntax,
  ini: iniSyntax,
};

/** Parses a document, which must hold an object. An empty YAML file counts as an empty object. */
export function parseDocument(
  path: string,
  bytes: Buffer,
  options: FormatOptions = {},
): PlainObject {
  const value = decodeFile(path, bytes, { ...options, ...NO_OPTIONS }) ?? {};
  if (isPlainObject(value)) return value;
  throw badFile({ path, line: 1 }, `the file must hold named fields, and holds ${nameOf(value)}.`);
}

/**
 * Returns the bytes of a file that holds `value`, changing as little of the `old` bytes as
 * possible. `provenance` says where the list elements in `value` were before. Does no I/O.
 *
 * The result is verified by parsing it: it must hold `value`, and every unchanged value and comment
 * must have its old text. Throws if that fails, if `old` is broken, or if the format cannot hold a
 * new value.
 */
export function editDocument(
  path: string,
  old: Buffer | undefined,
  value: PlainObject,
  options: FormatOptions = {},
  provenance?: Provenance,
): Buffer {
  if (!old) return encodeFile(path, value, options);
  const before = parseDocument(path, old, options);
  const syntax = SYNTAXES[formatFor(path, options).extensions[0]];
  if (!syntax) {
    const fresh = encodeFile(path, value, options);
    return isSame(before, parseDocument(path, fresh, options)) ? old : fresh;
  }
  // Check only new values against the format. The file may already hold values that perdure would
  // refuse to write, such as Python's NaN in JSON.
  const change = new ValueChange(
    before,
    plainData(value, path, 'a file', () => true),
    provenance,
  );
  if (change.isUnchanged) return old;
  encodeFile(path, change.newValues(), options);

  const text = textOf(old, path);
  const holdsValue = (bytes: Buffer) => {
    try {
      return isSame(parseDocument(path, bytes, options), change.after);
    } catch {
      return false;
    }
  };
  let [lost, cause]: [string, unknown] = ['its layout', undefined];
  try {
    const source = syntax.read(text.replace(LINE_END, '\n'), options);
    const kept = keptComments(source, change);
    for (const edited of withFinalNewlineLike(text, syntax.edit(source, change, kept))) {
      const bytes = encodingsOf(withLineEndsOf(text, edited), old, path).find(holdsValue);
      if (!bytes) continue;
      const result = syntax.read(edited, options);
      if (result.unendedBlock && result.unendedBlock !== source.unendedBlock) continue;
      const changed = changedText(source, result, change, kept);
      if (!changed) return bytes;
      lost = changed;
    }
  } catch (error) {
    cause = error;
  }
  throw new PerdureError(
    'PERDURE_UNSUPPORTED',
    `Cannot make this change to ${path} and keep ${lost}, so nothing was written. Make it by hand.`,
    cause,
  );
}

/**
 * Each format's editor ends its text with a newline. If the old text had no final newline, this yields
 * each candidate text without that newline first, and then with it.
 */
function* withFinalNewlineLike(old: string, texts: Iterable<string>): Generator<string> {
  for (const text of texts) {
    if (/[^\r\n]/.test(old.slice(-1)) && text.endsWith('\n')) yield text.slice(0, -1);
    yield text;
  }
}

/**
 * Restores the line endings of `old`. An existing line keeps its ending, and a new line gets that
 * of the first line.
 */
function withLineEndsOf(old: string, text: string): string {
  if (!old.includes('\r')) return text;
  const ends = old.match(LINE_END) ?? [];
  if (ends.every((end) => end === ends[0])) return text.replaceAll('\n', ends[0] ?? '');
  const lines = text.split('\n');
  const last = lines.pop() ?? '';
  const oldIndexes = align(old.split(LINE_END).slice(0, -1), lines);
  return lines.map((line, i) => line + (ends[oldIndexes[i]] ?? ends[0])).join('') + last;
}

/** The encodings of `text` to try: that of the `old` bytes and, if that is Windows-1252, also UTF-8. */
function encodingsOf(text: string, old: Buffer, path: string): Buffer[] {
  const start = old.toString('hex', 0, 3);
  const marked = /^(efbbbf|fffe|feff)/.test(start) ? `\ufeff${text}` : text;
  if (/^(fffe|..00)/.test(start)) return [Buffer.from(marked, 'utf16le')];
  if (/^(feff|00)/.test(start)) return [Buffer.from(marked, 'utf16le').swap16()];
  if (isUtf8(old)) return [Buffer.from(marked)];
  const high = Buffer.from(Array.from({ length: 128 }, (_, i) => 128 + i));
  const characters = textOf(high, path, { encoding: 'windows-1252' });
  const western = text.replace(/[^\0-\x7f]/g, (each) =>
    characters.includes(each) ? String.fromCharCode(128 + characters.indexOf(each)) : '?',
  );
  return [Buffer.from(western, 'latin1'), Buffer.from(text)];
}
