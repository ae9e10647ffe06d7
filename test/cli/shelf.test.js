import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { toPlain } from 'perdure';
import { readFile } from 'perdure/formats';
import { openShelf } from 'perdure/shelf';
import { test } from 'uvu';
import { allIn, byHand, EXPERIMENTS } from '../shelf/support.js';
import { newPath } from '../support/index.js';
import { fails, fileOf, json, MAIN, ok, startProgram } from './run.js';

const sets = (...pairs) => pairs.flatMap((pair) => ['--set', pair]);

test('a script makes a shelf, adds to it and finds what it added', () => {
  const path = newPath();
  const results = join(byHand({ 'results.csv': 'loss\n0.5\n' }), 'results.csv');
  ok('shelf', 'init', path, '--layout', fileOf(JSON.stringify(EXPERIMENTS), '.json'));
  const values = sets('project=7', 'epochs=10', 'notes=12', 'id=007', 'version=1.10', 'tags=["a"]');
  const added = ok('shelf', 'add', path, results, ...values);
  assert.equal(added, `${path}/7/field/run-0\n`);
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

if (/util-linux/.test(spawnSync('script', ['--version']).stdout)) {
  const UP = '\x1b[A';

  async function answer(shelf, dialogue) {
    const env = { ...process.env, TERM: 'xterm', NODE: process.execPath, MAIN, SHELF: shelf.path };
    const line = 'stty cols 100 rows 30; "$NODE" "$MAIN" shelf add "$SHELF"';
    const terminal = startProgram('script', ['-qec', line, '/dev/null'], { env });
    for (const [prompt, keys] of dialogue) {
      await terminal.until(prompt);
      terminal.stdout = '';
      terminal.child.stdin.write(keys);
    }
    return terminal.exit;
  }

  test('on a terminal, add asks for what is missing and offers what it knows', async () => {
    const shelf = openShelf(newPath(), {
      levels: ['project', { name: 'run', auto: 'counter' }],
      attributes: {
        owner: { required: true },
        spacing: { type: 'number', requiredWhen: { method: 'ERT' }, description: 'in metres' },
        method: { values: ['GPR', 'ERT'], required: true },
      },
    });
    shelf.meta.owner = 'ada';
    shelf.create({ project: 'churn', method: 'GPR' });
    assert.equal(
      await answer(shelf, [
        ['churn', 'churn\r'],
        ['ERT', '\x03'],
      ]),
      5,
    );
    assert.equal(shelf.find().length, 1);
    const dialogue = [
      ['churn', `${UP}\r`],
      ['ERT', 'ERT\r'],
      ['in metres', 'x\r'],
      ['must be a number', '2\r'],
      ['Write this?', '\r'],
    ];
    assert.equal(await answer(shelf, dialogue), 0);
    const { meta } = shelf.entry('churn', 'run-1');
    assert.deepEqual(toPlain(meta), { owner: 'ada', method: 'ERT', spacing: 2 });
  });
}

test.run();
