// Every ts or js block of README.md and docs/ is a whole program. It must pass a strict type
// check and run in an empty folder, with no warning that it does not name. A comment `// => text`
// after a `console.log` gives a line that it must print. The `perdure` commands of the shell blocks
// and the SQL are run too.
import assert from 'node:assert/strict';
import { test } from 'uvu';
import { newPath } from '../support/index.js';
import { needs } from '../support/needs.js';
import { shell, testCommands } from './commands.js';
import { pages } from './pages.js';
import { blocksIn, firstBlock, isSample, run, testSamples } from './samples.js';

const blocks = blocksIn(pages);
const unrun = new Set(blocks.filter((block) => !isSample(block)));

function blockOf(name, language) {
  const block = firstBlock(blocks, name, language);
  unrun.delete(block);
  return block;
}

testSamples(test, blocks.filter(isSample));
testCommands(test, blockOf);

const ofQueue = blockOf('queue.md', 'sh').code;

needs(test, 'shell')('the commands of queue.md run', () => {
  const cwd = newPath();
  run(blockOf('queue.md', 'ts'), cwd);
  assert.match(shell(ofQueue, cwd), /3 of 3[^]*No job has failed[^]*0 failed jobs/);
});

test('any other block is plain text, or calls only npm, Jest, esbuild, the tests or the benchmark', () => {
  const OF_TOOLS = /^(npm |node (bench|test)\/|npx esbuild |\S+ npx jest$)/;
  const isOfTools = (code) => code.match(/\S.*/g).every((line) => OF_TOOLS.test(line));
  const left = [...unrun].filter(
    ({ language, code }) => language !== 'text' && !(language === 'sh' && isOfTools(code)),
  );
  assert.deepEqual(
    left.map(({ page, line }) => `${page}:${line}`),
    [],
  );
});

test.run();
