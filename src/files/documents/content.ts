import { isUtf8 } from 'node:buffer';
import { PerdureError } from '../../errors.js';
import type { FormatOptions } from '../formats/format.js';
import { nameOf, plainData } from '../formats/plain-data.js';
import { type Fields, isPlainObject } from '../../core/codec/plain-object.js';
import { decodeFile, encodeFile, formatFor } from '../formats/registry.js';
import { badFile, NO_OPTIONS, textOf } from '../formats/text.js';
import { ValueChange } from './change.js';
import { iniSyntax } from './edit-ini.js';
import { jsonSyntax } from './edit-json.js';
import { tomlSyntax } from './edit-toml.js';
import { yamlSyntax } from './edit-yaml.js';
import { changedText, keptComments } from './kept-text.js';
import type { Syntax } from './source.js';
import type { Provenance } from './provenance.js';
import { align, isSame } from './values.js';

const LINE_END = /\r\n?|\n/g;

/** The formats whose text can be edited, by their first extension. */
export const SYNTAXES: Record<string, Syntax | undefined> = {
  json: jsonSyntax,
  yaml: yamlSyntax,
  toml: tomlSyntax,
  ini: iniSyntax,
};

/** The object in a file's bytes. A YAML file that holds nothing stands for an empty one. */
export function parseDocument(path: string, bytes: Buffer, options: FormatOptions = {}): Fields {
  const value = decodeFile(path, bytes, { ...options, ...NO_OPTIONS }) ?? {};
  if (isPlainObject(value)) return value;
  throw badFile({ path, line: 1 }, `the file must hold named fields, and holds ${nameOf(value)}.`);
}

/**
 * The bytes of a file that holds `value`, with all kept from the `old` ones that need not change.
 * The result has been read back: it holds the value, and every other value and comment has its old
 * text. Throws if not, if `old` is broken, or if the format cannot hold a new value. Does no I/O.
 * `provenance` says where the elements of the lists in `value` were before.
 */
export function editDocument(
  path: string,
  old: Buffer | undefined,
  value: Fields,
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
  // What the file has already, such as Python's NaN in JSON, need not be something that we write.
  const change = new ValueChange(
    before,
    plainData(value, path, 'a file', () => true),
    provenance,
  );
  if (change.isNone) return old;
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
    for (const edited of withEndsLike(text, syntax.edit(source, change, kept))) {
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

/** Editors end the last line. If the old text did not, each of their texts is first tried so. */
function* withEndsLike(old: string, texts: Iterable<string>): Generator<string> {
  for (const text of texts) {
    if (/[^\r\n]/.test(old.slice(-1)) && text.endsWith('\n')) yield text.slice(0, -1);
    yield text;
  }
}

/** A line that is still there keeps its end, and a new one gets that of the first. */
function withLineEndsOf(old: string, text: string): string {
  if (!old.includes('\r')) return text;
  const ends = old.match(LINE_END) ?? [];
  if (ends.every((end) => end === ends[0])) return text.replaceAll('\n', ends[0] ?? '');
  const lines = text.split('\n');
  const last = lines.pop() ?? '';
  const origins = align(old.split(LINE_END).slice(0, -1), lines);
  return lines.map((line, i) => line + (ends[origins[i]] ?? ends[0])).join('') + last;
}

/** A text in the encoding of the `old` bytes, and in UTF-8 for when that cannot hold it. */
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
