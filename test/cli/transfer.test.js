import assert from 'node:assert/strict';
import fs from 'node:fs';
import { dirname, join } from 'node:path';
import fc from 'fast-check';
import { openStore, toPlain } from 'perdure';
import { test } from 'uvu';
import { assertSame, contentsOf, filesOf, newPath } from '../support/index.js';
import {
  fails,
  fileOf,
  json,
  MAIN,
  ok,
  run,
  startProgram,
  storeOf,
  UNMEASURED,
  using,
} from './run.js';

class Point {
  x = -0;
}
class Sealed {
  constructor(state, version) {
    Object.assign(this, { state, version });
  }
}
const sealed = (version) => ({
  name: 'Sealed',
  class: Sealed,
  version,
  encode: (value) => value.state,
  decode: (state, stored) => new Sealed(state, stored),
  mutators: [],
});

const KEYS = ['b', 2, 1, '1', 1n, NaN, undefined, null, true, '', '\ud800', '__proto__', '$holes'];
const VALUES = [
  ...KEYS,
  ...[-0, Infinity, -Infinity, 2 ** 60, 1e21, 5e-324, 0.1 + 0.2, -(7n ** 2000n), -5n],
  ...['\ufeffa', 'a\udc00\0\r\n\u2028\x9b\u202e😀', [], {}, new Map(), new Set()],
  [, 1, , , undefined, ,],
  ...[{ $holes: 2 }, [{ $holes: 2 }], { $object: { $date: 1 } }, { $a: 1, $b: 2 }],
  ...[JSON.parse('{"z":1,"__proto__":{"a":1},"toJSON":2,"7":3}'), { __proto__: null, $map: 1 }],
  ...[new Map(KEYS.map((key) => [key, [key]])), new Set(KEYS)],
  ...[new Date(1), new Date(NaN), new Date(-8.64e15), /a\/b/giu, new URL('https://example.com/a')],
  new AggregateError([new TypeError('inner')], 'outer', { cause: { code: 1 } }),
  ...[Buffer.from([0, 255]), Buffer.alloc(0), new ArrayBuffer(2), new DataView(new ArrayBuffer(1))],
  ...[new Float64Array([NaN, -0]), new BigInt64Array([-1n]), new Point()],
  Array.from({ length: 255 }).reduce((inner) => new Map([[0n, inner]]), [-0]),
];

const names = (path) => using(path, (store) => store.names(), { readOnly: true });
const read = (path, kind, name = 'default') =>
  using(path, (store) => toPlain(store[kind](name)), { readOnly: true });

test('an export brings back every value exactly, without the classes', () => {
  const anything = fc.anything({
    ...{ withBigInt: true, withDate: true, withSparseArray: true, withTypedArray: true },
    ...{ withNullPrototype: true, stringUnit: 'binary' },
  });
  const values = [...VALUES, ...fc.sample(anything, { seed: 4, numRuns: 500 })];
  const types = [{ name: 'Point', class: Point }];
  const migrations = ['z', 'a'].map((name) => ({ name, run() {} }));
  const kinds = ['list', 'dict', 'set', 'object'];
  const fill = (store) => {
    store.list('list').push(...values);
    store.list('list').length += 1000;
    for (const key of KEYS) store.dict('dict').set(key, key);
    for (const key of KEYS) store.set('set').add(key);
    store.object('object', JSON.parse('{"z":1,"__proto__":2,"$x":3}'));
    for (const kind of kinds) store[kind](`empty ${kind}`);
    store.list('sealed').push(new Sealed(new Set([1n])));
  };
  const path = storeOf(fill, { migrations, types: [...types, sealed(3)] });
  const [file, copy] = [newPath(), newPath()];
  ok('export', path, file);
  ok('import', copy, file);
  const body = (text) => text.slice(text.indexOf('\n'));
  assert.equal(body(ok('export', copy)), body(fs.readFileSync(file, 'utf8')));
  const options = {
    types: [...types, sealed(4)],
    migrations: migrations.map(({ name }) => ({ name, run: assert.fail })),
  };
  const all = (store) => [
    store.names(),
    ...kinds.flatMap((kind) => [kind, `empty ${kind}`].map((name) => toPlain(store[kind](name)))),
    toPlain(store.list('sealed')),
  ];
  const imported = using(copy, all, options);
  assertSame(imported, using(path, all, options));
  assertSame(imported[1].slice(0, values.length), values);
  assertSame(imported.at(-1), [new Sealed(new Set([1n]), 3)]);
  fails(5, ['export', path, file], 'exists');
});

test('an export is readable, and may be of some collections at an earlier generation', () => {
  const path = storeOf((store) => {
    store.dict('users').set('ada', { seen: new Date(0) });
    store.set('other');
    store.dict('users').clear();
  });
  assert.deepEqual(ok('export', path, '-c', 'users', '--at', 3).split('\n'), [
    '{"perdure":"export","version":1,"generation":3}',
    '{"collection":"users","kind":"dict"}',
    '{"key":"ada","value":{"seen":{"$date":"1970-01-01T00:00:00.000Z"}}}',
    '{"end":true,"lines":4}',
    '',
  ]);
  fails(4, ['export', path, '-c', 'user'], "'user'");
});

const FIRST = '{"perdure":"export","version":1}';
const DICT = '{"collection":"d","kind":"dict"}';
const exportOf = (...lines) =>
  [FIRST, ...lines, `{"end":true,"lines":${lines.length + 2}}\n`].join('\n');

test('a faulty export names its line, and leaves nothing', () => {
  const whole = exportOf(DICT, '{"key":1,"value":1}', '{"key":2,"value":2}');
  const holding = (value) => exportOf(DICT, `{"key":1,"value":${value}}`);
  const cases = [
    [whole.slice(0, whole.indexOf('{"end"')), 'line 4', 'cut short'],
    [whole.slice(0, -30), 'line 4'],
    [whole.replace('{"key":1,"value":1}\n', ''), 'line 4', 'had 5 lines'],
    [whole + whole, 'line 6'],
    [whole.replace('"key":2', '"key":1'), 'line 4', 'only once'],
    [exportOf('{"key":1,"value":1}'), 'line 2', 'a collection before'],
    [exportOf(DICT, '{"key":1,"valeu":1}'), 'line 3', 'valeu'],
    [exportOf('{"collection":"o","kind":"object"}', '{"key":1,"value":1}'), 'line 3'],
    [holding('{"$ref":1}'), 'line 3', '$ref'],
    [holding('{"$set":[0,{"$number":"-0"}]}'), 'line 3', 'only once'],
    [holding('{"$date":"2030-02-30T00:00:00.000Z"}'), 'line 3', 'a date'],
    [holding('{"$date":"2030-02-03T00:00:00"}'), 'line 3', 'time zone'],
    [holding('{"$binary":{"type":"Function","base64":""}}'), 'line 3', 'binary'],
    [holding('{"$wrapped":{"type":"$URL","state":"nowhere"}}'), 'line 3', 'URL'],
    [holding('[{"$holes":16000000},1]'), 'line 3', '16 million'],
    [holding('['.repeat(257) + ']'.repeat(257)), 'line 3', '256 deep'],
  ];
  const parent = newPath();
  for (const [text, line, ...parts] of cases) {
    const file = fileOf(text);
    fails(2, ['import', join(parent, 'new'), file], `${file}, ${line}:`, ...parts);
    assert.deepEqual(filesOf(parent), []);
  }
  const path = storeOf((store) => store.dict('d').set('old', 1));
  const before = contentsOf(path);
  fails(2, ['import', path, fileOf(cases[0][0]), '--replace']);
  assert.deepEqual(contentsOf(path), before);
  fails(7, ['import', path, fileOf(whole.replace('"version":1', '"version":2'))], 'Upgrade');
});

test('an export may have been edited, but not turned into an array', () => {
  const text = exportOf(DICT, '{ "value": {"$date": "1970-01-01 05:30:01+05:30"}, "key": 1 }');
  const path = newPath();
  fails(2, ['import', path, fileOf(`[${text.trim().split('\n')}]`)], 'not in an array');
  ok('import', path, fileOf(`\ufeff// Edited\r\n${text}\n`));
  assertSame(read(path, 'dict', 'd'), new Map([[1, new Date(1000)]]));
});

test('an import overwrites only with --replace, as one commit that open handles see', () => {
  const path = storeOf((store) => [store.dict('d').set('old', 1), store.list('other').push(1)]);
  const input = exportOf('{"migration":"v2"}', DICT, '{"key":"new","value":2}');
  using(path, (store) => {
    const dict = store.dict('d');
    fails(5, ['import', path, '-', { input }], "dict 'd'", '--replace');
    assert.match(run('import', path, '-', '--replace', { input }).stderr, /migrations.*'v2'/);
    store.refresh();
    assert.deepEqual([[...dict], store.generation], [[['new', 2]], 5]);
  });
  fails(5, ['import', path, fileOf('{}'), '-c', 'other'], '--replace');
  ok('import', path, fileOf('{"a":1}'), '-c', 'other', '--replace');
  assert.deepEqual(read(path, 'object', 'other'), { a: 1 });
});

test('an import that is killed leaves nothing, in a new store and in an old one', async () => {
  const entries = Array.from(
    { length: 3000 },
    (_, i) => `{"key":${i},"value":"${'x'.repeat(999)}"}`,
  );
  const text = exportOf(DICT, ...entries);
  const [fresh, old] = [join(newPath(), 'new'), storeOf((store) => store.list('kept'))];
  for (const path of [fresh, old]) {
    const importing = startProgram(process.execPath, [MAIN, 'import', path, '-'], {
      env: UNMEASURED,
    });
    // The write completes only when the command has read everything but what fits in the pipe's buffer.
    await new Promise((resolve) => importing.child.stdin.write(text.slice(0, -50), resolve));
    importing.child.kill('SIGKILL');
    await importing.exit;
  }
  assert.deepEqual([fs.existsSync(fresh), names(old)], [false, ['kept']]);
  assert.equal(filesOf(dirname(fresh)).length, 1);
  ok('import', fresh, '-', { input: text });
  assert.deepEqual([filesOf(dirname(fresh)), read(fresh, 'dict', 'd').size], [[fresh], 3000]);
});

test('a JSON file becomes an object, a dict, a list or several collections', () => {
  const text = '{\n  // lowdb\n  "posts": [{"$date": 1},],\n  "__proto__": {"a": -0}\n}';
  const data = JSON.parse('{"posts":[{"$date":1}],"__proto__":{"a":-0}}');
  const imported = (content, ...flags) => {
    const path = newPath();
    assert.equal(json('import', path, fileOf(content), ...flags).format, 'json');
    return path;
  };
  assertSame(read(imported(Buffer.from(`\ufeff${text}`, 'utf16le')), 'object'), data);
  assertSame(read(imported(text, '--kind', 'dict'), 'dict'), new Map(Object.entries(data)));
  assertSame(read(imported(text, '--split'), 'list', 'posts'), data.posts);
  const big = '[\n9007199254740993]';
  assertSame(read(imported(big, '--big-numbers', 'bigint'), 'list'), [9007199254740993n]);
  fails(2, ['import', newPath(), fileOf(big)], 'line 2', '--big-numbers');
  fails(2, ['import', newPath(), fileOf('{"a":1}'), '--split'], "'a'");
  fails(2, ['import', newPath(), fileOf(' \n')], 'empty');
  fails(4, ['import', newPath(), newPath()], 'no file');
});

test('of a NeDB file, the last version of each document is imported', () => {
  const lines = [
    '{"$$indexCreated":{"fieldName":"mail","unique":true}}',
    '{"n":1,"_id":"a"}',
    '{"n":1,"_id":"gone"}',
    '{"n":1,"_id":7}',
    '{"$$indexCreated":{"fieldName":"n"}}',
    '{"n":2,"at":[{"$$date":5}],"_id":"a"}',
    '{"$$deleted":true,"_id":"gone"}',
    '{"$$deleted":true,"_id":"never"}',
    '{"$$indexRemoved":"n"}',
  ];
  const path = newPath();
  assert.match(run('import', path, fileOf(lines.join('\r\n'))).stderr, /1 index, on 'mail'\./);
  const expected = [
    ['a', { n: 2, at: [new Date(5)], _id: 'a' }],
    [7, { n: 1, _id: 7 }],
  ];
  assertSame(read(path, 'dict'), new Map(expected));
  fails(2, ['import', newPath(), fileOf(`${lines.join('\n')}\n{"n":3,"_i`)], 'line 10');
  fails(2, ['import', newPath(), fileOf(`${lines[1]}\n\n{"n":3}`)], 'line 3', '_id');
  fails(2, ['import', newPath(), fileOf(lines[1], '.json')], '--format');
  assert.equal(json('import', newPath(), fileOf(lines[1], '.db')).format, 'nedb');
  assert.equal(json('import', newPath(), fileOf(''), '--format', 'nedb').collections[0].size, 0);
});

test('arguments that do not fit the file are refused with the cure', () => {
  const [path, store, file] = [newPath(), storeOf(() => {}), fileOf(exportOf(DICT))];
  fails(2, ['import', file, store], 'Give the store first');
  fails(2, ['import', '', file], 'is empty');
  fails(2, ['import', path, file, '--kind', 'dict'], '--kind does not apply');
  fails(2, ['import', path, fileOf('[]'), '-c', ''], 'cannot be empty');
  fails(2, ['import', path, fileOf('[]'), '--format', 'perdure'], 'another --format');
  fails(2, ['import', path, fileOf('{"_id":1,\n')], 'line 1');
  fails(4, ['export', store, join(path, 'a.jsonl')], 'There is no directory');
  assert.ok(!fs.existsSync(path));
});

test('neither export nor import holds the whole text in memory', () => {
  // As text, each of these takes six times its bytes: 72 MB in all.
  const value = '\x01'.repeat(4000);
  const path = storeOf((store) => store.list('l').push(...Array(3000).fill(value)));
  const [file, copy] = [newPath(), newPath()];
  const env = { ...UNMEASURED, NODE_OPTIONS: '--max-old-space-size=48' };
  ok('export', path, file, { env });
  ok('import', copy, file, { env });
  const store = openStore(copy, { readOnly: true });
  assert.deepEqual([store.list('l').length, store.list('l')[2999]], [3000, value]);
  store.close();
});

test.run();
