import type { Command } from 'commander';
import {
  atOption,
  locate,
  historyOption,
  lockTimeoutOption,
  storeCommand,
  type WriteOptions,
} from '../arguments.js';
import { confirm } from '../confirm.js';
import { closing, type StoreArgument } from '../store-argument.js';
import { printResult } from '../output.js';
import { reporter } from '../reporter.js';
import { restoreFrom } from '../transfer/restore.js';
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
      restoreFrom(store, past, reporter),
    );
    printResult({ location: location.name, restored: at, generation }, [
      `Generation ${generation} holds what generation ${at} held.`,
    ]);
  } finally {
    past.close();
  }
}
