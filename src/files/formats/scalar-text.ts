// What a piece of text means in a table or an INI file, where nothing marks its type.
import { numberFrom } from './json.js';

const NUMBER = /^-?((0|[1-9]\d*)(\.\d+)?|\.\d+)([eE][-+]?\d+)?$/;
/** As JavaScript, Python and R spell them. */
const NOT_FINITE = new Map([
  ['NaN', NaN],
  ['nan', NaN],
  ...['Infinity', 'inf', 'Inf'].flatMap((name) => [
    [name, Infinity] as const,
    [`-${name}`, -Infinity] as const,
  ]),
]);

/** The number that a text spells. Undefined if any of it would be lost, as of `007` or a long id. */
export function numberIn(text: string): number | undefined {
  const number = Number(text);
  if (!NUMBER.test(text)) return NOT_FINITE.get(text);
  if (!Number.isSafeInteger(number) && /^-?\d+$/.test(text)) return undefined;
  return numberFrom(text, number, {}) === undefined ? undefined : number;
}

export function booleanIn(text: string): boolean | undefined {
  return /^(true|false)$/i.test(text) ? text.length === 4 : undefined;
}

/** The text that {@link numberIn} reads as this very number. */
export function spellNumber(number: number): string {
  if (Object.is(number, -0)) return '-0';
  return Math.abs(number) > Number.MAX_SAFE_INTEGER ? number.toExponential() : String(number);
}
