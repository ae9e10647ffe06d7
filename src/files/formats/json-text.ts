import { type JsonOptions, numberFrom } from './json.js';
import { type CanHold, plainData } from './plain-data.js';

/** Whether JSON can hold a value that is neither an array nor an object. */
export const holdsJson: CanHold = (leaf) =>
  leaf === null || typeof leaf === 'string' || typeof leaf === 'boolean' || Number.isFinite(leaf);

/** Whether a value is a bigint whose digits would be read back as one with these options. */
export function isBigNumber(leaf: unknown, options: JsonOptions): boolean {
  return typeof leaf === 'bigint' && numberFrom(String(leaf), Number(leaf), options) === leaf;
}

/** JSON for plain data. Refuses what `JSON.stringify` would drop or change. */
export function stringifyJson(
  value: unknown,
  path: string,
  indent = '',
  options: JsonOptions = {},
): string {
  let isOrdinary = true;
  const data = plainData(value, path, 'JSON', (leaf) => {
    isOrdinary &&= spellingOf(leaf) === undefined;
    if (typeof leaf === 'number' && options.nonFinite) return true;
    return holdsJson(leaf) || isBigNumber(leaf, options);
  });
  return isOrdinary ? JSON.stringify(data, null, indent) : jsonText(data, indent);
}

/** As `JSON.stringify`, but with bigints, `-0`, `NaN` and `Infinity` written as Python does. */
export function jsonText(data: unknown, indent = ''): string {
  // Such a number is first written as a string with a random prefix, and then unquoted.
  let mark: string | undefined;
  const marked = (_key: string, leaf: unknown) => {
    const spelling = spellingOf(leaf);
    return spelling === undefined ? leaf : (mark ??= crypto.randomUUID()) + spelling;
  };
  const text = JSON.stringify(data, marked, indent);
  return mark ? text.replace(new RegExp(`"${mark}([^"]+)"`, 'g'), '$1') : text;
}

/** The text of a number that `JSON.stringify` would change or refuse. */
function spellingOf(leaf: unknown): string | undefined {
  if (Object.is(leaf, -0)) return '-0.0';
  const isOdd = typeof leaf === 'bigint' || (typeof leaf === 'number' && !Number.isFinite(leaf));
  return isOdd ? String(leaf) : undefined;
}
