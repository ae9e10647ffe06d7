import type { Command } from 'commander';
import { parseStore } from '../arguments.js';
import { meterDisk } from '../metered-disk.js';
import { printResult } from '../output.js';
import type { StoreArgument } from '../store-argument.js';

export function addCopy(program: Command): void {
  program
    .command('copy')
    .description('copy a store with its attachments, to or from PostgreSQL')
    .argument('<from>', "the store's directory, or its postgres:// URL")
    .argument('<to>', 'a directory or URL that holds no store')
    .action((from: string, to: string) => copy(parseStore(from), parseStore(to)));
}

/** Copies one generation of a store into a new store: the latest, unless `at` is given. */
export async function copy(from: StoreArgument, to: StoreArgument, at?: number): Promise<void> {
  const store = from.read(at);
  const { engine } = store;
  const stop = meterDisk('Copying', engine.state.bytes);
  try {
    const copying = engine.compactor.backup(to.name, to.startCopy?.bind(to));
    // `backup` reads the latest commits before its first await, so this is the generation it copies.
    const { generation } = engine;
    await copying;
    stop();
    printResult({ location: to.name, generation }, [
      `Copied generation ${generation} to ${to.name}.`,
    ]);
  } finally {
    stop();
    store.close();
  }
}
