import { dirname, resolve } from 'node:path';
import type { Command } from 'commander';
import { codeOf, PerdureError, quote } from '../../errors.js';
import { type NewAccess, withAccess } from '../../storage/disk/access.js';
import { nodeFileSystem } from '../../storage/disk/file-system.js';
import { publish } from '../../storage/disk/publish.js';
import type { Store } from '../../core/collections/store.js';
import { withoutLock } from '../../storage/disk/rename.js';
import { unwritable } from '../../storage/failures.js';
import { atOption, locate, storeCommand } from '../arguments.js';
import { type Contents, contentsOf } from '../transfer/contents.js';
import { closing } from '../store-argument.js';
import { count, print, printResult } from '../output.js';
import { nameAmong } from '../paths.js';
import { exportLines } from '../transfer/lines.js';
import { exportTree } from '../transfer/tree.js';

const CHUNK_CHARACTERS = 64 << 10;

interface Options {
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
    .action((argument: string, file: string, { at, collection, tree }: Options) => {
      if (tree && file === '-') {
        throw new PerdureError(
          'PERDURE_INVALID',
          '--tree writes a folder. Give a new path for it.',
        );
      }
      if (file !== '-') refuseExisting(file);
      const location = locate(argument);
      closing(location.read(at), (store) => {
        // Catches up for the last time in this run of code, so all that follows is of one generation.
        const { generation } = store;
        const collections = select(store, collection);
        const lines = exportLines(store, collections);
        if (file === '-') for (const line of lines) print(line);
        else {
          if (tree) exportTree(store, collections, file);
          else save(file, lines, location.accessOfCopy?.() ?? {});
          const entries = collections.reduce((sum, { size }) => sum + size, 0);
          printResult({ file: resolve(file), generation, entries }, [
            `Exported ${count(entries, 'entry', 'entries')} of generation ${generation} to ${file}.`,
          ]);
        }
      });
    });
}

function select(store: Store, given: string[] | undefined): Contents[] {
  const names = given?.map((text) => {
    const name = nameAmong(store.names(), text);
    if (name !== undefined) return name;
    const problem = `${store.location} has no collection ${quote(text)}. perdure inspect lists them.`;
    throw new PerdureError('PERDURE_NOT_FOUND', problem);
  });
  return contentsOf(store).filter(({ name }) => names?.includes(name) ?? true);
}

function refuseExisting(file: string): void {
  if (!nodeFileSystem.stat(resolve(file))) return;
  const problem = `${file} exists. Choose a new name, or redirect the output to overwrite it.`;
  throw new PerdureError('PERDURE_EXISTS', problem);
}

function save(file: string, lines: Iterable<string>, access: NewAccess): void {
  function* chunks(): Generator<Buffer> {
    let text = '';
    for (const line of lines) {
      if ((text += `${line}\n`).length < CHUNK_CHARACTERS) continue;
      yield Buffer.from(text);
      text = '';
    }
    yield Buffer.from(text);
    refuseExisting(file);
  }
  try {
    publish(
      withAccess(withoutLock(nodeFileSystem), () => access),
      resolve(file),
      chunks(),
    );
  } catch (error) {
    if (codeOf(error) !== 'ENOENT') throw unwritable(file, error);
    const problem = `There is no directory ${dirname(resolve(file))}. Create it, or check the path.`;
    throw new PerdureError('PERDURE_NOT_FOUND', problem, error);
  }
}
