import type { Command } from 'commander';
import { parseStore, storeCommand } from '../arguments.js';
import { copy } from './copy.js';

export function addBackup(program: Command): void {
  storeCommand(program, 'backup', 'write a consistent copy, even while others are writing')
    .argument('<target>', 'a directory that holds no store')
    .action((argument: string, target: string) => copy(parseStore(argument), parseStore(target)));
}
