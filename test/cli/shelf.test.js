import assert from 'node:assert/strict';
import fs from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { readFile, writeFile } from 'perdure/formats';
import { openShelf } from 'perdure/shelf';
import { test } from 'uvu';
import { allIn, byHand, EXPERIMENTS, textAt } from '../files/shelf/support.js';
import { newPath } from '../support/index.js';
import { canCheck } from '../support/needs.js';
import { fails, fileOf, json, ok, run } from './run.js';

const START = process.cwd();
const rowsIn = (csv) => readFile(fileOf(csv, '.csv'));
const sets = (...pairs) => pairs.flatMap((pair) => ['--set', pair]);

test.after.each(() => process.chdir(START));
const lineOf = (...parts) => `${join(...parts)}\n`;

test('a script makes a shelf, adds to it and finds what it added', () => {
  const path = newPath();
  const results = join(byHand({ 'results.csv': 'loss\n0.5\n' }), 'results.csv');
  ok('shelf', 'init', path, '--layout', fileOf(JSON.stringify(EXPERIMENTS), '.json'));
  const values = sets('project=7', 'epochs=10', 'notes=12', 'id=007', 'version=1.10', 'tags=["a"]');
  const added = ok('shelf', 'add', path, results, ...values);
  assert.equal(added, lineOf(path, '7/field/run-0'));
  const { meta, files } = json('shelf', 'find', path, 'project=7', 'epochs=10.0', 'tags=a');
  assert.deepEqual(meta, { epochs: 10, notes: '12', id: '007', version: '1.10', tags: ['a'] });
  assert.deepEqual(files, ['results.csv']);
  assert.equal(ok('shelf', 'find', path, '--search', 'loss'), added);
  assert.equal(ok('shelf', 'find', path, 'epochs=11'), '');
  assert.match(
    ok('shelf', 'ls', path, '7'),
    /^7\/\n└── field\/\n.*run-0\/ +epochs: 10.*\n.*results.csv/,
  );
  const before = allIn(path);
  fails(2, ['shelf', 'add', path, ...sets('project=p')], 'epochs is missing');
  fails(5, ['shelf', 'add', path, results, '--entry', '7/field/run-0'], 'there already');
  fails(4, ['shelf', 'check', `${path}x`], 'no shelf');
  assert.deepEqual(allIn(path), before);
});

test('a table is CSV in which no cell is a formula, or a file in any format', () => {
  const path = byHand({
    'a/metadata.json': { note: '=1+1', tags: ['x'] },
    'a/r.csv': 'loss\n1\n2\n',
    'b/metadata.json': { size: 3, note: 4 },
  });
  const csv = ok('shelf', 'table', path);
  assert.doesNotMatch(csv, /,"?=1/);
  const rows = readFile(fileOf(csv, '.csv')).map(({ note, tags, size }) => [
    String(note),
    tags,
    size,
  ]);
  assert.deepEqual(rows, [
    ['=1+1', '["x"]', null],
    ['4', null, 3],
  ]);
  const target = `${newPath()}.json`;
  ok('shelf', 'table', path, 'r.csv', '--where', 'tags=x', '--output', target);
  assert.deepEqual(
    readFile(target).map(({ loss }) => loss),
    [1, 2],
  );
  const flags = ['--text', 'loss', '--big-numbers', 'string'];
  assert.match(ok('shelf', 'table', path, 'r.csv', ...flags), /,"2"\n/);
});

test('init keeps the settings that it is not given', () => {
  const { path, layout } = openShelf(newPath(), EXPERIMENTS);
  ok('shelf', 'init', path, '--required', 'owner,notes', '--levels', 'project,site,kind,run');
  const required = { required: true };
  const attributes = {
    ...layout.attributes,
    notes: { type: 'string', ...required },
    owner: required,
  };
  assert.deepEqual(openShelf(path).layout, { ...layout, attributes });
  ok('shelf', 'init', path, '--layout', fileOf('dataFolders: [raw]', '.yaml'));
  assert.deepEqual(openShelf(path).layout, { ...layout, attributes, dataFolders: ['raw'] });
  assert.match(ok('shelf', 'init', newPath()), /Levels: none/);
  assert.match(ok('shelf', 'init', newPath(), '--levels', 'a,b'), /Levels: a\/b/);
});

test('a path that find has printed names that entry, from any folder', () => {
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
    process.chdir(cwd);
    const printed = ok('shelf', 'find', argument).trim();
    assert.equal(ok('shelf', 'add', argument, '--entry', printed, '--set', 'n=1').trim(), printed);
    assert.match(ok('shelf', 'ls', argument, printed), /^a\/ {2}n: 1/);
  }
  process.chdir(home);
  const add = (entry) => ok('shelf', 'add', 'runs', '--entry', entry);
  assert.equal(add('runs/new'), lineOf('runs/new'));
  assert.equal(add('/b'), lineOf('runs/b'));
  byHand({ 'runs/a/': '', 'runs/c/': '' }, root);
  assert.deepEqual([add('runs/c'), add('runs/d')], [lineOf('runs/runs/c'), lineOf('runs/runs/d')]);
  fails(2, ['shelf', 'add', 'runs', '--entry', 'runs/a'], 'could be');
  for (const entry of [home, '../out'])
    fails(2, ['shelf', 'add', 'runs', '--entry', entry], 'within');
  const { path } = openShelf(newPath(), { levels: ['project', 'run'] });
  const name = basename(path);
  process.chdir(dirname(path));
  ok('shelf', 'add', name, '--entry', `${name}/1`);
  assert.deepEqual(openShelf(path).find()[0].fields, { project: name, run: '1' });
});

test('add checks first, writes the values of levels, and says what a failed copy has left', () => {
  const { path } = openShelf(newPath(), { levels: [{ name: 'site', key: 'field.site' }] });
  const from = byHand({ 'a.txt': 'a', 'b/a.txt': 'b', 'c/': '' });
  const [a, twin, broken] = ['a.txt', 'b/a.txt', 'c'].map((name) => join(from, name));
  fails(2, ['shelf', 'add', path, a, twin, ...sets('site=N')], 'Two files');
  fails(4, ['shelf', 'add', path, `${a}x`, ...sets('site=N')], 'a.txtx');
  fails(2, ['shelf', 'add', path, '--entry', 'N', ...sets('field.site=S')], 'its folder says');
  fails(2, ['shelf', 'add', from], '--entry');
  assert.deepEqual(allIn(path), ['perdure.shelf.json']);
  ok('shelf', 'add', path, a, '--entry', 'N');
  assert.deepEqual(readFile(join(path, 'N/metadata.json')), { field: { site: 'N' } });
  fails(5, ['shelf', 'add', path, a, '--entry', 'N'], 'Nothing was changed');
  if (!canCheck('symlinks')) return;
  fs.symlinkSync('nowhere', join(broken, 'link'));
  fails(2, ['shelf', 'add', path, a, broken, ...sets('site=S')], `--entry ${join(path, 'S')}`);
  assert.equal(textAt(path, 'S/a.txt'), 'a');
});

test('ls and check print words or JSON', () => {
  const path = byHand({ 'a/r.csv': 'loss\n1\n', 'b/': '' });
  assert.match(ok('shelf', 'ls', path, '--html', '--depth', '1'), /columns: loss/);
  assert.equal(ok('--json', 'shelf', 'ls', path).split('\n').length, 3);
  fails(4, ['shelf', 'ls', path, 'c'], 'entry c');
  const { stdout, status } = run('shelf', 'check', path);
  assert.deepEqual([stdout, status], [`${join(path, 'b')}: the folder is empty\n1 problem.\n`, 3]);
  assert.equal(ok('shelf', 'check', join(path, 'a')), 'No problems.\n');
  fails(4, ['shelf', 'check', `${path}x`], 'no shelf');
});

test('find matches a level by the value that a table shows', () => {
  const root = byHand({ '2024-06-10_120000/x.txt': '', '2024-06-10_120000_2/x.txt': '' });
  openShelf(root, { levels: [{ name: 'at', auto: 'timestamp' }] });
  const found = (...pairs) => ok('shelf', 'find', root, ...pairs).split('\n').length - 1;
  const counts = [
    found('at=2024-06-10_120000'),
    found('at=2024-06-10_120000_2', 'n='),
    found('at='),
  ];
  assert.deepEqual(counts, [2, 1, 0]);
});

test('NaN and long numbers in metadata are found and written with all their digits', () => {
  const seed = '1234567890123456789';
  const path = byHand({
    'a/metadata.json': `{"loss": NaN, "seed": ${seed}}`,
    'b/metadata.json': { loss: -1.5, seed: Number(seed) },
  });
  for (const pair of [`seed=${seed}`, 'loss=NaN'])
    assert.equal(ok('shelf', 'find', path, pair), lineOf(path, 'a'));
  assert.match(
    ok('shelf', 'table', path),
    /,NaN,1234567890123456789\n.*,-1\.5,1\.2345678901234568e\+18\n$/,
  );
  assert.doesNotMatch(ok('shelf', 'table', path, '--big-numbers', 'round'), new RegExp(seed));
  for (const target of ['json', 'yaml', 'jsonl', 'tsv'].map((end) => `${newPath()}.${end}`)) {
    ok('shelf', 'table', path, '--output', target);
    const [row] = readFile(target);
    assert.deepEqual([String(row.loss), row.seed], ['NaN', seed]);
  }
});

test('--skip-invalid reports a broken file and goes on', () => {
  const path = byHand({ 'a/r.csv': 'x\n1\n', 'b/metadata.json': '{' });
  for (const args of [['find'], ['find', '--search', 'csv'], ['table'], ['table', 'r.csv']]) {
    args.splice(1, 0, path);
    fails(2, ['shelf', ...args], join('b', 'metadata.json'));
    const { stdout, stderr } = run('shelf', ...args, '--skip-invalid');
    assert.ok(stdout.includes(join(path, 'a')) && !stdout.includes(join(path, 'b')), stdout);
    assert.match(stderr, /^warning: skipped: .*b[\\/]metadata\.json, line 1.*\n$/);
  }
  assert.equal(ok('shelf', 'table', path, 'other.csv', '--skip-invalid'), '');
});

test('a table holds columns whose types differ, and values of any kind', () => {
  const path = byHand({
    'a/raw/r.json': [{ x: -1.5 }, { x: 'n/a' }, { x: true }, { x: { y: [1] } }],
    'a/x.txt': '',
  });
  assert.deepEqual(
    rowsIn(ok('shelf', 'table', path, 'raw/r.json')).map(({ x }) => x),
    ['-1.5', 'n/a', 'true', '{"y":[1]}'],
  );
  byHand({ 'a/odd.json': { ' x': 1, x: 2 } }, path);
  const [odd] = rowsIn(ok('shelf', 'table', path, 'odd.json'));
  assert.deepEqual([odd['" x"'], odd.x], [1, 2]);
  writeFile(join(path, 'a/r.msgpack'), [{ set: new Set([1n]), at: new Date(0), none: undefined }]);
  const [{ set, at, none }] = rowsIn(ok('shelf', 'table', path, 'r.msgpack'));
  assert.deepEqual([set, at, none], ['["1"]', '1970-01-01T00:00:00.000Z', null]);
  const target = `${newPath()}.msgpack`;
  ok('shelf', 'table', path, 'r.msgpack', '--output', target);
  assert.deepEqual(readFile(target)[0].set, new Set([1n]));
  assert.equal(ok('shelf', 'table', path, 'raw/r.json', '--where', 'n=1'), '');
  fails(4, ['shelf', 'table', path, 'raw/none.csv'], 'raw/none.csv');
  fails(5, ['shelf', 'table', path, '--output', target], 'there already');
  const stdout = ok('--json', 'shelf', 'table', path, 'r.msgpack');
  assert.deepEqual(JSON.parse(stdout).set, ['1']);
});

test('tables from pandas and R are joined and written, and flags decide what is ambiguous', () => {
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
  assert.deepEqual(lastCells(ok('shelf', 'table', path, 'r.csv')), ['loss', '0.5', '-1.5', 'NA']);
  assert.deepEqual(lastCells(ok('shelf', 'table', path, 'r.csv', '--missing', 'NA')), [
    'loss',
    '0.5',
    '-1.5',
    '',
  ]);
  assert.deepEqual(
    rowsIn(ok('shelf', 'table', path, 'q.tsv', '--no-quotes')).map(({ city }) => city),
    ['"', '"'],
  );
  assert.match(ok('shelf', 'table', path, '--bom', '--line-end', 'crlf'), /^\ufeffpath,files\r\n/);
});

test.run();
