import type { Command } from 'commander';
import {
  atOption,
  historyOption,
  lockTimeoutOption,
  parseStore,
  storeCommand,
  type WriteFlags,
} from '../arguments.js';
import { confirm } from '../confirm.js';
import { printResult } from '../output.js';
import { reporter } from '../reporter.js';
import { closing, type StoreArgument } from '../store-argument.js';
import { restoreFrom } from '../transfer/restore.js';
import { copy } from './copy.js';

type RestoreFlags = WriteFlags & { at: number; yes?: boolean };

export function addRestore(program: Command): void {
  storeCommand(program, 'restore', 'bring back an earlier generation, in place or as a new store')
    .argument(
      '[target]',
      'a directory for the new store; without it, the store is restored in place',
    )
    .addOption(atOption('the generation to bring back').makeOptionMandatory())
    .option('-y, --yes', 'do not ask before a restore in place')
    .addOption(historyOption())
    .addOption(lockTimeoutOption())
    .action((argument: string, target: string | undefined, options: RestoreFlags) =>
      target === undefined
        ? restoreInPlace(parseStore(argument), options)
        : copy(parseStore(argument), parseStore(target), options.at),
    );
}

async function restoreInPlace(storeArgument: StoreArgument, options: RestoreFlags): Promise<void> {
  const { at, yes, history, lockTimeout } = options;
  const past = storeArgument.read(at);
  try {
    if (!yes) await confirm(`Undo every commit to ${storeArgument.name} after generation ${at}?`);
    const { generation } = closing(storeArgument.write({ history, lockTimeout }), (store) =>
      restoreFrom(store, past, reporter),
    );
    printResult({ location: storeArgument.name, restored: at, generation }, [
      `Generation ${generation} holds what generation ${at} held.`,
    ]);
  } finally {
    past.close();
  }
}
