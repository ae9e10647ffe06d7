import { ANYTHING, BOOLEAN, oneOf, type Rule } from '../../options.js';
import type { FormatOptions } from './format.js';
import { BIG_NUMBERS } from './json.js';

type PublicOption = Exclude<keyof FormatOptions, 'types' | 'hasNoOptions'>;

/** The options that users may give for a file. Most values are checked by the format that uses them. */
export const FORMAT_RULES: Record<PublicOption, Rule> = {
  format: ANYTHING,
  encoding: ANYTHING,
  bigNumbers: oneOf(...BIG_NUMBERS),
  nonFinite: BOOLEAN,
  delimiter: ANYTHING,
  decimal: ANYTHING,
  headerLine: ANYTHING,
  columns: ANYTHING,
  text: ANYTHING,
  missing: ANYTHING,
  quotes: ANYTHING,
  bom: ANYTHING,
  lineEnd: ANYTHING,
};
