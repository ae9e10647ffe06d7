import type * as Jsonc from 'jsonc-parser';
import { MAX_DEPTH } from '../../core/codec/format.js';
import { quote } from '../../errors.js';
import { loadPackage } from '../../storage/disk/packages.js';
import { setField } from './plain-data.js';
import { badFile, type TextPosition } from './text.js';

/** Far deeper than a value can be stored, yet shallow enough for the parser's stack. */
const MAX_PARSER_DEPTH = 1100;
/** The most digits that `toPrecision` gives. */
const MAX_DIGITS = 100;

export type Json = null | boolean | number | bigint | string | Json[] | JsonObject;
export type JsonObject = { [key: string]: Json };

/** The ways to read a number that JavaScript cannot hold. `bigint` is for whole numbers only. */
export const BIG_NUMBERS = ['refuse', 'bigint', 'string', 'round'] as const;

export interface JsonOptions {
  bigNumbers?: (typeof BIG_NUMBERS)[number];
  /** What error messages call the option `bigNumbers`, such as a flag of the command line. */
  bigNumbersOption?: string;
  /** The user cannot give options, so an error must not suggest one. */
  hasNoOptions?: boolean;
  /** Allows the words `NaN`, `Infinity` and `-Infinity`, which Python writes. */
  nonFinite?: boolean;
}

const PROBLEMS: Record<string, string> = {
  InvalidSymbol: 'this is not JSON, which has no bare words, and only straight double quotes',
  InvalidCharacter: 'a string holds a tab or control character that is not escaped',
  EndOfFileExpected: 'more follows the end of the value',
};

const [QUOTE, BACKSLASH, COLON, POINT, PLUS, MINUS, SMALL_E, CAPITAL_E] = Buffer.from('"\\:.+-eE');
const isDigit = (code: number) => code >= 0x30 && code <= 0x39;
const isInNumber = (code: number) =>
  isDigit(code) ||
  code === POINT ||
  code === SMALL_E ||
  code === CAPITAL_E ||
  code === MINUS ||
  code === PLUS;

let loaded: typeof Jsonc | undefined;
const library = () => (loaded ??= loadPackage('jsonc-parser'));

export function isJsonObject(value: Json | undefined): value is JsonObject {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/**
 * Reads JSON, allowing comments and trailing commas. Undefined if the text holds no value. Throws if
 * data would be lost: for a name that is given twice, or a number with too many digits.
 */
export function parseJson(
  text: string,
  start: TextPosition,
  options: JsonOptions = {},
): Json | undefined {
  return parseJsonQuickly(text, true) ?? parseFully(text, start, options);
}

/**
 * Reads with `JSON.parse`, which is far faster than the full parser but silently loses data: it keeps
 * only the last of two equal names, and rounds numbers. So the result is checked against the text.
 * Undefined if anything was lost, or if the text is not strict JSON.
 *
 * With `triesRoundTrip`, it first tests whether `JSON.stringify` gives the text back. That check is up to
 * three times faster for a text that JavaScript wrote, and is wasted on any other. If `triesRoundTrip` is
 * false, the result is also undefined for a value that nests past the depth limit.
 */
export function parseJsonQuickly(text: string, triesRoundTrip = false): Json | undefined {
  try {
    const value = JSON.parse(text) as Json;
    if (triesRoundTrip) {
      const indent = /^[[{]\n([ \t]+)/.exec(text)?.[1];
      if (JSON.stringify(value, null, indent) === text.trimEnd()) return value;
    }
    return namesInValue(value, 0) === namesInText(text) ? value : undefined;
  } catch {
    return undefined;
  }
}

/** How many names the objects in a value have, at all depths. NaN if it nests past the limit. */
function namesInValue(value: Json, depth: number): number {
  if (typeof value !== 'object' || value === null) return 0;
  if (depth >= MAX_DEPTH) return NaN;
  const isArray = Array.isArray(value);
  const children = isArray ? value : Object.values(value);
  let count = isArray ? 0 : children.length;
  for (const child of children) count += namesInValue(child, depth + 1);
  return count;
}

/** How many names a valid JSON text has. NaN if one of its numbers would lose digits. */
function namesInText(text: string): number {
  let count = 0;
  for (let at = 0; at < text.length; at++) {
    const code = text.charCodeAt(at);
    if (code === QUOTE) at = closingQuote(text, at);
    else if (code === COLON) count++;
    else if (isDigit(code)) {
      const start = at;
      while (isInNumber(text.charCodeAt(at + 1))) at++;
      if (!isKeptWhole(text, start, at + 1)) return NaN;
    }
  }
  return count;
}

function closingQuote(text: string, opening: number): number {
  for (let at = text.indexOf('"', opening + 1); ; at = text.indexOf('"', at + 1)) {
    let backslashes = 0;
    while (text.charCodeAt(at - backslashes - 1) === BACKSLASH) backslashes++;
    if (backslashes % 2 === 0) return at;
  }
}

/** Whether a double keeps all digits of the number literal from `start` to `end`, which excludes its sign. */
function isKeptWhole(text: string, start: number, end: number): boolean {
  // A double keeps 15 digits, unless an exponent of three digits takes it out of range.
  if (end - start <= 15) {
    let at = end - 1;
    while (at >= start && isDigit(text.charCodeAt(at))) at--;
    if (at < start || text.charCodeAt(at) === POINT || end - at <= 3) return true;
  }
  const literal = text.slice(start, end);
  return numberFrom(literal, Number(literal), {}) !== undefined;
}

function parseFully(text: string, start: TextPosition, options: JsonOptions): Json | undefined {
  const { printParseErrorCode, visit } = library();
  const top: Json[] = [];
  const open: (Json[] | JsonObject)[] = [top];
  let name = '';
  const fail = (line: number, problem: string): never => {
    throw badFile({ path: start.path, line: start.line + line }, problem);
  };
  const add = (value: Json) => {
    const parent = open[open.length - 1];
    if (Array.isArray(parent)) parent.push(value);
    else setField(parent, name, value);
  };
  const begin = (container: Json[] | JsonObject, line: number) => {
    add(container);
    if (open.push(container) > MAX_PARSER_DEPTH)
      fail(line, 'the values nest too deep. Flatten them.');
  };
  visit(
    options.nonFinite ? withFiniteNumbers(text) : text,
    {
      onObjectBegin: (_offset, _length, line) => begin({}, line),
      onArrayBegin: (_offset, _length, line) => begin([], line),
      onObjectEnd: () => void open.pop(),
      onArrayEnd: () => void open.pop(),
      onObjectProperty(property, _offset, _length, line) {
        if (Object.hasOwn(open[open.length - 1], (name = property)))
          fail(line, `the name ${quote(name)} is given twice in one object. Remove one.`);
      },
      onLiteralValue(value: Json, offset, length, line) {
        if (typeof value !== 'number') return add(value);
        const literal = text.slice(offset, offset + length);
        if (/^-?[NI]/.test(literal)) return add(Number(literal));
        add(numberFrom(literal, value, options) ?? fail(line, losesDigits(literal, options)));
      },
      // The parser tolerates errors: unless this callback throws, it goes on and guesses.
      onError(code, offset, length, line, column) {
        const error = printParseErrorCode(code);
        const problem = PROBLEMS[error] ?? error.replace(/\B[A-Z]/g, ' $&').toLowerCase();
        const found = offset < text.length ? quote(text.slice(offset, offset + length)) : 'the end';
        fail(line, `${problem} (at ${found}, column ${column + 1}).`);
      },
    },
    { allowTrailingComma: true, allowEmptyContent: true },
  );
  return top[0];
}

/** The parser knows no `NaN` or `Infinity`, so a number of the same length stands in for each. */
function withFiniteNumbers(text: string): string {
  if (!/NaN|Infinity/.test(text)) return text;
  const scanner = library().createScanner(text, true);
  let [result, end] = ['', 0];
  while (scanner.getPosition() < text.length) {
    scanner.scan();
    const [start, length] = [scanner.getTokenOffset(), scanner.getTokenLength()];
    const word = text.slice(start, start + length);
    if (word !== 'Infinity' && (word !== 'NaN' || text[start - 1] === '-')) continue;
    // A word that is joined to a number, as in 1NaN, is not replaced, so that it stays an error.
    if (/[\d.eE+]/.test(text[start - 1] ?? '')) continue;
    result += text.slice(end, start) + '0.'.padEnd(length, '0');
    end = start + length;
  }
  return result + text.slice(end);
}

/** The syntax tree of a valid text, with the offset of each value. */
export function jsonTree(text: string): Jsonc.Node {
  const options = { allowTrailingComma: true };
  return library().parseTree(withFiniteNumbers(text), [], options) as Jsonc.Node;
}

/**
 * The value of a decimal literal, whose closest double is `nearest`. If that would lose digits, the
 * option `bigNumbers` decides, and undefined means that the number is refused.
 */
export function numberFrom(
  literal: string,
  nearest: number,
  options: JsonOptions,
): Json | undefined {
  const isWhole = /^-?\d+$/.test(literal);
  if (String(nearest) === literal || isSpellingOf(nearest, literal, isWhole)) return nearest;
  const { bigNumbers } = options;
  if (bigNumbers === 'bigint' && isWhole) return BigInt(literal);
  if (bigNumbers === 'string') return literal;
  return bigNumbers === 'round' ? nearest : undefined;
}

function isSpellingOf(value: number, literal: string, isWhole: boolean): boolean {
  if (!Number.isFinite(value)) return false;
  const digits = digitsOf(literal);
  if (digits === digitsOf(String(value))) return true;
  // Other languages write more of a fraction's digits than it needs, as in 0.10000000000000001.
  if (isWhole || digits.length > MAX_DIGITS) return false;
  return digits === digitsOf(value.toPrecision(digits.length));
}

/**
 * The significant digits of a literal. A literal and its closest double have the same magnitude, so it is
 * enough to compare these digits.
 */
function digitsOf(literal: string): string {
  const digits = literal.split(/e/i)[0].replace(/[-.]/g, '');
  let end = digits.length;
  while (digits[end - 1] === '0') end--;
  return digits.slice(0, end).replace(/^0+/, '');
}

/** The message for a number that {@link numberFrom} refused. */
export function losesDigits(literal: string, options: JsonOptions): string {
  const { bigNumbersOption = 'the option bigNumbers' } = options;
  const cure = options.hasNoOptions
    ? 'Put it in quotes, or round it.'
    : `Choose with ${bigNumbersOption}: bigint (for whole numbers), string or round.`;
  return `the number ${quote(literal)} would lose digits and become ${Number(literal)}. ${cure}`;
}
