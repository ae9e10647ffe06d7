import { extname } from 'node:path';
import type { PlainObject } from '../../core/codec/plain-object.js';
import { invalid, PerdureError, quote } from '../../errors.js';
import { editDocument, parseDocument } from '../documents/content.js';
import type { Provenance } from '../documents/provenance.js';
import { formatFor, formatNamed } from '../formats/registry.js';
import { textOf } from '../formats/text.js';
import type { Pattern } from './pattern.js';

/** Formats that cannot hold an object with named fields. */
const UNFIT_FORMATS = ['bytes', 'txt', 'jsonl', 'csv', 'tsv', 'npy'];
/** Extensions that have no format of their own, and whose files other programs read as JSON. */
const JSON_EXTENSION = /^\.(\w*json[c5]?|webmanifest|ipynb|code-workspace)$/i;
/** An opening brace, perhaps after comments. YAML can start with a brace too. */
const JSON_START = /^\s*(?:(?:\/\/.*[\r\n]|\/\*(?:[^*]|\*(?!\/))*\*\/)\s*)*\{/;
const QUOTED = String.raw`"(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*'`;
const JSON5_TOKEN = new RegExp(
  String.raw`${QUOTED}|[\p{L}_$][\p{L}\d_$]*(?=\s*:)|[+-]?\.?\d[\da-fx.+-]*|true|false|null|NaN|-?Infinity|[\s{}[\]:,]`,
  'giu',
);
/**
 * Finds signs that a text is meant as JSON: a JSON comment (group 1), or a colon without a space
 * after it (group 2). Strings and YAML comments are matched only to skip them.
 */
const JSON_SIGN = new RegExp(
  String.raw`${QUOTED}|(?<!\S)#.*|(?<![^\s,{[])(\/[/*])|(?<=[\w$])(:)(?![\s[{])`,
  'g',
);

/** The data in a file, and the format that it was read in. */
export interface ParsedFile {
  data: PlainObject;
  format: string;
}

/**
 * Parses and prints the files of a model. If neither the extension nor an option names the format, each
 * file is detected as JSON or YAML from its content. A file that YAML would misread is refused.
 */
export class ModelFormat {
  /** The format of a new file. */
  readonly name: string;
  /** Whether the format is detected from each file's content. */
  readonly #isDetected: boolean;

  constructor({ text }: Pattern, named: string | undefined) {
    const ending = text.slice(text.lastIndexOf('}') + 1);
    const [own] = (named ? formatNamed(named) : formatFor(ending)).extensions;
    this.#isDetected = !named && own === 'bytes';
    const usual = JSON_EXTENSION.test(extname(`name${ending}`)) ? 'json' : 'yaml';
    this.name = this.#isDetected ? usual : own;
    if (!UNFIT_FORMATS.includes(this.name)) return;
    throw invalid(
      `The format ${quote(own)} holds no named fields. Let ${text} end in .yml, .json or .toml, or give the option format.`,
    );
  }

  parse(path: string, bytes: Buffer): ParsedFile {
    const read = (format: string) => ({ data: parseDocument(path, bytes, { format }), format });
    if (!this.#isDetected) return read(this.name);
    const text = textOf(bytes, path);
    let jsonError: unknown;
    try {
      if (JSON_START.test(text)) return read('json');
    } catch (error) {
      jsonError = error;
    }
    let parsed: ParsedFile;
    try {
      parsed = read('yaml');
    } catch (error) {
      throw withAdvice(jsonError ?? error, jsonError ? 'JSON' : 'YAML');
    }
    if (jsonError && isMisreadJson(text)) throw withAdvice(jsonError, 'JSON');
    const assignment = assignmentIn(parsed.data);
    if (assignment === undefined) return parsed;
    throw withAdvice(invalid(`${path}: ${quote(assignment)} looks like INI or TOML.`), 'YAML');
  }

  /** The text for `data`, which keeps as much of the `old` text as possible. */
  print(path: string, data: PlainObject, old?: Buffer, provenance?: Provenance): Buffer {
    if (!this.#isDetected) return editDocument(path, old, data, { format: this.name }, provenance);
    const text = old ? textOf(old, path).trim() : '';
    // An empty file is not valid JSON, so treat it as a new file.
    if (text === '' && this.name === 'json') old = undefined;
    const format = old ? this.parse(path, old).format : this.name;
    let bytes: Buffer;
    try {
      bytes = editDocument(path, old, data, { format }, provenance);
    } catch (error) {
      // `{}` was detected as JSON, but is also what YAML writes for an empty object. Try YAML,
      // which can hold more, such as NaN.
      if (text !== '{}' || this.name === 'json') throw error;
      bytes = editDocument(path, old, data, { format: 'yaml' });
    }
    const isRuined = this.name === 'json' && format === 'yaml' && isJson5(text);
    if (isRuined && !isJson5(textOf(bytes, path))) {
      throw new PerdureError(
        'PERDURE_UNSUPPORTED',
        `Cannot make this change to ${path}, which is JSON5, so nothing was written. Put its names and strings in double quotes, or give the option format.`,
      );
    }
    // A key with = in it can make the file look like INI. Throw now, and not at the next read.
    if (format === 'yaml' && assignmentIn(data) !== undefined) this.parse(path, bytes);
    return bytes;
  }
}

/**
 * Finds a key which shows that YAML has misread an INI or TOML line, such as `title = Note: hello`.
 * A key like `env=prod` beside ordinary keys is taken as intended.
 */
function assignmentIn(data: PlainObject): string | undefined {
  const keys = Object.keys(data);
  if (keys.every((key) => /^[\w.-]+=/.test(key))) return keys[0];
  return keys.find((key) => /^[\w.-]+(\s+=(\s|$)|=["'])/.test(key));
}

function isJson5(text: string): boolean {
  return JSON_START.test(text) && text.replace(JSON5_TOKEN, '') === '';
}

/**
 * Whether YAML would misread this JSON or JSON5. It takes a comment for part of a key or value,
 * takes `a:1` for a key, and does not unescape `\n` in single quotes.
 */
function isMisreadJson(text: string): boolean {
  const signs = [...text.matchAll(JSON_SIGN)];
  if (signs.some(([, comment]) => comment)) return true;
  return signs.some(([token, , colon]) => colon || /^'.*\\/.test(token)) && isJson5(text);
}

function withAdvice(error: unknown, format: string): unknown {
  if (!(error instanceof PerdureError)) return error;
  return new PerdureError(
    error.code,
    `${error.message} The file's name shows no format, so it was read as ${format}. If it is not that, give the option format, such as 'ini', 'toml', 'json' or 'yaml'.`,
    error.cause,
  );
}
