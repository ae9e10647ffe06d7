import { type Command, Option } from 'commander';
import { BIG_NUMBERS } from '../../files/formats/json.js';
import type { Locking } from '../../storage/disk/locking.js';
import {
  historyOption,
  lockTimeoutOption,
  parseStore,
  storeCommand,
  type WriteFlags,
} from '../arguments.js';
import { count, printResult } from '../output.js';
import { reporter } from '../reporter.js';
import { openInput } from '../streams.js';
import { IMPORT_FORMATS, type ImportOptions, prepareImport } from '../transfer/import.js';

interface ImportFlags extends WriteFlags, ImportOptions {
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
    .addOption(
      choice('--format <name>', 'what the file is, if that cannot be detected', IMPORT_FORMATS),
    )
    .option('--replace', 'overwrite the collections of the same names')
    .option('-c, --collection <name>', 'JSON and NeDB: the collection to fill (default: "default")')
    .addOption(choice('--kind <kind>', 'JSON: what an object becomes', ['object', 'dict']))
    .addOption(split.conflicts('collection'))
    .option('--encoding <name>', 'for text that is neither UTF-8 nor UTF-16, such as windows-1252')
    .addOption(
      choice('--big-numbers <way>', 'how to read numbers that would lose digits', BIG_NUMBERS),
    )
    .addOption(choice('--locking <kind>', 'the kind of lock of a new store', ['flock', 'lockfile']))
    .addOption(historyOption())
    .addOption(lockTimeoutOption())
    .action(importFile);
}

function importFile(argument: string, file: string, options: ImportFlags): void {
  const { history, lockTimeout, locking } = options;
  const storeArgument = parseStore(argument);
  const input = openInput(file);
  const prepared = prepareImport(input, options, reporter);
  const { format } = prepared;
  const imported = storeArgument.writeOrCreate(
    { history, lockTimeout, locking },
    (store, isStaged) => prepared.writeTo(store, isStaged),
  );
  printResult({ location: storeArgument.name, format, ...imported }, [
    `Imported ${input.name} (${format}) into ${storeArgument.name}, now at generation ${imported.generation}.`,
    ...imported.collections.map(
      (c) => `  ${c.kind} ${c.name}: ${count(c.size, 'entry', 'entries')}`,
    ),
  ]);
}
