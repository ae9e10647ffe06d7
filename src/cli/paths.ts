// Paths, keys and names as the commands print them, read back from arguments.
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
 * A path as messages spell it, such as `users.ada['last seen']`, but never cut short. If that is also
 * the name of a collection, which `get` would take first, a dot at its end tells the two apart.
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

/** Reads what `spellPath` gives, also without the quotes that a shell takes out. */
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

/** Whether a word is a whole number as it is printed. `007` is only text. */
const isIndex = (word: string) => /^\d+$/.test(word) && String(Number(word)) === word;

/** The key that text such as `'a b'`, `1n` or `null` stands for, or an empty list. */
export function readLiteral(text: string): Primitive[] {
  if (STRING.test(text)) return [unquote(text)];
  if (/^-?\d+n$/.test(text)) return [BigInt(text.slice(0, -1))];
  return [...CONSTANTS, Number(text)].filter((value) => String(value) === text);
}

/** The name that an argument stands for: itself, or one that was printed with escapes or in quotes. */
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
