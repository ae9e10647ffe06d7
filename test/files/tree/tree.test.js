import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { basename, join } from 'node:path';
import fc from 'fast-check';
import { openStore } from 'perdure';
import { writeFile } from 'perdure/formats';
import { loadTree, openTree, saveTree } from 'perdure/tree';
import { test } from 'uvu';
import { twinKey } from '../../../dist/storage/disk/spelling.js';
import { openTreeOn, saveTreeOn } from '../../../dist/files/tree/tree.js';
import { fails, json, ok, storeOf } from '../../cli/run.js';
import { SimulatedDisk } from '../../simulation/disk.js';
import { allIn, assertSame, coded, diskWith, newPath } from '../../support/index.js';
import { canCheck } from '../../support/needs.js';

class Point {
  x = 1;
}
class Ledger {
  #rows;
  constructor(rows) {
    this.#rows = rows;
  }
  get rows() {
    return this.#rows;
  }
}
const point = { name: 'Point', class: Point };
const ledger = {
  name: 'Ledger',
  class: Ledger,
  version: 3,
  mutators: [],
  encode: ({ rows }) => rows,
  decode: (rows, version) => (assert.equal(version, 3), new Ledger(rows)),
};
const long = Array.from({ length: 20 }, (_, index) => index);

function saved(value, options) {
  const path = join(newPath(), 'a.tree');
  saveTree(path, value, options);
  return path;
}

function throughMemory(value, options) {
  const memory = new SimulatedDisk().mount().fs;
  saveTreeOn(memory, '/t', value, options);
  return openTreeOn(memory, '/t', options).load();
}

test('holds every kind of value exactly, at the root and inside', () => {
  const values = [
    ...[
      undefined,
      null,
      true,
      -0,
      NaN,
      1e300,
      -(2n ** 70n),
      '',
      'a\n',
      'a\r\n',
      '\ud800',
      '\ufeff',
    ],
    ...[new Date(5), new Date(NaN), new Date(8.64e15), /a/gi, new URL('file:///a'), new Point()],
    ...[Buffer.of(1), new ArrayBuffer(2), new DataView(new ArrayBuffer(1)), new Float32Array(0)],
    ...[Uint8ClampedArray.of(9), BigInt64Array.of(-1n), new RangeError('no', { cause: [1] })],
    ...[[], [1, , 3, ,], [...long, , , undefined, 1n, ,], new Set([2, '2', NaN]), {}, new Map()],
    Object.assign(Object.create(null), { z: 1, a: 2 }),
    JSON.parse('{"__proto__":1,"$bigint":"1"}'),
    new Map([
      [1, 'a'],
      ['1', 'b'],
      [1n, 'c'],
      [undefined, 'd'],
      [null, 'e'],
    ]),
  ];
  const options = { types: [point] };
  for (const value of values) assertSame(throughMemory(value, options), value);
  assertSame(loadTree(saved(values, options), options), values);
});

test('holds generated values', () => {
  const kinds = { withBigInt: true, withDate: true, withTypedArray: true, withSparseArray: true };
  const values = fc.anything({
    ...kinds,
    withNullPrototype: true,
    maxDepth: 2,
    stringUnit: 'binary',
  });
  const property = fc.property(values, (value) => assertSame(throughMemory(value), value));
  fc.assert(property, { seed: 1, numRuns: 300 });
});

test('holds maps with compound keys, and finds a key by its contents', () => {
  const map = new Map([
    [[1, 2], 'pair'],
    ['x', 1],
    [{ a: new Map([[[], 1]]) }, [5]],
    [new Date(1), 2],
  ]);
  const path = saved({ map });
  assertSame(loadTree(path), { map });
  assertSame(throughMemory(map), map);
  assert.equal(openTree(path).at('map', [1, 2]).load(), 'pair');
});

test('holds the deepest value, whose folders no path could name', () => {
  let value = new Map([[[1], 2]]);
  for (let depth = 0; depth < 250; depth++) value = { ['é'.repeat(50)]: value };
  assertSame(loadTree(saved(value)), value);
});

test('no key leads out of its folder or shares a file with another', () => {
  const keys = [
    '..',
    '.',
    '',
    '../../x',
    'CON',
    'A',
    'a',
    'é',
    'e\u0301',
    'perdure',
    'perdure.json',
  ];
  keys.push('.git', 'x~', '\0', 'k'.repeat(999), 'k'.repeat(998), '\ud800'.repeat(99), 'a.json');
  for (const make of [(index) => index, (index) => [index]]) {
    const value = Object.fromEntries(keys.map((key, index) => [key, make(index)]));
    const path = saved(value);
    assertSame(loadTree(path), value);
    assert.deepEqual(fs.readdirSync(join(path, '..')), ['a.tree']);
    assert.equal(new Set(fs.readdirSync(path).map(twinKey)).size, keys.length + 1);
  }
});

test('leaves are readable files, and load as edited', () => {
  const path = saved({ name: 'Ada', age: 36, born: new Date(0), long, w: Float32Array.of(1) });
  const files = ['age.json', 'born.txt', 'long.json', 'name.txt', 'perdure.json', 'w.npy'];
  assert.deepEqual(allIn(path), files);
  assert.equal(fs.readFileSync(join(path, 'name.txt'), 'utf8'), 'Ada\n');
  fs.writeFileSync(join(path, 'name.txt'), Buffer.from('\ufeffZoë\r\nL.\r\n', 'utf16le'));
  fs.writeFileSync(join(path, 'age.json'), '{ "years": 37, } // about');
  fs.writeFileSync(join(path, 'born.txt'), '1815-12-10');
  fs.writeFileSync(join(path, 'long.json'), '[1, "two"]');
  const edited = { name: 'Zoë\nL.', age: { years: 37 }, born: new Date('1815-12-10') };
  assertSame(loadTree(path), { ...edited, long: [1, 'two'], w: Float32Array.of(1) });
});

test('a broken file is named, and not overwritten', () => {
  const path = saved({ age: 36, born: new Date(0), ok: 1 });
  fs.writeFileSync(join(path, 'age.json'), '\n3 6');
  fs.writeFileSync(join(path, 'born.txt'), '2023-02-30');
  const isNamed = coded('INVALID', join(path, 'age.json'), 'line 2');
  assert.throws(() => loadTree(path), isNamed);
  assert.throws(() => saveTree(path, 1), isNamed);
  assert.throws(() => openTree(path).at('born').load(), coded('INVALID', 'born.txt, line 1'));
  assert.equal(openTree(path).at('ok').load(), 1);
  fs.rmSync(join(path, 'age.json'));
  assert.throws(() => loadTree(path), coded('INVALID', 'age.json is missing'));
});

test('a listing cannot lead outside, repeat a file, or have a newer version', () => {
  const path = saved({ a: 1, b: 2 });
  const file = join(path, 'perdure.json');
  const text = fs.readFileSync(file, 'utf8');
  for (const [from, to, code] of [
    ['"a.json"', '"../a.json"', 'INVALID'],
    ['"a.json"', '"b.json"', 'INVALID'],
    ['"key":"a"', '"key":"b"', 'INVALID'],
    ['"object"', '"array","length":1e12', 'INVALID'],
    ['"tree":1', '"tree":2', 'NEWER_FORMAT'],
  ]) {
    fs.writeFileSync(file, text.replace(from, to));
    assert.throws(() => loadTree(path), coded(code, path));
  }
});

test('a mistake in a listing is not blamed on the file that it names', () => {
  const file = join(saved({ born: new Date(0) }), 'perdure.json');
  fs.writeFileSync(file, fs.readFileSync(file, 'utf8').replace('"Date"', '"date"'));
  assert.throws(() => loadTree(join(file, '..')), coded('INVALID', "in its listing, not 'date'"));
});

test('a part opens only its own files, and a view only listings and small JSON files', () => {
  const path = saved({ siblings: [{ name: 'Bo' }, new Point()], long }, { types: [point] });
  const opened = [];
  const disk = diskWith({
    open: (real, ...args) => (opened.push(basename(args[0])), real(...args)),
  });
  const tree = openTreeOn(disk, path);
  assert.deepEqual(tree.at('siblings', 0).load(), { name: 'Bo' });
  assert.equal(
    tree.view(),
    `Object(2)
├─ siblings: Array(2)
│  ├─ 0: Object(1)
│  │  └─ name: string
│  └─ 1: Point as Object(1)
│     └─ x: number
└─ long: Array(20)`,
  );
  assert.deepEqual(
    opened.filter((name) => name !== 'perdure.json'),
    ['name.txt', 'x.json', 'long.json'],
  );
  assert.equal(tree.at('long').at(7).load(), 7);
  assert.throws(() => tree.load(), coded('UNKNOWN_TYPE', 'Point'));
  assert.throws(() => tree.at('siblings', 2).load(), coded('NOT_FOUND', 'siblings[2]'));
  assert.throws(() => tree.at('long', 20).load(), coded('NOT_FOUND', 'long[20]'));
  assert.equal(
    openTree(saved({ '\x1b[2J\u202e': 1 })).view(),
    "Object(1)\n└─ '\\x1B[2J\\u{202e}': number",
  );
});

test('a view tells the kinds of primitives apart, also after an edit by hand', () => {
  const value = {
    n: NaN,
    yes: true,
    big: 1n,
    none: null,
    gap: undefined,
    cr: '\r',
    set: new Set([1]),
  };
  const more = { long, huge: '\r'.repeat(40_000), many: Array(20_000).fill(1) };
  const path = saved({ ...value, ...more });
  const kinds = () =>
    openTree(path)
      .view()
      .match(/(?<=: ).*/g)
      .join(' ');
  const rest = 'json Array(20000)';
  assert.equal(kinds(), `number boolean bigint null undefined string Set(1) Array(20) ${rest}`);
  const edits = {
    n: 'false',
    yes: '1234',
    big: '{"a":1}',
    none: '3 6',
    set: '[1,2,2]',
    long: '[]',
  };
  for (const [name, text] of Object.entries(edits))
    fs.writeFileSync(join(path, `${name}.json`), text);
  fs.rmSync(join(path, 'gap.json'));
  assert.equal(kinds(), `boolean number Object(1) json json string Set(2) Array(0) ${rest}`);
  assert.equal(openTree(saved(false)).view(), 'boolean');
});

test('keys gives what at takes, for a folder and within a file', () => {
  const map = new Map([
    [1n, 'a'],
    ['1', 'b'],
    [[1, 2], 'c'],
    [undefined, 'd'],
  ]);
  const leaves = ['text', 1, null, new Date(0), new Set([1]), Buffer.from('ab'), Int8Array.of(1)];
  const store = openStore(newPath());
  const file = store.attach({ map: new Map([[2, [, 'x']]]), bytes: Buffer.from('ab') });
  const value = { z: [0, , 2], map, long, point: new Point(), file, leaves };
  const path = saved(value, { types: [point] });
  store.close();
  const opened = [];
  const open = (real, ...args) => (opened.push(basename(args[0])), real(...args));
  const tree = openTreeOn(diskWith({ open }), path);
  const keys = (...way) => tree.at(...way).keys();
  assert.deepEqual(
    [keys(), keys('z'), keys('point'), keys('leaves', 0)],
    [Object.keys(value), [0, 2], ['x'], []],
  );
  assert.deepEqual([...new Set(opened)], ['perdure.json']);
  assert.deepEqual([keys('map'), keys('long')], [[...map.keys()], long]);
  assert.deepEqual(
    keys('map').map((key) => tree.at('map', key).load()),
    [...map.values()],
  );
  assert.deepEqual(
    [keys('file'), keys('file', 'map'), keys('file', 'map', 2), keys('file', 'bytes')],
    [['map', 'bytes'], [2], [1], []],
  );
  assert.deepEqual(
    keys('leaves').flatMap((index) => keys('leaves', index)),
    [],
  );
  for (const way of [['nothing'], ['file', 'map', 3], ['leaves', 0, 'a']])
    assert.throws(() => keys(...way), coded('NOT_FOUND'));
  assert.throws(() => tree.at('long', 1).view(), coded('NOT_FOUND', 'is one file'));
  assert.deepEqual([openTree(saved(long)).keys(), openTree(saved('a')).keys()], [long, []]);
});

test('a type may name the format of its file', () => {
  const types = [
    { ...ledger, format: 'csv' },
    { ...point, format: '.yaml' },
  ];
  const path = saved({ books: new Ledger([{ sum: 5 }]), at: new Point() }, { types });
  assert.equal(fs.readFileSync(join(path, 'at.yaml'), 'utf8'), 'x: 1\n');
  fs.appendFileSync(join(path, 'books.csv'), '6\n');
  const { books, at } = loadTree(path, { types: [ledger, point] });
  assert.deepEqual([books.rows, at], [[{ sum: 5 }, { sum: 6 }], new Point()]);
  assert.deepEqual(throughMemory(books, { types: [ledger] }).rows, books.rows);
  const odd = { types: [{ ...point, format: 'cvs' }] };
  assert.throws(() => saved(new Point(), odd), coded('INVALID', "no format 'cvs'"));
});

test('saves collections and live values', () => {
  const store = openStore(newPath());
  const dict = store.dict('d').set('a', { b: [1] });
  assertSame(loadTree(saved([dict, dict.get('a')])), [new Map([['a', { b: [1] }]]), { b: [1] }]);
  store.close();
});

test('an attachment is copied in, and loads as its value', () => {
  const [path, exported] = [newPath(), newPath()];
  const store = openStore(path);
  const rows = store.attach([{ a: 1 }], { name: 'rows.csv' });
  const dict = store.dict('d').set('run', { rows, rest: store.attach(new Set([1])) });
  const run = { rows: [{ a: 1 }], rest: new Set([1]) };
  const tree = saved([dict, dict.get('run'), rows, dict.get('run').rows]);
  assert.throws(() => writeFile(`${path}.msgpack`, dict), coded('UNSUPPORTED', 'attachment'));
  store.close();
  ok('export', path, exported, '--tree');
  fs.rmSync(path, { recursive: true });
  assert.deepEqual(loadTree(tree), [new Map([['run', run]]), run, run.rows, run.rows]);
  assert.deepEqual(loadTree(exported), { d: new Map([['run', run]]) });
  assert.equal(fs.readFileSync(join(exported, 'd/run/rows.csv'), 'utf8'), 'a\n1\n');
});

test('an attachment that holds others becomes a folder with their files', () => {
  const store = openStore(newPath(), { types: [point] });
  const outer = store.attach({ at: new Point(), rows: store.attach([1], { name: 'r.json' }) });
  const list = store.list('l');
  list.push(outer, store.attach('after', { name: 'a.txt' }));
  const path = saved({ outer, list });
  store.close();
  fs.rmSync(store.location, { recursive: true });
  const value = { at: new Point(), rows: [1] };
  assert.deepEqual(loadTree(path, { types: [point] }), { outer: value, list: [value, 'after'] });
  assert.ok(allIn(path).includes('outer/rows.json'));
});

test('it also loads from the folder that the first release makes of it', () => {
  const store = openStore(newPath(), { types: [point] });
  const rows = store.attach([1], { name: 'r.json' });
  const middle = store.attach([rows, new Point()]);
  const text = store.attach('text', { name: 'a.txt' });
  const outer = store.attach({ middle, text, rows });
  const bytes = [outer, middle, rows, text].map(({ path }) => fs.readFileSync(path));
  store.close();
  // Each file of the reference as it is, in its order.
  const path = saved({ outer: bytes });
  const edit = (file, change) => fs.writeFileSync(file, change(fs.readFileSync(file, 'utf8')));
  const marked = '"folder","types":[{"name":"$OuterAttachment"}]';
  edit(join(path, 'perdure.json'), (text) => text.replace('"folder"', marked));
  const listing = join(path, 'outer/perdure.json');
  edit(listing, (text) => text.replaceAll('"Buffer"', '"format"'));
  const tree = openTree(path, { types: [point] });
  const value = { middle: [[1], new Point()], text: 'text', rows: [1] };
  assert.deepEqual(tree.load(), { outer: value });
  assert.deepEqual(tree.at('outer').keys(), Object.keys(value));
  assert.equal(tree.at('outer', 'text').load(), 'text');
  edit(listing, (text) => text.replace(/,\n.*3\.bin.*/, ''));
  assert.throws(() => tree.load(), coded('INVALID', 'outer', 'a.txt'));
});

test('replaces nothing that is not a tree, and keeps strays, modes and links', () => {
  const path = saved({ a: { b: 1 }, gone: 1 });
  const [parent, notes] = [join(path, '..'), join(path, 'a/notes.txt')];
  assert.throws(() => saveTree(parent, 1), coded('EXISTS', 'not a tree'));
  assert.throws(() => saveTree(join(path, 'gone.json'), 1), coded('EXISTS', 'not a tree'));
  assert.throws(() => saveTree(join(path, 'a'), 1), coded('EXISTS', 'only a part'));
  assert.throws(() => saveTree(path, { f() {} }), coded('UNSUPPORTED', 'value.f'));
  assert.throws(() => saveTree(path, 1, { type: [] }), coded('INVALID', 'no option'));
  assert.throws(() => loadTree(parent), coded('INVALID', 'not a tree'));
  assert.throws(() => loadTree(join(parent, 'b')), coded('NOT_FOUND'));
  fs.writeFileSync(notes, 'mine');
  assert.throws(() => saveTree(path, 1), coded('EXISTS', notes));
  fs.renameSync(notes, `${notes}~`);
  fs.mkdirSync(join(path, '.git'));
  fs.writeFileSync(join(path, '.git/HEAD'), 'ref');
  fs.chmodSync(path, 0o700);
  fs.chmodSync(join(path, 'a/b.json'), 0o600);
  const name = canCheck('symlinks') ? 'link' : 'a.tree';
  if (name === 'link') fs.symlinkSync('a.tree', join(parent, 'link'));
  saveTree(join(parent, name), { a: { b: 2 } }, { locking: 'lockfile' });
  assert.deepEqual(loadTree(path), { a: { b: 2 } });
  const kept = ['.git', '.git/HEAD', 'a', 'a/b.json', 'a/notes.txt~', 'a/perdure.json'];
  assert.deepEqual(allIn(path), [...kept, 'perdure.json']);
  assert.deepEqual(fs.readdirSync(parent).sort(), [...new Set(['a.tree', name])]);
  if (!canCheck('modes')) return;
  const modes = [path, join(path, 'a/b.json')].map((each) => fs.statSync(each).mode & 0o777);
  assert.deepEqual(modes, [0o700, 0o600]);
});

test('the command exports a store without its classes, and views the tree', () => {
  const fill = (store) => {
    store.dict('points').set(7, new Point());
    store.list('log').push('a');
    store.set('seen').add(1);
  };
  const [store, path] = [storeOf(fill, { types: [point] }), newPath()];
  assert.equal(json('export', store, path, '--tree').entries, 3);
  const expected = { points: new Map([[7, new Point()]]), log: ['a'], seen: new Set([1]) };
  assert.deepEqual(loadTree(path, { types: [point] }), expected);
  assert.equal(ok('tree', 'view', path, 'points', 7), 'Point as Object(1)\n└─ x: number\n');
  assert.equal(json('tree', 'view', path, '--depth', 1).lines.length, 4);
  fails(2, ['export', store, '--tree'], 'Give a new path');
  fails(2, ['tree', 'view', store], 'not a tree');
});

test('an edit that does not parse is never saved over, and its cure needs no option', () => {
  const value = { text: 'a', day: new Date(0), count: 1, grid: new Float32Array(2) };
  for (const [file, content, cure] of [
    ['text.txt', Buffer.from('cff0e8e2', 'hex'), 'Save it as UTF-8'],
    ['day.txt', 'tomorrow', 'not a date such as'],
    ['count.json', '12345678901234567890', 'Put it in quotes'],
    ['grid.npy', 'notes', 'numpy.save'],
  ]) {
    const path = saved(value);
    fs.writeFileSync(join(path, file), content);
    assert.throws(() => loadTree(path), coded('INVALID', file, cure));
    assert.throws(() => saveTree(path, value), coded('INVALID', file, cure));
    assert.deepEqual(fs.readFileSync(join(path, file)), Buffer.from(content));
  }
});

test('a hidden file stops its folder from being dropped, unless it is litter', () => {
  const path = saved({ a: { b: 1 } });
  for (const name of ['.DS_Store', '.notes']) fs.writeFileSync(join(path, 'a', name), 'mine');
  assert.throws(() => saveTree(path, {}), coded('EXISTS', '.notes', 'Move it away'));
  fs.rmSync(join(path, 'a/.notes'));
  saveTree(path, {});
  assert.deepEqual(fs.readdirSync(path), ['perdure.json']);
});

test("editors' locks and temporary files never stop a save, and their copies are kept", () => {
  const path = saved({ name: 'Ada', a: { name: 'Bo' } });
  const litter = [
    '#name.txt#',
    '.name.txt.kate-swp',
    '.goutputstream-AB12CD',
    'name.txt___jb_tmp___',
  ];
  const copies = ['name.txt.bak', 'name.txt.save', 'perdure.json.orig'];
  fs.mkdirSync(join(path, '.vscode'));
  for (const folder of ['', 'a', '.vscode']) {
    if (canCheck('symlinks')) fs.symlinkSync('ada@host.123:456', join(path, folder, '.#name.txt'));
    for (const name of [...litter, ...copies]) fs.writeFileSync(join(path, folder, name), name);
  }
  if (canCheck('fifos')) assert.equal(spawnSync('mkfifo', [join(path, '.vscode/pipe')]).status, 0);
  const value = { name: 'Grace', a: { name: 'Cy' } };
  saveTree(path, value);
  assert.deepEqual(loadTree(path), value);
  for (const name of [...litter, ...copies])
    assert.equal(fs.readFileSync(join(path, 'a', name), 'utf8'), name);
  assert.throws(() => saveTree(path, {}), coded('EXISTS', join('a', 'name.txt.bak')));
  const needsName = { ...value, 'NAME.txt.bak': {} };
  assert.throws(() => saveTree(path, needsName), coded('EXISTS', 'name.txt.bak', 'needs'));
  for (const name of copies) fs.rmSync(join(path, 'a', name));
  saveTree(path, { other: 1 });
  // The key is no longer in the tree, and the copies left under it must still not block a save.
  saveTree(path, { other: 2 });
  if (!canCheck('symlinks')) return;
  fs.symlinkSync('/', join(path, '.venv'));
  assert.throws(() => saveTree(path, {}), coded('EXISTS', '.venv is a link'));
});

test('a file that only ends like a temporary one stops its folder from being dropped', () => {
  const path = saved({ a: { name: 'Bo' } });
  const [file, folder] = [join(path, 'a/report.final.tmp'), join(path, 'a/name.txt.tmp')];
  fs.writeFileSync(file, 'work');
  assert.throws(() => saveTree(path, {}), coded('EXISTS', file));
  fs.mkdirSync(folder);
  fs.renameSync(file, join(folder, 'notes'));
  assert.throws(() => saveTree(path, {}), coded('EXISTS', folder));
});

test('a swap file may vanish during a save, and a folder that was only looked at is empty', () => {
  const path = newPath();
  fs.mkdirSync(path);
  for (const name of ['.DS_Store', '.a.txt.swp']) fs.writeFileSync(join(path, name), '');
  assert.throws(() => saveTree(path, {}), coded('EXISTS', 'not a tree'));
  fs.rmSync(join(path, '.a.txt.swp'));
  saveTree(path, { a: 'x' });
  const listKinds = (real, folder) => [...real(folder), { name: '.a.txt.swp', kind: 'file' }];
  saveTreeOn(diskWith({ listKinds }), path, { a: 'y' });
  assert.deepEqual([loadTree(path), allIn(path)], [{ a: 'y' }, ['a.txt', 'perdure.json']]);
  if (!canCheck('symlinks')) return;
  fs.renameSync(join(path, 'a.txt'), join(path, '.real'));
  fs.symlinkSync('.real', join(path, 'a.txt'));
  assert.throws(() => saveTree(path, {}), coded('EXISTS', 'a.txt is a link'));
});

test('a newer tree is refused untouched, and mistakes in a tree are named', () => {
  const path = saved({ p: new Point() }, { types: [point] });
  assert.throws(() => loadTree(path), coded('UNKNOWN_TYPE', join(path, 'p')));
  assert.throws(() => openTree(path).view({ dept: 1 }), coded('INVALID', 'depth'));
  assert.throws(() => saveTree(path, 1, null), coded('INVALID', 'options'));
  fs.writeFileSync(join(path, 'perdure.json'), '{"tree":2}');
  for (const use of [loadTree, saveTree])
    assert.throws(() => use(path), coded('NEWER_FORMAT', path));
  assert.deepEqual(fs.readdirSync(path).sort(), ['p', 'perdure.json']);
});

test.run();
