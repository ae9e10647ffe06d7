import { InvalidArgumentError } from 'commander';
import { quote } from '../../errors.js';

/** A name and its value, as they were typed. */
export type NameValue = [name: string, text: string];

/** Commander's parser for a repeated `name=value` argument. Appends the pair to the earlier pairs. */
export function collectPairs(argument: string, earlier: NameValue[] = []): NameValue[] {
  const at = argument.indexOf('=');
  if (at <= 0) throw new InvalidArgumentError('It must have the form name=value.');
  const name = argument.slice(0, at);
  if (earlier.some(([other]) => other === name))
    throw new InvalidArgumentError(`${quote(name)} is given twice.`);
  return [...earlier, [name, argument.slice(at + 1)]];
}
