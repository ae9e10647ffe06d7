import type { Command } from 'commander';
import type { Primitive } from '../../core/codec/format.js';
import { formatPath } from '../../core/codec/path.js';
import { DEFAULT_NAME } from '../../core/collections/default-collection.js';
import { parseJson } from '../../files/formats/json.js';
import { readPrimitive } from '../../files/formats/primitives.js';
import { atOption, parseStore, storeCommand } from '../arguments.js';
import { output, print } from '../output.js';
import { findName, readLiteral, readPath } from '../paths.js';
import { closing } from '../store-argument.js';
import { valueAt } from '../transfer/contents.js';
import { toText } from '../transfer/lines.js';

const HELP = `
A key is tried as JSON first, and then as plain text: 1 finds the number if
there is one and otherwise the string, and '"1"' finds only the string. Put --
before a key that starts with a dash. In place of the collection, you can give
a path that perdure log has printed.

Examples:
  perdure get ./state users ada tags 0
  perdure get ./state 'users.ada.tags[0]'`;

export function addGet(program: Command): void {
  storeCommand(program, 'get', 'print a collection, or a value in it')
    .argument('[collection]', "the collection's name, or a path", DEFAULT_NAME)
    .argument('[keys...]', 'the keys and indexes down to the value')
    .addOption(atOption())
    .addHelpText('after', HELP)
    .action((argument: string, start: string, keys: string[], { at }: { at?: number }) => {
      closing(parseStore(argument).read(at), (store) => {
        const { collection, steps } = startOf(start, store.names());
        steps.push(...keys.map(candidatesFor));
        const value = valueAt(store, collection, steps);
        const describePath = () =>
          formatPath(
            collection,
            steps.map(([key]) => key),
          );
        for (const line of toText(value, describePath, output.isJson ? 0 : 2).split('\n'))
          print(line);
      });
    });
}

/** Parses the argument as a path, unless a collection has exactly that name: a name may look like a path. */
function startOf(text: string, names: string[]): { collection: string; steps: Primitive[][] } {
  const path = names.includes(text) ? undefined : readPath(text);
  if (path && names.includes(path.collection)) return path;
  return { collection: findName(names, text) ?? text, steps: [] };
}

function candidatesFor(text: string): Primitive[] {
  return [...asJson(text), text, ...readLiteral(text)];
}

function asJson(text: string): Primitive[] {
  try {
    // Only strict JSON counts. Text such as `1//2` or `1 ` is a string key, and not the number 1.
    JSON.parse(text);
    if (text.trim() !== text) return [];
    return [readPrimitive(parseJson(text, { path: '', line: 1 }, { bigNumbers: 'bigint' }))];
  } catch {
    return [];
  }
}
