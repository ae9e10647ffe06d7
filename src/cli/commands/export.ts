import { resolve } from 'node:path';
import type { Command } from 'commander';
import type { Store } from '../../core/collections/store.js';
import { PerdureError, quote } from '../../errors.js';
import { atOption, parseStore, storeCommand } from '../arguments.js';
import { count, print, printResult } from '../output.js';
import { findName } from '../paths.js';
import { reporter } from '../reporter.js';
import { closing } from '../store-argument.js';
import { type CollectionContents, contentsOf } from '../transfer/contents.js';
import { refuseExisting, saveLines } from '../transfer/export.js';
import { exportLines } from '../transfer/lines.js';
import { exportTree } from '../transfer/tree.js';

interface ExportFlags {
  at?: number;
  collection?: string[];
  tree?: boolean;
}

export function addExport(program: Command): void {
  const collect = (name: string, names: string[] = []) => [...names, name];
  storeCommand(
    program,
    'export',
    'write every value as JSON Lines, which import reads back exactly',
  )
    .argument('[file]', 'a new file, or - for the standard output', '-')
    .option('-c, --collection <name>', 'only this collection; may be repeated', collect)
    .option('--tree', 'write a new folder of readable files, which loadTree reads')
    .addOption(atOption())
    .action((argument: string, file: string, { at, collection, tree }: ExportFlags) => {
      if (tree && file === '-') {
        throw new PerdureError(
          'PERDURE_INVALID',
          '--tree writes a folder. Give a new path for it.',
        );
      }
      if (file !== '-') refuseExisting(file);
      const storeArgument = parseStore(argument);
      closing(storeArgument.read(at), (store) => {
        // Reading the generation catches up with other processes. Nothing below awaits, so the
        // store does not catch up again, and the whole export is of this generation.
        const { generation } = store;
        const collections = select(store, collection);
        const lines = exportLines(store, collections, reporter);
        if (file === '-') for (const line of lines) print(line);
        else {
          if (tree) exportTree(store, collections, file);
          else saveLines(file, lines, storeArgument.accessOfCopy?.() ?? {});
          const entries = collections.reduce((sum, { size }) => sum + size, 0);
          printResult({ file: resolve(file), generation, entries }, [
            `Exported ${count(entries, 'entry', 'entries')} of generation ${generation} to ${file}.`,
          ]);
        }
      });
    });
}

function select(store: Store, given: string[] | undefined): CollectionContents[] {
  const names = given?.map((text) => {
    const name = findName(store.names(), text);
    if (name !== undefined) return name;
    const problem = `${store.location} has no collection ${quote(text)}. perdure inspect lists them.`;
    throw new PerdureError('PERDURE_NOT_FOUND', problem);
  });
  return contentsOf(store).filter(({ name }) => names?.includes(name) ?? true);
}
