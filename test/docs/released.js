// `npm run test:released`: runs the manual of version 0.1.0, from the git history, against this build.
// Its samples must pass the type check and print what they did, and its commands and examples must run.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { basename, join } from 'node:path';
import { test } from 'uvu';
import { newPath } from '../support/index.js';
import { FIRST_RELEASE, ROOT } from '../support/programs.js';
import { testCommands } from './commands.js';
import { blocksIn, firstBlock, isSample, node, project, testSamples } from './samples.js';

const git = (...args) => execFileSync('git', args, { cwd: ROOT, encoding: 'utf8' });
const files = git('ls-tree', '-r', '--name-only', FIRST_RELEASE, 'README.md', 'docs')
  .trim()
  .split('\n')
  .map((page) => ({ page, text: git('show', `${FIRST_RELEASE}:${page}`) }));
const blocks = blocksIn(files.filter(({ page }) => page.endsWith('.md')));

// The one output that differs, as the changelog says: a tree's view names the type of a JSON value.
const treeView = firstBlock(blocks, 'tree.md', 'console');
treeView.code = treeView.code.replace('age: json', 'age: number');

testSamples(test, blocks.filter(isSample));
testCommands(test, (name, language) => firstBlock(blocks, name, language));

/** For each example, in the order to run them: its name, its arguments, and what it must print. */
const EXAMPLE_RUNS = [
  ['counter.js', ['3'], /^1\n2\n3\n$/],
  ['long-job.js', ['100000'], /There are 9592 primes/],
  ['work-queue.js', ['add', 'input/0.txt'], /1 jobs are waiting/],
  ['work-queue.js', ['work'], /1 jobs are done/],
  ['hash-files.js', ['input'], /every file was recorded exactly once/],
  ['shelf-workers.js', ['samples'], /datasets/],
  ['shelf-report.js', ['samples'], /report\.csv has [1-9]\d* rows/],
];

test('the examples run', () => {
  const examples = files.filter(({ page }) => page.startsWith('docs/examples/'));
  const home = join(project, 'examples');
  fs.mkdirSync(home);
  fs.writeFileSync(join(home, 'package.json'), '{ "type": "module" }');
  for (const { page, text } of examples) fs.writeFileSync(join(home, basename(page)), text);
  assert.deepEqual(
    new Set(EXAMPLE_RUNS.map(([name]) => name)),
    new Set(examples.map(({ page }) => basename(page))),
  );

  const cwd = newPath();
  fs.mkdirSync(join(cwd, 'input'), { recursive: true });
  for (let n = 0; n < 200; n++) fs.writeFileSync(join(cwd, `input/${n}.txt`), `${n}\n`);
  // npm sets INIT_CWD to the checkout, and hash-files.js would look for its input there.
  process.env.INIT_CWD = cwd;
  for (const [name, args, printed] of EXAMPLE_RUNS) {
    const { status, stdout, stderr } = node([join(home, name), ...args], cwd);
    assert.equal(status, 0, `${name}: ${stderr}`);
    assert.match(stdout, printed);
  }
});

test.run();
