import { type Command, Option } from 'commander';
import { BIG_NUMBERS, type Json, type JsonOptions, parseJson } from '../../files/formats/json.js';
import type { Locking } from '../../storage/backend.js';
import { invalid } from '../../errors.js';
import {
  historyOption,
  locate,
  lockTimeoutOption,
  storeCommand,
  type WriteOptions,
} from '../arguments.js';
import { fill, type Steps } from '../transfer/importer.js';
import { count, printResult } from '../output.js';
import { beginProgress } from '../progress.js';
import { openInput } from '../streams.js';
import { importNedb, isNedbLine, type Layout, readPlainJson } from '../transfer/foreign.js';
import { importLines, isFirstLine } from '../transfer/lines.js';
import { Source } from '../transfer/source.js';

const FORMATS = ['perdure', 'json', 'nedb'] as const;
type Format = (typeof FORMATS)[number];

/** The options that say where data goes, and the formats that leave room for them. */
const LAYOUT: [keyof Layout, Format[]][] = [
  ['collection', ['json', 'nedb']],
  ['kind', ['json']],
  ['split', ['json']],
];

interface Options extends WriteOptions, Layout, JsonOptions {
  format?: Format;
  replace?: boolean;
  encoding?: string;
  locking?: Locking;
}

export function addImport(program: Command): void {
  const choice = (flags: string, description: string, choices: readonly string[]) =>
    new Option(flags, description).choices(choices);
  const split = new Option('--split', 'JSON: make a collection of each top-level property');
  storeCommand(
    program,
    'import',
    'read an export, a JSON file or a NeDB file: all of it or nothing',
  )
    .argument('<file>', 'the file, or - for the standard input')
    .addOption(choice('--format <name>', 'what the file is, if that cannot be detected', FORMATS))
    .option('--replace', 'overwrite the collections of the same names')
    .option('-c, --collection <name>', 'JSON and NeDB: the collection to fill (default: "default")')
    .addOption(choice('--kind <kind>', 'JSON: what an object becomes', ['object', 'dict']))
    .addOption(split.conflicts('collection'))
    .option('--encoding <name>', 'for text that is neither UTF-8 nor UTF-16, such as windows-1252')
    .addOption(choice('--big-numbers <way>', 'for numbers that would lose digits', BIG_NUMBERS))
    .addOption(choice('--locking <kind>', 'for a new store', ['flock', 'lockfile']))
    .addOption(historyOption())
    .addOption(lockTimeoutOption())
    .action(importFile);
}

function importFile(argument: string, file: string, options: Options): void {
  const { encoding, bigNumbers, replace = false, history, lockTimeout, locking } = options;
  const location = locate(argument);
  const input = openInput(file);
  const flags = { encodingOption: '--encoding', bigNumbersOption: '--big-numbers' };
  const source = new Source(input, { encoding, bigNumbers, ...flags });
  beginProgress('Reading', input.size);
  const format = options.format ?? detect(source);
  const steps = stepsFor(format, source, options);
  const filled = location.fill({ history, lockTimeout, locking }, (store, isHidden) => {
    beginProgress('Importing', input.size);
    return fill(store, steps, { replace, inBatches: isHidden });
  });
  printResult({ location: location.name, format, ...filled }, [
    `Imported ${input.name} (${format}) into ${location.name}, now at generation ${filled.generation}.`,
    ...filled.collections.map((c) => `  ${c.kind} ${c.name}: ${count(c.size, 'entry', 'entries')}`),
  ]);
}

function detect(source: Source): Format {
  const lines = source.peek(2);
  if (lines.length === 0) throw invalid(`${source.path} is empty, and has nothing to import.`);
  let first: Json | undefined;
  try {
    // The test spares a long line of plain JSON one parse.
    if (/"(perdure|_id|\$\$index\w+)"/.test(lines[0]))
      first = parseJson(lines[0], source, { bigNumbers: 'round' });
  } catch {
    // It is JSON of several lines, or it has a fault that the real reading reports.
  }
  if (isFirstLine(first)) return 'perdure';
  if (!isNedbLine(first)) return 'json';
  if (lines.length > 1 || /\.(ne)?db$/i.test(source.path)) return 'nedb';
  throw invalid(
    `${source.path} could be a JSON file, or a NeDB file with one line. Add --format json or --format nedb.`,
  );
}

function stepsFor(format: Format, source: Source, options: Options): Steps {
  for (const [name, formats] of LAYOUT) {
    if (options[name] === undefined || formats.includes(format)) continue;
    throw invalid(`--${name} does not apply to ${source.path}, which has the format ${format}.`);
  }
  if (options.collection === '') throw invalid('The name of a collection cannot be empty.');
  if (format === 'json') return readPlainJson(source, options);
  if (format === 'nedb') return (filling) => importNedb(source, options, filling);
  return (filling) => importLines(source, filling);
}
