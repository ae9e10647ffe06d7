import { types } from 'node:util';
import type * as Toml from 'smol-toml';
import { MAX_DEPTH } from '../../core/codec/format.js';
import { isPlainObject, type PlainObject } from '../../core/codec/plain-object.js';
import { loadPackage } from '../../storage/disk/packages.js';
import { type JsonOptions, losesDigits, numberFrom } from './json.js';
import { isBigNumber } from './json-text.js';
import { cannotHold, nameOf, plainData, tooDeep } from './plain-data.js';
import { dayExists } from './scalar-text.js';
import { badFile, lineAt } from './text.js';

let loaded: typeof Toml | undefined;
const library = () => (loaded ??= loadPackage('smol-toml'));

/**
 * Matches a string or a comment, to skip it, or a square bracket, or a bare word that starts like a
 * number. The first group is that word. The second is a following `=` or `.`, which shows that the word
 * is a key.
 */
const TOKEN =
  /"""[^"\\]*(?:(?:\\.|"(?!""))[^"\\]*)*"{3,5}|'''.*?'{3,5}|"[^"\\]*(?:\\.[^"\\]*)*"|'[^']*'|#[^\n]*|[[\]]|(?<![\w.:+-])([+-]?\d[\w.:+-]*(?: \d\d:[\w.:+-]*)?)([ \t]*[=.])?/gs;
/** Matches at the start of a line, or after its indentation. */
const LINE_START = /(?<=^[ \t]*)/my;
const FLOAT = /^-?\d+(?=[.e])(\.\d+)?(e[+-]?\d+)?$/i;
const FINE_LOCAL_TIME = /:\d\d\.\d{4,}$/;

/**
 * The parser rounds long fractions, cuts times to milliseconds, and takes February the 30th for a day
 * in March. This puts quotes around each such literal that is to be kept as text, and throws for the
 * others. The text must be valid TOML.
 */
function withLiteralsKept(text: string, path: string, options: JsonOptions): string {
  let openBrackets = 0;
  let inTableName = false;
  return text.replace(TOKEN, (token, word?: string, keySign?: string, offset = 0) => {
    // Outside an array, a bracket that starts a line opens a table's name, such as `[1e999]`.
    if (token === '[' && openBrackets++ === 0) {
      LINE_START.lastIndex = Number(offset);
      inTableName = LINE_START.test(text);
    }
    if (token === ']' && --openBrackets === 0) inTableName = false;
    if (word === undefined || keySign !== undefined || inTableName) return token;
    const fault = (problem: string) =>
      badFile({ path, line: lineAt(text, Number(offset)) }, problem);
    const day = /^\d{4}-\d\d-\d\d(?=$|[T ])/i.exec(word)?.[0];
    if (day && !dayExists(day))
      throw fault(`there is no day ${day}. Correct it, or put it in quotes.`);
    if (FINE_LOCAL_TIME.test(word)) return `"${word.replace(/[ t]/, 'T')}"`;
    const literal = word.replace(/^\+|_/g, '');
    if (!FLOAT.test(literal)) return token;
    const value = numberFrom(literal, Number(literal), options);
    if (value === undefined) throw fault(losesDigits(literal, options));
    return typeof value === 'string' ? `"${value}"` : token;
  });
}

/** Reads TOML. A date and time with an offset becomes a `Date`. Local ones stay text. */
export function parseToml(text: string, path: string, options: JsonOptions = {}): PlainObject {
  const { parse, TomlDate, TomlError } = library();
  const convert = (value: unknown, depth: number): unknown => {
    if (typeof value === 'bigint') {
      const literal = String(value);
      const number = numberFrom(literal, Number(value), options);
      if (number !== undefined) return number;
      const bare = text.replaceAll('_', '');
      const line = lineAt(bare, Math.max(0, bare.indexOf(literal)));
      throw badFile({ path, line }, losesDigits(literal, options));
    }
    if (value instanceof TomlDate) {
      return value.isLocal() ? value.toISOString().replace('.000', '') : new Date(value.getTime());
    }
    if (typeof value !== 'object' || value === null) return value;
    if (depth >= MAX_DEPTH) throw tooDeep(path);
    if (Array.isArray(value)) return value.map((element) => convert(element, depth + 1));
    const entries = Object.entries(value);
    return Object.fromEntries(entries.map(([key, child]) => [key, convert(child, depth + 1)]));
  };
  try {
    const read = (source: string) => parse(source, { integersAsBigInt: 'asNeeded' });
    const value = read(text);
    const kept = withLiteralsKept(text, path, options);
    // The top of a document is always a table.
    return convert(kept === text ? value : read(kept), 0) as PlainObject;
  } catch (error) {
    if (!(error instanceof TomlError)) throw error;
    const problem = error.message.split('\n')[0].replace('Invalid TOML document: ', '');
    if (problem.includes('nested')) throw tooDeep(`${path}, line ${error.line}`);
    throw badFile({ path, line: error.line }, `${problem} (column ${error.column}).`, error);
  }
}

function holdsToml(leaf: unknown): boolean {
  if (types.isDate(leaf)) return leaf.getUTCFullYear() >= 0 && leaf.getUTCFullYear() <= 9999;
  if (typeof leaf === 'string') return leaf.isWellFormed();
  return typeof leaf === 'boolean' || (typeof leaf === 'number' && !Object.is(leaf, -0));
}

/** TOML for an object of plain data and dates. */
export function stringifyToml(value: unknown, path: string, options: JsonOptions = {}): string {
  const data = plainData(value, path, 'TOML', (it) => holdsToml(it) || isBigNumber(it, options));
  if (isPlainObject(data)) return library().stringify(data);
  throw cannotHold(path, [], `TOML holds an object, and this is ${nameOf(data)}. Put it in one`);
}

/** The text of a value that is neither a list nor a table. */
export function tomlScalar(value: unknown): string {
  return library().stringify({ k: value }).slice('k = '.length, -1);
}

/** A key, in quotes if it needs them. */
export function tomlKey(name: string): string {
  return /^[\w-]+$/.test(name) ? name : tomlScalar(name);
}
