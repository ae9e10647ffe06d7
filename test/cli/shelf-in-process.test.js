// The commands, run in this process, which is far cheaper than starting one for each.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { basename, dirname, join } from 'node:path';
import { PassThrough } from 'node:stream';
import { mock } from 'node:test';
import tty from 'node:tty';
import { Command } from 'commander';
import { toPlain } from 'perdure';
import { readFile, writeFile } from 'perdure/formats';
import { openShelf } from 'perdure/shelf';
import { test } from 'uvu';
import { addShelf } from '../../dist/cli/commands/shelf.js';
import { flush, output } from '../../dist/cli/output.js';
import { Terminal } from '../../dist/cli/shelf/ask.js';
import { alignedLines } from '../../dist/cli/shelf/columns.js';
import { Interview } from '../../dist/cli/shelf/interview.js';
import { allIn, byHand, EXPERIMENTS, textAt } from '../shelf/support.js';
import { coded, newPath } from '../support/index.js';
import { fileOf } from './run.js';

/** What `perdure shelf` prints. Only the standard output can be a terminal. */
async function run(args, { cwd = '.', isJson = false, isTerminal = false } = {}) {
  const printed = { 1: '', 2: '' };
  const [{ writeSync }, home] = [fs, process.cwd()];
  mock.method(fs, 'writeSync', (fd, bytes, ...rest) =>
    fd in printed ? ((printed[fd] += bytes), bytes.length) : writeSync(fd, bytes, ...rest),
  );
  mock.method(process.stdout, 'write', (text) => (printed[1] += text));
  mock.method(tty, 'isatty', (fd) => isTerminal && fd === 1);
  syncBuiltinESMExports();
  process.chdir(cwd);
  output.isJson = isJson;
  try {
    const program = new Command().exitOverride();
    addShelf(program);
    await program.parseAsync(['shelf', ...args], { from: 'user' });
    flush();
    return { stdout: printed[1], stderr: printed[2], status: process.exitCode ?? 0 };
  } finally {
    mock.restoreAll();
    syncBuiltinESMExports();
    process.chdir(home);
    process.exitCode = undefined;
  }
}

const ok = async (...args) => (await run(args)).stdout;
const fails = (args, ...wanted) => assert.rejects(run(args), coded(...wanted));
const rowsIn = (csv) => readFile(fileOf(csv, '.csv'));
const sets = (...pairs) => pairs.flatMap((pair) => ['--set', pair]);

test('init keeps all that it is not given', async () => {
  const { path, layout } = openShelf(newPath(), EXPERIMENTS);
  await ok('init', path, '--required', 'owner,notes', '--levels', 'project,site,kind,run');
  const required = { required: true };
  const attributes = {
    ...layout.attributes,
    notes: { type: 'string', ...required },
    owner: required,
  };
  assert.deepEqual(openShelf(path).layout, { ...layout, attributes });
  await ok('init', path, '--layout', fileOf('dataFolders: [raw]', '.yaml'));
  assert.deepEqual(openShelf(path).layout, { ...layout, attributes, dataFolders: ['raw'] });
  assert.match(await ok('init', newPath()), /Levels: none/);
  assert.match(await ok('init', newPath(), '--levels', 'a,b'), /Levels: a\/b/);
});

test('a path that find has printed names that entry, from any folder', async () => {
  const home = byHand({ 'runs/a/x.txt': '', 'runs/b/': '' });
  const root = join(home, 'runs');
  for (const [argument, cwd] of [
    ['runs', home],
    ['./runs/', home],
    [root, '/'],
    ['.', root],
    ['..', join(root, 'b')],
    ['../../runs', join(root, 'b')],
  ]) {
    const { stdout } = await run(['find', argument], { cwd });
    const added = await run(['add', argument, '--entry', stdout.trim(), '--set', 'n=1'], { cwd });
    assert.equal(added.stdout, stdout);
    assert.match((await run(['ls', argument, stdout.trim()], { cwd })).stdout, /^a\/ {2}n: 1/);
  }
  const add = async (entry) => (await run(['add', 'runs', '--entry', entry], { cwd: home })).stdout;
  assert.equal(await add('runs/new'), 'runs/new\n');
  assert.equal(await add('/b'), 'runs/b\n');
  byHand({ 'runs/a/': '', 'runs/c/': '' }, root);
  assert.deepEqual([await add('runs/c'), await add('runs/d')], ['runs/runs/c\n', 'runs/runs/d\n']);
  await assert.rejects(add('runs/a'), coded('INVALID', 'could be'));
  for (const entry of [home, '../out'])
    await assert.rejects(add(entry), coded('INVALID', 'within'));
  const { path } = openShelf(newPath(), { levels: ['project', 'run'] });
  const name = basename(path);
  await run(['add', name, '--entry', `${name}/1`], { cwd: dirname(path) });
  assert.deepEqual(openShelf(path).find()[0].fields, { project: name, run: '1' });
});

test('add checks first, writes the values of levels, and says what a failed copy has left', async () => {
  const { path } = openShelf(newPath(), { levels: [{ name: 'site', key: 'field.site' }] });
  const from = byHand({ 'a.txt': 'a', 'b/a.txt': 'b', 'c/': '' });
  const [a, twin, broken] = ['a.txt', 'b/a.txt', 'c'].map((name) => join(from, name));
  await fails(['add', path, a, twin, ...sets('site=N')], 'INVALID', 'Two files');
  await fails(['add', path, `${a}x`, ...sets('site=N')], 'NOT_FOUND', 'a.txtx');
  await fails(['add', path, '--entry', 'N', ...sets('field.site=S')], 'INVALID', 'its folder says');
  await fails(['add', from], 'INVALID', '--entry');
  assert.deepEqual(allIn(path), ['perdure.shelf.json']);
  await ok('add', path, a, '--entry', 'N');
  assert.deepEqual(readFile(join(path, 'N/metadata.json')), { field: { site: 'N' } });
  await fails(['add', path, a, '--entry', 'N'], 'EXISTS', 'Nothing was changed');
  fs.symlinkSync('nowhere', join(broken, 'link'));
  await fails(['add', path, a, broken, ...sets('site=S')], 'INVALID', `--entry ${join(path, 'S')}`);
  assert.equal(textAt(path, 'S/a.txt'), 'a');
});

test('ls and check print words or JSON', async () => {
  const path = byHand({ 'a/r.csv': 'loss\n1\n', 'b/': '' });
  assert.match(await ok('ls', path, '--html', '--depth', '1'), /columns: loss/);
  assert.equal((await run(['ls', path], { isJson: true })).stdout.split('\n').length, 3);
  await fails(['ls', path, 'c'], 'NOT_FOUND', 'entry c');
  const { stdout, status } = await run(['check', path]);
  assert.deepEqual([stdout, status], [`${path}/b: the folder is empty\n1 problem.\n`, 3]);
  assert.equal(await ok('check', join(path, 'a')), 'No problems.\n');
  await fails(['check', `${path}x`], 'NOT_FOUND', 'no shelf');
});

test('find goes by what a table shows of a level', async () => {
  const root = byHand({ '2024-06-10_120000/x.txt': '', '2024-06-10_120000_2/x.txt': '' });
  openShelf(root, { levels: [{ name: 'at', auto: 'timestamp' }] });
  const found = async (...pairs) => (await ok('find', root, ...pairs)).split('\n').length - 1;
  const counts = [
    await found('at=2024-06-10_120000'),
    await found('at=2024-06-10_120000_2', 'n='),
    await found('at='),
  ];
  assert.deepEqual(counts, [2, 1, 0]);
});

test('NaN and long numbers in metadata are found and written with all their digits', async () => {
  const seed = '1234567890123456789';
  const path = byHand({
    'a/metadata.json': `{"loss": NaN, "seed": ${seed}}`,
    'b/metadata.json': { loss: -1.5, seed: Number(seed) },
  });
  for (const pair of [`seed=${seed}`, 'loss=NaN'])
    assert.equal(await ok('find', path, pair), `${path}/a\n`);
  assert.match(
    await ok('table', path),
    /,NaN,1234567890123456789\n.*,-1\.5,1\.2345678901234568e\+18\n$/,
  );
  assert.doesNotMatch(await ok('table', path, '--big-numbers', 'round'), new RegExp(seed));
  for (const target of ['json', 'yaml', 'jsonl', 'tsv'].map((end) => `${newPath()}.${end}`)) {
    await ok('table', path, '--output', target);
    const [row] = readFile(target);
    assert.deepEqual([String(row.loss), row.seed], ['NaN', seed]);
  }
});

test('--skip-invalid reports a broken file and goes on', async () => {
  const path = byHand({ 'a/r.csv': 'x\n1\n', 'b/metadata.json': '{' });
  for (const args of [['find'], ['find', '--search', 'csv'], ['table'], ['table', 'r.csv']]) {
    args.splice(1, 0, path);
    await fails(args, 'INVALID', 'b/metadata.json');
    const { stdout, stderr } = await run([...args, '--skip-invalid']);
    assert.ok(stdout.includes(`${path}/a`) && !stdout.includes(`${path}/b`), stdout);
    assert.match(stderr, /^warning: skipped: .*b\/metadata\.json, line 1.*\n$/);
  }
  assert.equal(await ok('table', path, 'other.csv', '--skip-invalid'), '');
});

test('a table holds columns whose types differ, and values of any kind', async () => {
  const path = byHand({
    'a/raw/r.json': [{ x: -1.5 }, { x: 'n/a' }, { x: true }, { x: { y: [1] } }],
    'a/x.txt': '',
  });
  assert.deepEqual(
    rowsIn(await ok('table', path, 'raw/r.json')).map(({ x }) => x),
    ['-1.5', 'n/a', 'true', '{"y":[1]}'],
  );
  writeFile(join(path, 'a/r.msgpack'), [{ set: new Set([1n]), at: new Date(0), none: undefined }]);
  const [{ set, at, none }] = rowsIn(await ok('table', path, 'r.msgpack'));
  assert.deepEqual([set, at, none], ['["1"]', '1970-01-01T00:00:00.000Z', null]);
  const target = `${newPath()}.msgpack`;
  await ok('table', path, 'r.msgpack', '--output', target);
  assert.deepEqual(readFile(target)[0].set, new Set([1n]));
  assert.equal(await ok('table', path, 'raw/r.json', '--where', 'n=1'), '');
  await fails(['table', path, 'raw/none.csv'], 'NOT_FOUND', 'raw/none.csv');
  await fails(['table', path, '--output', target], 'EXISTS', 'there already');
  const { stdout } = await run(['table', path, 'r.msgpack'], { isJson: true });
  assert.deepEqual(JSON.parse(stdout).set, ['1']);
});

test('tables from pandas and R are joined and written, and flags settle the rest', async () => {
  const path = byHand({
    'a/r.csv': ',loss\n0,0.5\n',
    'b/r.csv': '"","loss"\n"1",-1.5\n"2",NA\n',
    'b/q.tsv': 'id\tcity\n1\t"\n2\t"\n',
  });
  const lastCells = (csv) =>
    csv
      .trimEnd()
      .split('\n')
      .map((line) => line.split(',').at(-1));
  assert.deepEqual(lastCells(await ok('table', path, 'r.csv')), ['loss', '0.5', '-1.5', 'NA']);
  assert.deepEqual(lastCells(await ok('table', path, 'r.csv', '--missing', 'NA')), [
    'loss',
    '0.5',
    '-1.5',
    '',
  ]);
  assert.deepEqual(
    rowsIn(await ok('table', path, 'q.tsv', '--no-quotes')).map(({ city }) => city),
    ['"', '"'],
  );
  assert.match(await ok('table', path, '--bom', '--line-end', 'crlf'), /^\ufeffpath,files\r\n/);
});

test('on a terminal, a table is in aligned columns', async () => {
  const path = byHand({
    'a/metadata.json': { n: 5, who: '東京', tags: [1] },
    'a/x.txt': '',
    'b/metadata.json': { n: -1.25, who: '\x1b[1m' },
  });
  assert.deepEqual((await run(['table', path], { isTerminal: true })).stdout.split('\n'), [
    'path  files      n  who        tags',
    'a     x.txt      5  東京       [1]',
    'b            -1.25  \\u001b[1m',
    '',
  ]);
  const columns = [
    ['one', 'a'],
    ['two', 'b'],
    ['three', 'far too long to fit'],
  ];
  assert.deepEqual(alignedLines(columns, 12), [
    '   one  two',
    '1  a    b',
    '',
    '   three',
    '1  far too long to fit',
  ]);
});

/** Answers the questions of `add` with these lines. */
async function interview(shelf, lines, given) {
  const [input, screen] = [new PassThrough(), new PassThrough()];
  const terminal = new Terminal(input, screen);
  input.end(lines.map((line) => `${line}\n`).join(''));
  const request = await new Interview(shelf, { values: {}, files: [], ...given }).run(terminal);
  return { ...request, screen: String(screen.read()) };
}

test('Enter copies nothing from another entry, and typed text is taken as it is', async () => {
  const shelf = openShelf(newPath(), {
    levels: [
      { name: 'kind', values: ['field', 'lab'], default: 'field' },
      { name: 'site', prefix: 's_', optional: true },
      'label',
    ],
    attributes: {
      day: { type: 'date', required: true },
      who: {},
      volts: { values: [12, 24] },
      tags: { type: 'array', values: ['a', 'b'] },
    },
  });
  shelf.create({ label: 'one', day: '20240610', who: 'ada' });
  byHand({ 'lab/broken/metadata.json': '{' }, shelf.path);
  const lines = ['', '', '', 'one', 'on', '', 'x', '20240611', '', '1', '12', 'a, b', ''];
  const { values, screen } = await interview(shelf, lines, { files: ['r.csv'] });
  assert.deepEqual(values, {
    kind: 'field',
    label: 'on',
    day: '20240611',
    volts: 12,
    tags: ['a', 'b'],
  });
  for (const part of [
    'such as: ada',
    'is required',
    'field/one is there already',
    'must be a date',
    'Type one of: 12, 24',
    "New entry field/on\n  day = '20240611'",
    'copy r.csv',
  ])
    assert.ok(screen.includes(part), `${part} in ${screen}`);
});

test('going back forgets an answer and what followed from it, also from the summary', async () => {
  const shelf = openShelf(newPath(), {
    attributes: {
      spacing: { type: 'number', requiredWhen: { method: 'ERT' } },
      method: { values: ['GPR', 'ERT'], required: true },
    },
  });
  const lines = ['<', '../x', 'a', '<', 'b', 'ert', '2', '<', '<', 'g', 'y'];
  const { values, place, screen } = await interview(shelf, lines);
  assert.deepEqual([values, place], [{ method: 'GPR' }, 'b']);
  assert.match(screen, /not a path within/);
  for (const end of [['no'], []])
    await assert.rejects(interview(shelf, ['a', 'GPR', ...end]), { code: 'PERDURE_DECLINED' });
  const entry = shelf.entry('c').assign({ method: 'ERT' });
  assert.match(
    (await interview(shelf, ['1', ''], { place: 'c' })).screen,
    /Add to c\n {2}spacing = 1\n/,
  );
  assert.deepEqual(toPlain(entry.meta), { method: 'ERT' });
  assert.equal(new Interview(shelf, { values: { spacing: 1 }, place: 'c' }).hasQuestions, false);
});

test.run();
