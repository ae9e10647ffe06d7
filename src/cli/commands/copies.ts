import type { Command } from 'commander';
import { PerdureError, quote } from '../../errors.js';
import type { Store } from '../../core/collections/store.js';
import {
  atOption,
  locate,
  historyOption,
  lockTimeoutOption,
  storeCommand,
  type WriteOptions,
} from '../arguments.js';
import { confirm } from '../confirm.js';
import { contentsOf, migrationsOf } from '../transfer/contents.js';
import { fill, type Importer } from '../transfer/importer.js';
import { closing, type StoreArgument } from '../store-argument.js';
import { printResult } from '../output.js';
import { bodyOf, takeLine } from '../transfer/lines.js';
import { copy } from './copy.js';

type RestoreOptions = WriteOptions & { at: number; yes?: boolean };

export function addBackup(program: Command): void {
  storeCommand(program, 'backup', 'write a consistent copy, while others go on writing')
    .argument('<target>', 'a directory that holds no store')
    .action((argument: string, target: string) => copy(locate(argument), locate(target)));
}

export function addRestore(program: Command): void {
  storeCommand(program, 'restore', 'bring back an earlier generation, in place or as a new store')
    .argument(
      '[target]',
      'a directory for the new store; without it, a commit undoes the later ones',
    )
    .addOption(atOption('the generation to bring back').makeOptionMandatory())
    .option('-y, --yes', 'do not ask before a restore in place')
    .addOption(historyOption())
    .addOption(lockTimeoutOption())
    .action((argument: string, target: string | undefined, options: RestoreOptions) =>
      target === undefined
        ? restoreInPlace(locate(argument), options)
        : copy(locate(argument), locate(target), options.at),
    );
}

async function restoreInPlace(location: StoreArgument, options: RestoreOptions): Promise<void> {
  const { at, yes, history, lockTimeout } = options;
  const past = location.read(at);
  try {
    if (!yes) await confirm(`Undo every commit to ${location.name} after generation ${at}?`);
    const { generation } = closing(location.write({ history, lockTimeout }), (store) =>
      fill(store, (filling) => revert(past, filling), { replace: true, inBatches: false }),
    );
    printResult({ location: location.name, restored: at, generation }, [
      `Generation ${generation} holds what generation ${at} held.`,
    ]);
  } finally {
    past.close();
  }
}

function* revert(past: Store, filling: Importer): Generator<void, void> {
  const { store } = filling;
  const later = migrationsOf(store).find((name) => !migrationsOf(past).includes(name));
  if (later !== undefined) {
    throw new PerdureError(
      'PERDURE_INVALID',
      `The migration ${quote(later)} has run since, and would not run again. Nothing was changed: give a target, to restore into a new directory.`,
    );
  }
  const kept = new Set(past.names());
  for (const name of store.names()) if (!kept.has(name)) store.drop(name);
  for (const [line] of bodyOf(past, contentsOf(past), 'Restoring')) yield takeLine(line, filling);
}
