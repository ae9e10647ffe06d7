// Prints the paths of values, such as `users.ada.tags[0]`, and parses them back from arguments.
import type { Primitive } from '../core/codec/format.js';
import { isWord, literalOf } from '../core/codec/path.js';
import { escapeControls } from './output.js';

const QUOTED = /'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|`(?:[^`\\]|\\.)*`/.source;
const STRING = new RegExp(`^(?:${QUOTED})$`, 's');
const START = new RegExp(`^(?:${QUOTED}|[^.[]+)`, 's');
const STEP = new RegExp(`\\.([^.[]+)|\\[(${QUOTED}|[^\\]]+)\\]`, 'gsy');
const ESCAPE = /\\(?:x([\da-f]{2})|u([\da-f]{4})|u\{(10[\da-f]{4}|[\da-f]{1,5})\}|(.))/gis;
const LETTERS: Partial<Record<string, string>> = { b: '\b', f: '\f', n: '\n', r: '\r', t: '\t' };
const CONSTANTS = [true, false, null, undefined];

/**
 * Writes a path as error messages do, such as `users.ada['last seen']`, but never shortens it. If the
 * result is also the name of a collection, `perdure get` would read it as that name. So dots are appended
 * until no collection has the name.
 */
export function spellPath(
  collection: string,
  keys: readonly Primitive[],
  isName: (text: string) => boolean,
): string {
  const steps = keys.map((key) => (isWord(key) ? `.${key}` : `[${literalOf(key)}]`));
  let text = escapeControls(
    (isWord(collection) ? collection : literalOf(collection)) + steps.join(''),
  );
  while (text !== collection && isName(text)) text += '.';
  return text;
}

/**
 * Parses what `spellPath` prints, even if a shell has removed the quotes. Each step lists the keys
 * that it could mean: `.0` is the number 0 or the string '0'.
 */
export function readPath(text: string): { collection: string; steps: Primitive[][] } | undefined {
  const start = START.exec(text)?.[0];
  if (start === undefined) return undefined;
  let end = start.length;
  const steps = Array.from(text.slice(end).matchAll(STEP), ([whole, word, inBrackets]) => {
    end += whole.length;
    if (whole.startsWith('.')) return isIndex(word) ? [Number(word), word] : [word];
    const literal = readLiteral(inBrackets);
    return literal.length > 0 ? literal : [inBrackets];
  });
  if (!/^\.*$/.test(text.slice(end))) return undefined;
  return { collection: STRING.test(start) ? unquote(start) : start, steps };
}

/** Whether a word is a whole number in its usual form, which `007` is not. */
const isIndex = (word: string) => /^\d+$/.test(word) && String(Number(word)) === word;

/** The key that a literal such as `'a b'`, `1n` or `null` stands for, as a list of one or none. */
export function readLiteral(text: string): Primitive[] {
  if (STRING.test(text)) return [unquote(text)];
  if (/^-?\d+n$/.test(text)) return [BigInt(text.slice(0, -1))];
  return [...CONSTANTS, Number(text)].filter((value) => String(value) === text);
}

/** Finds the name that an argument means: the same text, or the name in quotes or with escapes. */
export function findName(names: readonly string[], text: string): string | undefined {
  if (names.includes(text)) return text;
  const unquoted = STRING.test(text) ? unquote(text) : undefined;
  return (
    names.find((name) => name === unquoted) ?? names.find((name) => escapeControls(name) === text)
  );
}

function unquote(text: string): string {
  return text
    .slice(1, -1)
    .replace(ESCAPE, (_, byte?: string, unit?: string, point?: string, other: string = '') => {
      const digits = byte ?? unit ?? point;
      return digits ? String.fromCodePoint(parseInt(digits, 16)) : (LETTERS[other] ?? other);
    });
}
