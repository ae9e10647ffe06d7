// Checks of the arguments and options that users pass. Each failure is a PERDURE_INVALID.
import { fileURLToPath } from 'node:url';
import { invalid, quote } from './errors.js';

/** How long to wait for something. */
export interface WaitOptions {
  /**
   * The longest wait, in milliseconds. By default there is no limit, except that `transactionAsync`
   * uses the store's `lockTimeout`.
   */
  timeout?: number;
  /** Ends the wait, which then rejects with the signal's reason. */
  signal?: AbortSignal;
}

/** A test of an option's value, and the words that complete the message "The option must be ...". */
export type Rule = [accepts: (value: unknown) => boolean, wanted: string];

export const oneOf = (...values: unknown[]): Rule => [
  (value) => values.includes(value),
  values.map(quote).join(' or '),
];
/** For an option whose value is checked by the code that uses it. */
export const ANYTHING: Rule = [() => true, 'anything'];
export const BOOLEAN = oneOf(true, false);
export const NAME: Rule = [
  (value) => typeof value === 'string' && value !== '',
  'a non-empty string',
];
export const COUNT: Rule = [
  (value) => Number.isSafeInteger(value) && Number(value) >= 0,
  'a whole number',
];
export const FUNCTION: Rule = [(value) => typeof value === 'function', 'a function'];
export const DURATION: Rule = [
  (value) => typeof value === 'number' && value >= 0,
  'a number of milliseconds',
];

export const WAIT_RULES: Record<keyof WaitOptions, Rule> = {
  timeout: DURATION,
  signal: [(value) => 'aborted' in Object(value), 'an AbortSignal'],
};

/**
 * Refuses options that are misspelt or of the wrong kind. `undefined` stands for an option's default.
 * The message names `subject`, such as the file that the options are for.
 */
export function checkOptions(
  options: unknown,
  rules: Record<string, Rule>,
  subject?: string,
): void {
  const problem = problemWith(options, rules);
  if (problem === undefined) return;
  throw invalid(subject ? `Cannot use the options for ${subject}. ${problem}` : problem);
}

function problemWith(options: unknown, rules: Record<string, Rule>): string | undefined {
  if (typeof options !== 'object' || options === null || Array.isArray(options))
    return `The options must be an object, not ${quote(options)}.`;
  for (const [name, value] of Object.entries(options)) {
    if (!Object.hasOwn(rules, name))
      return `There is no option ${quote(name)}. The options are ${Object.keys(rules).join(', ')}.`;
    const [accepts, wanted] = rules[name];
    if (value !== undefined && !accepts(value))
      return `The option ${name} must be ${wanted}, not ${quote(value)}.`;
  }
  return undefined;
}

export function checkFunction(value: unknown, method: string): void {
  if (typeof value !== 'function')
    throw invalid(`${method} needs a function, not ${quote(value)}.`);
}

/**
 * Throws unless `name` is a non-empty string. `of` completes the message "The name of ...", as in
 * `'a collection'`.
 */
export function checkName(name: unknown, of: string): asserts name is string {
  if (typeof name === 'string' && name !== '') return;
  throw invalid(`The name of ${of} must be a non-empty string, not ${quote(name)}.`);
}

const URL_START = /^[a-z][a-z0-9+]+:\/\//i;
const SERVER_OPTIONS = ['url', 'connectionString', 'password'];

/**
 * The path that a user's string or file URL stands for, which may be relative. Any other URL is
 * refused, so that `s3://bucket/x` never becomes a local folder. `cure` is the advice that ends the
 * error message if `given` is no path or URL at all.
 */
export function pathFrom(given: unknown, cure = 'Give a path, or a local file URL.'): string {
  const text = given instanceof URL ? given.href : given;
  // The object is not shown, since it may hold a password.
  if (SERVER_OPTIONS.some((name) => name in Object(text))) {
    throw invalid(
      "Expected a path, not a server's options. To open a store on a server, give them to postgres() from 'perdure/postgres'.",
    );
  }
  if (typeof text !== 'string' || text === '' || text.includes('\0'))
    throw invalid(`Expected a path, not ${quote(given)}. ${cure}`);
  if (!(given instanceof URL) && !URL_START.test(text)) return text;
  try {
    return fileURLToPath(text);
  } catch {
    // Only the scheme is shown, since the rest may hold a password.
    throw invalid(`Expected a path or a local file URL, not this ${text.split(':')[0]}: URL.`);
  }
}
