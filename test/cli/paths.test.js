// A path that one command prints can be passed to another command.
import assert from 'node:assert/strict';
import fc from 'fast-check';
import { openQueue } from 'perdure/queue';
import { saveTree } from 'perdure/tree';
import { test } from 'uvu';
import { readPath, spellPath } from '../../dist/cli/paths.js';
import { newPath } from '../support/index.js';
import { fails, json, ok, storeOf } from './run.js';

const TEXTS = [
  'ada',
  'a b',
  'a.b',
  'a]',
  '[0]',
  '1',
  'true',
  '1n',
  "it's",
  `'"`,
  '\'"`',
  '\\n',
  '-x',
];
const ODD = ['\n\x1b\x9b\u202e\ud800\0', 'é😀', ' ', `${'long\n'.repeat(30)}x`, 'w'.repeat(81)];
const OTHERS = [1, -1.5, 2 ** 60, 1e21, NaN, -Infinity, 1n, -(10n ** 99n), true, null, undefined];
const KEYS = [...TEXTS, ...ODD, '', '__proto__', ...OTHERS];

const printed = (path, type) =>
  Array.from(ok('log', path).matchAll(RegExp(`^ +\\d+  ${type} +(.*)$`, 'gm')), ([, text]) => text);

test('get takes the paths that log prints, for every kind of key', () => {
  const path = storeOf((store) => KEYS.forEach((key, n) => store.dict('d').set(key, n)));
  const numbers = [...KEYS.keys()];
  assert.deepEqual(
    printed(path, 'set').map((text) => json('get', path, text)),
    numbers,
  );
  const commits = ok('log', path, '--json', '--since', 1).trim().split('\n');
  const keys = commits.map((line) => JSON.stringify(JSON.parse(line).changes[0].path[0]));
  assert.deepEqual(
    keys.map((key) => json('get', path, 'd', '--', key)),
    numbers,
  );
});

test('get takes the paths that log prints, even if a collection is named like a path', () => {
  const names = ['a', 'a.b', 'a.b.', "'a.b'", 'a b', "'a b'.b", '-a', '1', 'a[0]', ...ODD];
  const path = storeOf((store) => names.forEach((name, n) => store.dict(name).set('b', n)));
  const numbers = [...names.keys()];
  assert.deepEqual(
    printed(path, 'set').map((text) => json('get', path, text)),
    numbers,
  );
  assert.deepEqual(
    printed(path, 'create').map((text) => json('get', path, text, 'b')),
    numbers,
  );
  assert.deepEqual(
    names.map((name) => json('get', path, '--', name, 'b')),
    numbers,
  );
});

test('get takes the paths that log prints, at any depth in sets, lists, objects and maps', () => {
  const path = storeOf((store) => {
    const deep = Array.from({ length: 30 }).reduce((inner) => new Map([[0n, inner]]), {});
    store.list('l').push({ deep, 7: new Set(), at: new Date(0), tags: [] });
    let [part] = store.list('l');
    part[7].add('x y');
    part.at.setTime(1000);
    part.tags.push('a');
    for (part = part.deep; part instanceof Map;) part = part.get(0n);
    part.end = 'found';
  });
  assert.deepEqual(
    printed(path, '\\w+')
      .slice(2)
      .map((text) => json('get', path, text)),
    ['x y', { $date: '1970-01-01T00:00:01.000Z' }, ['a'], 'found'],
  );
});

test('any path is read back as it was', () => {
  const text = fc.oneof(
    fc.string({ unit: 'binary' }),
    fc.string({ unit: fc.constantFrom(...'\'"`\\.[]${}xu1\n') }),
  );
  const key = fc.oneof(
    text,
    fc.double().map((n) => n + 0),
    fc.bigInt(),
    fc.constantFrom(...KEYS),
  );
  for (const [collection, keys] of fc.sample(fc.tuple(text, fc.array(key)), {
    seed: 1,
    numRuns: 500,
  })) {
    const steps = keys.map((each) => [each]);
    assert.deepEqual(readPath(spellPath(collection, keys, () => false)), { collection, steps });
  }
});

test('a path may have lost its quotes to the shell, but never finds a key of another type', () => {
  const path = storeOf((store) => store.dict('my-runs').set('a b', [5]).set('1', 0).set(2n, 6));
  const found = [
    ['my-runs[a b][0]'],
    ['my-runs[a b].0.'],
    ['my-runs', "'a b'", 0],
    ['my-runs', '2n'],
  ];
  assert.deepEqual(
    found.map((args) => json('get', path, ...args)),
    [5, 5, 5, 6],
  );
  fails(4, ['get', path, 'my-runs[1]'], "nothing at 'my-runs'[1]");
  for (const text of ['my-runs[a b', '.a', 'other.a'])
    fails(4, ['get', path, text], `no collection '${text}'`);
});

test('digits after a dot stand for a number only if they spell it', () => {
  const path = storeOf((store) => store.dict('d').set(7, 'number').set('007', 'text'));
  assert.deepEqual([json('get', path, 'd.7'), json('get', path, 'd.007')], ['number', 'text']);
  fails(4, ['get', path, 'd.07'], "nothing at d['07']");
});

test('names from inspect and queue status, and keys from a view, work as arguments', () => {
  const name = 'a.\n\u202e';
  const path = storeOf((store) => [store.list(name).push(1), openQueue(store, { name })]);
  const [shown] = /a\.\S+$/m.exec(ok('inspect', path));
  assert.deepEqual(json('get', path, shown), [1]);
  for (const text of [shown, "'a.\\n\u202e'"]) {
    assert.match(ok('export', path, '-c', text), /"value":1/);
    assert.equal(json('queue', 'status', path, '--name', text).name, name);
  }
  const tree = newPath();
  const keys = [name, '1', 2, 3n, true, undefined, 'a/b', 'x'.repeat(99)];
  saveTree(tree, new Map(keys.map((key, n) => [key, Array(n).fill(0)])));
  const labels = ok('tree', 'view', tree, '--depth', 1).match(/(?<=─ ).*(?=: )/g);
  assert.deepEqual(
    labels.map((label) => ok('tree', 'view', tree, label, '--depth', 0)),
    keys.map((_, n) => `Array(${n})\n`),
  );
  fails(4, ['tree', 'view', tree, 'none'], 'nothing at');
});

test.run();
