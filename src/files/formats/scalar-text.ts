// Text that stands for a boolean, a number or a date. docs/reference/formats.md gives the grammar.
//
// The `parse` functions are for a type that is declared, such as that of a model's field or a shelf's
// attribute, and take every usual spelling. The `guess` functions are for a CSV cell or an INI value,
// where only the text shows the type. They take much less, so that `on` and `007` stay text.
import { numberFrom } from './json.js';

const TRUE = /^(true|yes|on|1)$/i;
const FALSE = /^(false|no|off|0)$/i;

/** Reads a declared boolean. */
export function parseBoolean(text: string): boolean | undefined {
  const word = text.trim();
  return TRUE.test(word) || (FALSE.test(word) ? false : undefined);
}

/** The boolean that a text of unknown type spells: only `true` and `false`, in any letter case. */
export function guessBoolean(text: string): boolean | undefined {
  return /^(true|false)$/i.test(text) ? text.length === 4 : undefined;
}

const INTEGER = /^[+-]?\d+$/;
const DECIMAL = /^[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?$/i;
/**
 * A `DECIMAL` without a plus sign, leading zeros or a final point. Those suggest an id (`007`) or the
 * number of a list item (`1.`).
 */
const PLAIN_DECIMAL = /^-?((0|[1-9]\d*)(\.\d+)?|\.\d+)([eE][-+]?\d+)?$/;
/** The words that JavaScript, Python and R write. */
const NOT_FINITE = new Map([
  ['NaN', NaN],
  ['nan', NaN],
  ...['Infinity', 'inf', 'Inf'].flatMap((name) => [
    [name, Infinity] as const,
    [`-${name}`, -Infinity] as const,
  ]),
]);

/** Reads a declared whole number of any length. */
export function parseInteger(text: string): bigint | undefined {
  return INTEGER.test(text.trim()) ? BigInt(text) : undefined;
}

/** Reads a declared number that is written in digits, and rounds it if it has too many. */
export function parseRoundedNumber(text: string): number | undefined {
  return DECIMAL.test(text.trim()) ? Number(text) : undefined;
}

/** Reads a declared number, which may be `NaN` or infinite. Undefined if digits would be lost. */
export function parseNumber(text: string): number | undefined {
  const literal = text.trim();
  if (!DECIMAL.test(literal)) return NOT_FINITE.get(literal);
  return exactNumber(literal[0] === '+' ? literal.slice(1) : literal);
}

/** The number that a text of unknown type spells. Undefined for an id, such as `007` or 20 digits. */
export function guessNumber(text: string): number | undefined {
  if (!PLAIN_DECIMAL.test(text)) return NOT_FINITE.get(text);
  const number = exactNumber(text);
  return Number.isSafeInteger(number) || !INTEGER.test(text) ? number : undefined;
}

function exactNumber(literal: string): number | undefined {
  const number = Number(literal);
  return numberFrom(literal, number, {}) === undefined ? undefined : number;
}

/** The text that {@link guessNumber} reads as exactly this number. */
export function spellNumber(number: number): string {
  if (Object.is(number, -0)) return '-0';
  return Math.abs(number) > Number.MAX_SAFE_INTEGER ? number.toExponential() : String(number);
}

export type DecimalMark = '.' | ',';

/** For each decimal mark, a number with separators between its thousands. */
const GROUPED = {
  '.': /^-?[1-9]\d{0,2}([,'’ \u00a0\u202f]\d{3})+(\.\d+)?$/,
  ',': /^-?[1-9]\d{0,2}([.'’ \u00a0\u202f]\d{3})+(,\d+)?$/,
};

/** As {@link guessNumber}, for a table's cell, which may be written as `1,234.5` or `1.234,5`. */
export function guessLocalNumber(mark: DecimalMark, text: string): number | undefined {
  const groups = GROUPED[mark].exec(text);
  // Without a fraction, digits between plain spaces could be a telephone number.
  if (groups && (groups[2] || groups[1][0] !== ' ')) text = text.replaceAll(groups[1][0], '');
  if (mark === '.') return guessNumber(text);
  return text.includes('.') ? undefined : guessNumber(text.replace(',', '.'));
}

const DAY = /(\d{8}|(?:\d{4}|[+-]\d{6})-\d\d-\d\d)/;
const TIME = /([01]\d|2[0-4])(?::?([0-5]\d)(?::?([0-5]\d)(?:[.,](\d+))?)?)?/;
const ZONE = /(Z|[+-]\d\d(?::?\d\d)?)/;
const DATE = new RegExp(`^${DAY.source}(?:[T_ ]${TIME.source}${ZONE.source}?)?$`);

/** The parts of a date, as text. Those that were left out are undefined. */
interface DateParts {
  /** Always with hyphens, as in `2024-06-10`. */
  day: string;
  hour?: string;
  minute?: string;
  second?: string;
  /** The digits after the seconds' decimal mark. */
  fraction?: string;
  zone?: string;
}

/** Whether a day such as `2024-02-30` is in the calendar. `Date` alone would roll it over into March. */
export function dayExists(day: string): boolean {
  return new Date(day).toJSON()?.startsWith(day) ?? false;
}

function splitDate(text: string): DateParts | undefined {
  const match = DATE.exec(text);
  if (!match) return undefined;
  const [, given, hour, minute, second, fraction, zone] = match;
  const day =
    given.length > 8 ? given : `${given.slice(0, 4)}-${given.slice(4, 6)}-${given.slice(6)}`;
  // 24:00 is the end of the day, and no time is later.
  if (hour === '24' && /[1-9]/.test([minute, second, fraction].join())) return undefined;
  return dayExists(day) ? { day, hour, minute, second, fraction, zone } : undefined;
}

function toDate(parts: DateParts): Date | undefined {
  const { day, hour, minute, second = '00', fraction = '0', zone = '' } = parts;
  if (hour === undefined) return new Date(day);
  // In ISO 8601, `12-05` is noon, five hours behind UTC. In a file's name it is five past twelve.
  if (minute === undefined && zone.startsWith('-')) return undefined;
  // `Date` keeps only milliseconds, and misreads a fraction of ten digits that starts with a zero.
  const time = `${hour}:${minute ?? '00'}:${second}.${fraction.slice(0, 3)}`;
  const date = new Date(`${day}T${time}${zone.length === 3 ? `${zone}:00` : zone}`);
  return Number.isNaN(date.getTime()) ? undefined : date;
}

/** Whether a text has the form of a date, and its day exists. For a date that is kept as text. */
export function isDateText(text: string): boolean {
  return splitDate(text) !== undefined;
}

/**
 * Reads a declared date. A day alone is midnight in UTC, and a time without a zone is local time.
 * Digits beyond milliseconds are dropped.
 */
export function parseDate(text: string): Date | undefined {
  const parts = splitDate(text);
  return parts && toDate(parts);
}

/**
 * As {@link parseDate}, for data that must mean the same on every machine. It refuses a time without
 * a zone, and a time that is finer than a millisecond.
 */
export function parseExactDate(text: string): Date | undefined {
  const parts = splitDate(text);
  if (!parts || (parts.hour !== undefined && parts.zone === undefined)) return undefined;
  return /[1-9]/.test(parts.fraction?.slice(3) ?? '') ? undefined : toDate(parts);
}
