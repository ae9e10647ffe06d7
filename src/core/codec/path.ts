import { inspect } from 'node:util';
import { quote } from '../../errors.js';
import type { Primitive } from './format.js';

/** A message shortens a long path to its first and last steps, this many of each. */
const END_STEPS = 6;

/** Formats a value's path for a message, as in `users.ada.tags[0]`. Control characters are escaped. */
export function formatPath(collection: string, keys: readonly Primitive[]): string {
  const steps = keys.map(formatStep);
  const hidden = steps.length - 2 * END_STEPS;
  if (hidden > END_STEPS) steps.splice(END_STEPS, hidden, `[... ${hidden} more steps]`);
  return (isWord(collection) ? collection : quote(collection)) + steps.join('');
}

/** Like `quote`, but never truncated, for output that a user may pass back as an argument. */
export function literalOf(value: unknown): string {
  return inspect(value, { maxStringLength: null, depth: 0, breakLength: Infinity });
}

function formatStep(key: Primitive): string {
  return isWord(key) ? `.${key}` : `[${quote(key)}]`;
}

/** Whether a key can follow a dot in a path. */
export function isWord(key: Primitive): key is string {
  return typeof key === 'string' && /^[A-Za-z_$][\w$]{0,79}$/.test(key);
}
