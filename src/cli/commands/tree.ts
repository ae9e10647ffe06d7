import type { Command } from 'commander';
import { codeOf } from '../../errors.js';
import { openTree, type Tree } from '../../files/tree/index.js';
import { wholeNumber } from '../arguments.js';
import { printResult } from '../output.js';
import { readLiteral } from '../paths.js';

export function addTree(program: Command): void {
  program
    .command('tree')
    .description('inspect a value that saveTree or export --tree wrote')
    .command('view')
    .description("print a tree's structure")
    .argument('<tree>', "the tree's folder")
    .argument('[key...]', 'the keys down to the part to show')
    .option('--depth <levels>', 'how many levels to show', wholeNumber)
    .action((path: string, keys: string[], { depth }: { depth?: number }) => {
      const lines = keys.reduce(step, openTree(path)).view({ depth }).split('\n');
      printResult({ lines }, lines);
    });
}

/** Goes down one key. It is tried as a string first, and then as a literal such as `1n`. */
function step(tree: Tree, key: string): Tree {
  try {
    tree.at(key).view({ depth: 0 });
  } catch (error) {
    if (codeOf(error) !== 'PERDURE_NOT_FOUND') throw error;
    const literal = readLiteral(key);
    if (literal.length > 0) return tree.at(...literal);
  }
  return tree.at(key);
}
