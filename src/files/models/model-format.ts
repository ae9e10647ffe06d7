import { extname } from 'node:path';
import { invalid, PerdureError, quote } from '../../errors.js';
import { editDocument, parseDocument } from '../documents/content.js';
import type { Provenance } from '../documents/provenance.js';
import type { Fields } from '../../core/codec/plain-object.js';
import { formatFor, formatNamed } from '../formats/registry.js';
import { textOf } from '../formats/text.js';
import type { Pattern } from './pattern.js';

/** These hold no named fields. */
const UNFIT_FORMATS = ['bytes', 'txt', 'jsonl', 'csv', 'tsv', 'npy'];
/** Extensions that have no format of their own, and whose files other programs read as JSON. */
const JSON_EXTENSION = /^\.(\w*json[c5]?|webmanifest|ipynb|code-workspace)$/i;
/** A brace, perhaps after comments. YAML can start so too. */
const JSON_START = /^\s*(?:(?:\/\/.*[\r\n]|\/\*(?:[^*]|\*(?!\/))*\*\/)\s*)*\{/;
const QUOTED = String.raw`"(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*'`;
const JSON5_TOKEN = new RegExp(
  String.raw`${QUOTED}|[\p{L}_$][\p{L}\d_$]*(?=\s*:)|[+-]?\.?\d[\da-fx.+-]*|true|false|null|NaN|-?Infinity|[\s{}[\]:,]`,
  'giu',
);
/** Strings and YAML's comments, which are passed over, a comment of JSON, or a colon without a space. */
const JSON_SIGN = new RegExp(
  String.raw`${QUOTED}|(?<!\S)#.*|(?<![^\s,{[])(\/[/*])|(?<=[\w$])(:)(?![\s[{])`,
  'g',
);

/** The data in a file, and the format that it was read in. */
export interface ParsedFile {
  data: Fields;
  format: string;
}

/**
 * Reads and writes the texts of a model. Where neither the extension nor an option names the format,
 * each file is JSON or YAML by its content, and one that YAML would misread is refused.
 */
export class ModelFormat {
  /** The format of a new file. */
  readonly name: string;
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

  /** The text for `data`, as close to the `old` one as can be. */
  print(path: string, data: Fields, old?: Buffer, provenance?: Provenance): Buffer {
    if (!this.#isDetected) return editDocument(path, old, data, { format: this.name }, provenance);
    const text = old ? textOf(old, path).trim() : '';
    // An empty file is no JSON yet, so there is nothing in it to edit.
    if (text === '' && this.name === 'json') old = undefined;
    const format = old ? this.parse(path, old).format : this.name;
    let bytes: Buffer;
    try {
      bytes = editDocument(path, old, data, { format }, provenance);
    } catch (error) {
      // An empty object is also how YAML is written, which holds more, such as NaN.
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
    // What would be refused once written, such as a key with = in it, is refused now.
    if (format === 'yaml' && assignmentIn(data) !== undefined) this.parse(path, bytes);
    return bytes;
  }
}

/** The key that YAML has made of a line such as `title = Note: hello`. `env=prod` among others is meant. */
function assignmentIn(data: Fields): string | undefined {
  const keys = Object.keys(data);
  if (keys.every((key) => /^[\w.-]+=/.test(key))) return keys[0];
  return keys.find((key) => /^[\w.-]+(\s+=(\s|$)|=["'])/.test(key));
}

function isJson5(text: string): boolean {
  return JSON_START.test(text) && text.replace(JSON5_TOKEN, '') === '';
}

/** YAML takes a comment for part of a key or value, `a:1` for a key, and `\n` in single quotes as it is. */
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
