import { types } from 'node:util';
import type { Format, FormatOptions } from './format.js';
import { parseIni, stringifyIni } from './ini.js';
import { type Json, parseJson } from './json.js';
import { stringifyJson } from './json-text.js';
import { msgpackFormat } from './msgpack.js';
import { npyFormat } from './npy.js';
import { cannotHold, checkDepth, nameOf, plainIfLive } from './plain-data.js';
import { tableFormat } from './table/format.js';
import { badFile, textOf, type TextPosition, textWithLfOf } from './text.js';
import { parseToml, stringifyToml } from './toml.js';
import { parseYaml } from './yaml.js';
import { stringifyYaml } from './yaml-text.js';

/** The fallback for any extension without a format of its own. */
export const bytesFormat: Format = {
  extensions: ['bytes'],
  encode(given, { path }) {
    const value = plainIfLive(given);
    if (types.isUint8Array(value)) return value;
    if (types.isArrayBuffer(value)) return Buffer.from(value);
    throw cannotHold(
      path,
      [],
      `a file with this extension holds bytes, and this is ${nameOf(value)}. Give a Buffer, choose an extension such as .txt, .json, .npy or .msgpack, or call registerFormat`,
    );
  },
  decode: (bytes) => bytes,
  describe: () => ({ type: 'Buffer' }),
};

const textFormat: Format = {
  extensions: ['txt', 'md'],
  encode(value, { path }) {
    if (typeof value !== 'string' || !value.isWellFormed()) {
      const what = typeof value === 'string' ? 'half of a surrogate pair' : nameOf(value);
      throw cannotHold(path, [], `a text file cannot hold ${what}. Give a string, or use .json`);
    }
    // Add a byte-order mark if the text would be misread without one: a leading U+FEFF would be taken for
    // the mark, and a zero byte at the start for a sign of UTF-16.
    return /^\ufeff|^.?\0/s.test(value) ? `\ufeff${value}` : value;
  },
  decode: (bytes, context) => textOf(bytes, context.path, context),
  describe: () => ({ type: 'string' }),
};

function readJson(text: string, position: TextPosition, options: FormatOptions): Json | undefined {
  const value = parseJson(text, position, { ...options, nonFinite: true });
  checkDepth(value, position.path);
  return value;
}

/** The type of a JSON value, by its first character. */
const JSON_TYPES = [
  [/\{/, 'object'],
  [/\[/, 'array'],
  [/"/, 'string'],
  [/[-\dNI]/, 'number'],
  [/[tf]/, 'boolean'],
  [/n/, 'null'],
] as const;

const jsonFormat: Format = {
  extensions: ['json'],
  encode: (value, context) => `${stringifyJson(value, context.path, '  ', context)}\n`,
  decode(bytes, context) {
    const position = { path: context.path, line: 1 };
    const value = readJson(textWithLfOf(bytes, position.path, context), position, context);
    if (value !== undefined) return value;
    throw badFile(position, 'the file holds no value. Write {} for an empty object.');
  },
  describe(file) {
    // Skips a byte-order mark and the zeros of UTF-16. A file that starts with a comment gets no type.
    const start = file.read(256).toString('latin1');
    const first = /[^\s\0\xef\xbb\xbf\xfe\xff]/.exec(start)?.[0] ?? '';
    const type = JSON_TYPES.find(([pattern]) => pattern.test(first))?.[1];
    return type ? { type } : {};
  },
};

function readJsonLine(text: string, position: TextPosition, options: FormatOptions): unknown {
  if (text === '') return undefined;
  if (!/^\s*[[{]\s*$/.test(text)) return readJson(text, position, options);
  const cure =
    'Put each value on one line, or rename the file to .json if it holds a single value.';
  throw badFile(position, `a value spans several lines, which JSON Lines does not allow. ${cure}`);
}

const jsonLinesFormat: Format = {
  extensions: ['jsonl'],
  encode(given, { path, ...options }) {
    const value = plainIfLive(given);
    if (!Array.isArray(value)) {
      throw cannotHold(path, [], `JSON Lines holds an array, and this is ${nameOf(value)}`);
    }
    const line = (item: unknown, index: number) =>
      stringifyJson(item, `${path}, line ${index + 1}`, '', options);
    return Array.from(value, (item, index) => `${line(item, index)}\n`).join('');
  },
  decode: (bytes, { path, ...options }) =>
    textWithLfOf(bytes, path, options)
      .split('\n')
      .map((text, index) => readJsonLine(text, { path, line: index + 1 }, options))
      .filter((value) => value !== undefined),
  describe: () => ({ type: 'array' }),
};

/** A text format for plain data. Its parser gets every line end as `\n`. */
function dataFormat(
  extensions: string[],
  parse: (text: string, path: string, options: FormatOptions) => unknown,
  stringify: (value: unknown, path: string, options: FormatOptions) => string,
): Format {
  return {
    extensions,
    encode: (value, context) => stringify(value, context.path, context),
    decode: (bytes, context) =>
      parse(textWithLfOf(bytes, context.path, context), context.path, context),
  };
}

export const builtInFormats = [
  jsonFormat,
  jsonLinesFormat,
  dataFormat(['yaml', 'yml'], parseYaml, stringifyYaml),
  { ...dataFormat(['toml'], parseToml, stringifyToml), describe: () => ({ type: 'object' }) },
  { ...dataFormat(['ini'], parseIni, stringifyIni), describe: () => ({ type: 'object' }) },
  tableFormat('csv', ','),
  tableFormat('tsv', '\t'),
  textFormat,
  msgpackFormat,
  npyFormat,
  bytesFormat,
];
