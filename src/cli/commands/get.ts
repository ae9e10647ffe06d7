import type { Command } from 'commander';
import type { Primitive } from '../../codec/format.js';
import { formatPath } from '../../codec/path.js';
import { DEFAULT_NAME } from '../../collections/open.js';
import { parseJson } from '../../formats/json.js';
import { atOption, storeCommand } from '../arguments.js';
import { valueAt } from '../contents.js';
import { closing, locate } from '../location.js';
import { readPrimitive } from '../../formats/primitives.js';
import { output, print } from '../output.js';
import { toText } from '../transfer/lines.js';

const HELP = `
A key is tried as JSON first, and then as the text that it is: 1 finds the
number if there is one, and '"1"' only the string. Put -- before a key that
starts with a dash.

Example:
  perdure get ./state users ada tags 0`;

export function addGet(program: Command): void {
  storeCommand(program, 'get', 'print a collection, or a value in it')
    .argument('[collection]', "the collection's name", DEFAULT_NAME)
    .argument('[keys...]', 'the keys and indexes down to the value')
    .addOption(atOption())
    .addHelpText('after', HELP)
    .action((argument: string, name: string, keys: string[], { at }: { at?: number }) => {
      closing(locate(argument).read(at), (store) => {
        const value = valueAt(store, name, keys.map(candidatesFor));
        const text = toText(value, () => formatPath(name, keys), output.isJson ? 0 : 2);
        for (const line of text.split('\n')) print(line);
      });
    });
}

function candidatesFor(text: string): Primitive[] {
  try {
    // Strictly, since text such as `1//2` or `1 ` is a key of its own.
    JSON.parse(text);
    if (text.trim() !== text) return [text];
    return [readPrimitive(parseJson(text, { path: '', line: 1 }, { bigNumbers: 'bigint' })), text];
  } catch {
    return [text];
  }
}
