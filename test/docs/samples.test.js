// Every ts or js block of README.md and docs/ is a whole program. It must pass a strict type
// check and run in an empty folder, with no warning that it does not name. A comment `// => text`
// after a `console.log` gives a line that it must print. The `perdure` commands of the shell blocks
// and the SQL are run too.
import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { openStore } from 'perdure';
import { test } from 'uvu';
import { KILLED_ITSELF } from '../support/children.js';
import { newPath, PATIENCE_MS } from '../support/index.js';
import { needs } from '../support/needs.js';
import { open } from '../support/places.js';
import { sharedServer } from '../support/postgres.js';
import { pages, ROOT } from './pages.js';

const BLOCK = /^( *)```(\w*).*\n([^]*?)^\1```/gm;

const blocks = pages.flatMap(({ page, text }) =>
  [...text.matchAll(BLOCK)].map(({ 2: language, 3: code, index }) => {
    const line = text.slice(0, index).split('\n').length;
    const stem = `${page.replaceAll('/', '-')}-${line}.${/^ *import /m.test(code) ? 'm' : 'c'}`;
    return { page, line, language, code, source: `${stem}${language[0]}s`, built: `${stem}js` };
  }),
);
const samples = blocks.filter(({ language }) => language === 'ts' || language === 'js');

// The samples find perdure as its users do, and any other package among the project's own.
const project = join(newPath(), 'project');
fs.mkdirSync(join(project, 'node_modules'), { recursive: true });
fs.symlinkSync(ROOT, join(project, 'node_modules/perdure'), 'junction');
fs.symlinkSync(join(ROOT, 'node_modules'), join(project, '../node_modules'), 'junction');

function node(args, cwd) {
  fs.mkdirSync(cwd, { recursive: true });
  const env = { ...process.env, FORCE_COLOR: '0' };
  return spawnSync(process.execPath, args, {
    cwd,
    env,
    encoding: 'utf8',
    timeout: 2 * PATIENCE_MS,
  });
}

const run = (sample, cwd) => node([join(project, 'built', sample.built)], cwd);

test('the samples pass a strict type check', () => {
  for (const { source, code } of samples) fs.writeFileSync(join(project, source), code);
  const compilerOptions = {
    strict: true,
    // Only TypeScript's own declarations are spared. Those of perdure are checked.
    skipDefaultLibCheck: true,
    allowJs: true,
    checkJs: true,
    target: 'ES2023',
    module: 'NodeNext',
    types: ['node'],
    outDir: 'built',
  };
  const files = samples.map(({ source }) => source);
  fs.writeFileSync(join(project, 'tsconfig.json'), JSON.stringify({ compilerOptions, files }));
  const { status, stdout } = node([join(ROOT, 'node_modules/typescript/bin/tsc')], project);
  assert.equal(status, 0, stdout);
});

for (const sample of samples) {
  test(`the sample at ${sample.page}:${sample.line} runs`, () => {
    const { code } = sample;
    const { status, signal, stdout, stderr } = run(sample, newPath());
    const killsItself = code.includes("process.kill(process.pid, 'SIGKILL')");
    assert.equal(status ?? signal, killsItself ? KILLED_ITSELF : 0, stderr);
    for (const [, warning] of stderr.matchAll(/\[(PERDURE_\w+)\]/g)) {
      assert.ok(code.includes(warning), stderr);
    }
    const printed = stdout.split('\n');
    for (const [, line] of code.matchAll(/console\.log\(.* \/\/ => (.*)/g)) {
      assert.ok(printed.includes(line), `${line} is not next in:\n${stdout}`);
      printed.splice(0, printed.indexOf(line) + 1);
    }
  });
}

test("the README's first sample prints what the README shows", () => {
  const cwd = newPath();
  const transcript = [1, 2].map(() => `$ node visits.mjs\n${run(samples[0], cwd).stdout}Killed\n`);
  assert.equal(blockOf('README.md', 'console'), transcript.join(''));
});

const COMMAND = /^(?:npx )?perdure .*/gm;
const unrun = new Set(blocks.filter((block) => !samples.includes(block)));

function blockOf(page, language) {
  const block = blocks.find((each) => each.page === page && each.language === language);
  unrun.delete(block);
  return block.code;
}

/** Runs the `perdure` commands among these lines, and gives what they print. */
function shell(lines, cwd) {
  const script = [
    'npx() { "$@"; }; perdure() { "$NODE" "$MAIN" "$@"; }',
    ...lines.match(COMMAND),
  ].join('\n');
  const env = { ...process.env, NODE: process.execPath, MAIN: join(ROOT, 'dist/cli/main.js') };
  const options = { cwd, env, encoding: 'utf8', timeout: PATIENCE_MS };
  const { status, stdout, stderr } = spawnSync('sh', ['-ec', script], options);
  assert.equal(status, 0, stderr);
  return stdout;
}

function folderWithStore(path) {
  const cwd = newPath();
  const store = openStore(join(cwd, path));
  store.dict('users').set('ada', 'Lovelace');
  store.close();
  return cwd;
}

const [ofCli, ofShelf, ofQueue] = ['reference/cli', 'guides/shelf', 'guides/queue'].map((page) =>
  blockOf(`docs/${page}.md`, 'sh'),
);
const ofTree = blockOf('docs/guides/tree.md', 'console');
const withShell = needs(test, 'shell');

withShell('the commands of cli.md run', () => {
  assert.match(shell(ofCli, folderWithStore('state')), /Lovelace/);
});

withShell('the commands of shelf.md run', () => {
  const cwd = newPath();
  fs.mkdirSync(cwd);
  fs.writeFileSync(join(cwd, 'results.csv'), 'loss\n0.25\n');
  assert.match(shell(ofShelf, cwd), /0\.25[^]*No problems/);
});

withShell('the commands of queue.md run', () => {
  const cwd = newPath();
  run(
    samples.find(({ page }) => page === 'docs/guides/queue.md'),
    cwd,
  );
  assert.match(shell(ofQueue, cwd), /3 of 3[^]*No job has failed[^]*0 failed jobs/);
});

withShell('the command of tree.md prints what the page shows', () => {
  const cwd = newPath();
  run(
    samples.find(({ page }) => page === 'docs/guides/tree.md'),
    cwd,
  );
  const [, command, shown] = /^\$ (.*)\n([^]*)/.exec(ofTree);
  assert.equal(shell(command, cwd), shown);
});

const [copying, deleting] = ['sh', 'sql'].map((language) =>
  blockOf('docs/guides/postgres.md', language),
);

needs(
  test,
  'postgres',
  'shell',
)('the commands of postgres.md copy a store, and its SQL deletes it', async () => {
  const server = await sharedServer();
  const lines = copying.replaceAll(/postgres:\/\/[^?\s]+/g, server.url);
  assert.match(shell(lines, folderWithStore('state/crawl')), /users/);
  const place = { url: server.url, name: 'crawl' };
  const store = open(place);
  store.dict('users').set('grace', 'Hopper');
  store.close();
  const rowCounts = async () => {
    const tables = ['stores', 'commits', 'files', 'chunks'];
    const all = await Promise.all(
      tables.map((name) => server.sql(`TABLE perdure.perdure_${name}`)),
    );
    return all.map((rows) => rows.length);
  };
  assert.ok(!(await rowCounts()).includes(0));
  await server.sql(deleting);
  assert.deepEqual(await rowCounts(), [0, 0, 0, 0]);
});

test('any other block is plain text, or calls only npm, Jest, esbuild or the benchmark', () => {
  const OF_TOOLS = /^(npm |node bench\/|npx esbuild |\S+ npx jest$)/;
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
