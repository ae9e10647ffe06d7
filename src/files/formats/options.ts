import { quote } from '../../core/codec/path.js';
import { PerdureError } from '../../errors.js';
import type { FormatOptions } from './format.js';
import { BIG_NUMBERS } from './json.js';

const NAMES = Object.keys({
  format: true,
  encoding: true,
  bigNumbers: true,
  nonFinite: true,
  delimiter: true,
  decimal: true,
  headerLine: true,
  columns: true,
  text: true,
  missing: true,
  quotes: true,
  bom: true,
  lineEnd: true,
} satisfies Record<Exclude<keyof FormatOptions, 'types' | 'hasNoOptions'>, true>);

/**
 * Refuses a user's options for a file if one is misspelt or internal. Each format checks the values
 * of its own. `others` are those that the caller takes besides.
 */
export function checkFormatOptions(file: string, options: unknown, ...others: string[]): void {
  const refusal = (problem: string) =>
    new PerdureError('PERDURE_INVALID', `Cannot use the options for ${file}: ${problem}.`);
  if (typeof options !== 'object' || options === null || Array.isArray(options)) {
    throw refusal(`they must be an object, not ${quote(options)}`);
  }
  const known = [...others, ...NAMES];
  const unknown = Object.keys(options).find((name) => !known.includes(name));
  if (unknown !== undefined)
    throw refusal(`there is no option ${quote(unknown)}. The options are ${known.join(', ')}`);
  const { bigNumbers = 'refuse', nonFinite = false }: FormatOptions = options;
  if (typeof nonFinite !== 'boolean')
    throw refusal(`nonFinite is ${quote(nonFinite)}. Give true or false`);
  if (!BIG_NUMBERS.includes(bigNumbers))
    throw refusal(`bigNumbers is ${quote(bigNumbers)}. Choose from ${BIG_NUMBERS.join(', ')}`);
}
