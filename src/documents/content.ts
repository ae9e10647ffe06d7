import { isUtf8 } from 'node:buffer';
import { PerdureError } from '../errors.js';
import type { FormatOptions } from '../formats/format.js';
import { type Fields, isPlainObject, nameOf } from '../formats/plain-data.js';
import { decodeFile, encodeFile, formatFor } from '../formats/registry.js';
import { badFile, NO_OPTIONS, textOf } from '../formats/text.js';
import { editIni } from './edit-ini.js';
import { editJson } from './edit-json.js';
import { editToml } from './edit-toml.js';
import { editYaml } from './edit-yaml.js';
import { isSame } from './values.js';

/** Gives texts that should hold `after`, the one closest to `text` first. Lines end in `\n`. */
type Editor = (text: string, before: Fields, after: Fields) => Iterable<string>;

const EDITORS: Record<string, Editor | undefined> = {
  json: editJson,
  yaml: editYaml,
  toml: editToml,
  ini: editIni,
};

/** The object in a file's bytes. A YAML file that holds nothing stands for an empty one. */
export function parseDocument(path: string, bytes: Buffer, options: FormatOptions = {}): Fields {
  const value = decodeFile(path, bytes, { ...options, ...NO_OPTIONS }) ?? {};
  if (isPlainObject(value)) return value;
  throw badFile({ path, line: 1 }, `the file must hold named fields, and holds ${nameOf(value)}.`);
}

/**
 * The bytes of a file that holds `value`, with all kept from the `old` ones that need not change:
 * comments, order, quoting, line ends and encoding. The result has been parsed and compared.
 * Throws if `old` is broken, or the format cannot hold the value. Does no I/O.
 */
export function editDocument(
  path: string,
  old: Buffer | undefined,
  value: Fields,
  options: FormatOptions = {},
): Buffer {
  const fresh = encodeFile(path, value, options);
  const edit = EDITORS[formatFor(path, options).extensions[0]];
  if (!old) return fresh;
  const before = parseDocument(path, old, options);
  const after = parseDocument(path, fresh, options);
  if (isSame(before, after)) return old;
  if (!edit) return fresh;
  const text = textOf(old, path);
  const holdsValue = (bytes: Buffer) => {
    try {
      return isSame(parseDocument(path, bytes, options), after);
    } catch {
      return false;
    }
  };
  let cause: unknown;
  try {
    for (const edited of edit(text.replace(/\r\n?/g, '\n'), before, after)) {
      const bytes = encodingsOf(withLineEndsOf(text, edited), old, path).find(holdsValue);
      if (bytes) return bytes;
    }
  } catch (error) {
    cause = error;
  }
  if (!/[#;]|\/[/*]/.test(text)) return fresh;
  throw new PerdureError(
    'PERDURE_UNSUPPORTED',
    `Cannot make this change to ${path} without losing its comments, so nothing was written. Make it by hand.`,
    cause,
  );
}

/** A line that is still there keeps its end, and a new one gets that of the first. */
function withLineEndsOf(old: string, text: string): string {
  if (!old.includes('\r')) return text;
  const ends = new Map<string, string>();
  const parts = old.split(/(\r\n?|\n)/);
  for (let i = 1; i < parts.length; i += 2) ends.set(parts[i - 1], parts[i]);
  const lines = text.split('\n');
  const last = lines.pop() ?? '';
  return lines.map((line) => line + (ends.get(line) ?? parts[1])).join('') + last;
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
