import assert from 'node:assert/strict';
import fs from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { toPlain } from 'perdure';
import { registerFormat } from 'perdure/formats';
import { openShelf } from 'perdure/shelf';
import { test } from 'uvu';
import { Shelf } from '../../../dist/files/shelf/shelf.js';
import { openDescriptors } from '../../support/descriptors.js';
import { coded, diskWith, newPath, turn, until } from '../../support/index.js';
import { canCheck, needs } from '../../support/needs.js';
import { allIn, byHand, namesOf, textAt } from './support.js';

test('reading creates nothing, and a write that is refused makes no entry', () => {
  const root = newPath();
  const entry = openShelf(root).entry('train', 1);
  assert.deepEqual([entry.exists, entry.name, entry.path], [false, '1', join(root, 'train/1')]);
  assert.deepEqual([toPlain(entry.meta), entry.files(), [...entry]], [{}, [], []]);
  assert.deepEqual([entry.remove('x'), entry.delete()], [false, false]);
  assert.throws(() => entry.get('x.txt'), coded('NOT_FOUND', 'x.txt'));
  assert.equal(fs.existsSync(root), false);
  assert.throws(() => entry.put('x.txt', 'x', { meta: { n: NaN } }), coded('UNSUPPORTED'));
  assert.throws(() => (entry.meta.n = new Map()), coded('UNSUPPORTED'));
  assert.deepEqual(allIn(root), []);
});

test('data and metadata become ordinary files, and nothing else is left', () => {
  const root = newPath();
  const entry = openShelf(root).entry('train', 'batch-1');
  entry.put('x.npy', new Float32Array([1, 2, 3]), { meta: { rows: 3, tags: [] } });
  entry.put('y.csv', [{ a: 1, b: 'x' }], { meta: { rows: 4 } });
  entry.meta.tags.push('clean');
  const files = ['', '/metadata.json', '/x.npy', '/y.csv'].map((end) => `train/batch-1${end}`);
  assert.deepEqual(allIn(root), ['train', ...files]);
  assert.deepEqual(JSON.parse(textAt(root, files[1])), { rows: 4, tags: ['clean'] });
  assert.deepEqual(entry.files(), ['x.npy', 'y.csv']);
  assert.deepEqual(entry.get('x.npy').data, new Float32Array([1, 2, 3]));
  const { modified, size, format, shape } = entry.stat('x.npy');
  assert.ok(Math.abs(modified - fs.statSync(join(root, files[2])).mtimeMs) <= 1);
  assert.deepEqual([size, format, shape], [fs.statSync(join(root, files[2])).size, 'npy', [3]]);
  assert.deepEqual([entry.stat('y.csv').columns, entry.stat('y.csv').rows], [['a', 'b'], 1]);
  assert.deepEqual([entry.remove('x.npy'), entry.files()], [true, ['y.csv']]);
  assert.deepEqual([entry.delete(), allIn(root)], [true, ['train']]);
});

test('any name stays inside its folder, is kept apart from twin names, and reads back', () => {
  const top = newPath();
  const shelf = openShelf(join(top, 'shelf'));
  const names = ['a/b', '..', '.', '../out', 'CON', 'A', 'a', '.git', 'x~', '__proto__', 'é'];
  names.push('e\u0301');
  if (canCheck('longPaths')) names.push('x'.repeat(250));
  for (const name of names) {
    shelf.entry('folders', name).meta.name = name;
    shelf.entry('files').put(name, Buffer.from(name));
  }
  assert.deepEqual(fs.readdirSync(top), ['shelf']);
  const children = [...shelf.entry('folders')];
  assert.deepEqual(children.map((entry) => entry.meta.name).sort(), names.toSorted());
  assert.deepEqual(shelf.entry('files').files().sort(), names.toSorted());
  for (const name of names) assert.equal(String(shelf.entry('files').get(name)), name);
  assert.deepEqual(shelf.check(), []);
  assert.throws(() => shelf.entry('x'.repeat(256)), coded('LIMIT'));
  for (const name of ['', undefined, {}, 'Metadata.JSON', 'perdure.shelf.json'])
    assert.throws(() => shelf.put(name, Buffer.alloc(1)), coded('INVALID'));
});

test('twin names are kept apart in a folder whose listing is cached', () => {
  const crowd = Array.from({ length: 1100 }, (_, i) => [`E${i}/`, '']);
  const shelf = openShelf(byHand(Object.fromEntries(crowd)));
  const paths = ['new', 'NEW', 'e7'].map((name) => shelf.entry(name).assign({}).path);
  assert.deepEqual(
    paths.map((path) => path.includes('%~')),
    [false, true, true],
  );
});

test('a file and an entry never take each other’s place', () => {
  const shelf = openShelf(byHand({ 'child/x.txt': 'x', file: 'mine' }));
  assert.throws(() => shelf.put('child', Buffer.alloc(1)), coded('EXISTS', 'delete()'));
  assert.throws(() => shelf.remove('child'), coded('EXISTS'));
  assert.throws(() => shelf.entry('file').put('x.txt', 'x'), coded('EXISTS', 'a file'));
  assert.equal(shelf.entry('file', 'below').delete(), false);
  assert.deepEqual(allIn(shelf.path), ['child', 'child/x.txt', 'file']);
  assert.throws(() => openShelf(join(shelf.path, 'file')), coded('INVALID', 'is a file'));
});

test('children come in name order, and stray files are ignored and left alone', () => {
  const strays = { '.DS_Store': '', '@eaDir/x': '', 'x.yml~': '', '._metadata.json': '\0' };
  const shelf = openShelf(byHand({ 'run-10/': '', 'run-2/': '', 'b/': '', 'a/': '', ...strays }));
  shelf.put('x.txt', 'x', { meta: { n: 1 } });
  assert.deepEqual([namesOf(shelf), shelf.files()], [['a', 'b', 'run-2', 'run-10'], ['x.txt']]);
  for (const name of Object.keys(strays)) assert.ok(fs.existsSync(join(shelf.path, name)));
});

for (const [file, text] of Object.entries({
  'metadata.json': '{\n  // mine\n  "owner": "ada"\n}\n',
  'metadata.yaml': '# mine\nowner: ada\n',
  'metadata.toml': '# mine\nowner = "ada"\n',
  'metadata.ini': '# mine\nowner = ada\n',
})) {
  test(`${file} made by hand is live, and keeps its comment`, async () => {
    const entry = openShelf(byHand({ [`e/${file}`]: text })).entry('e');
    const { meta } = entry;
    assert.equal(meta.owner, 'ada');
    byHand({ [file]: text.replace('ada', 'bob') }, entry.path);
    await turn();
    assert.equal(meta.owner, 'bob');
    meta.state = 'done';
    entry.put('x.txt', 'x', { meta: { note: 'new' } });
    assert.deepEqual(toPlain(meta), { owner: 'bob', state: 'done', note: 'new' });
    assert.match(textAt(entry.path, file), /mine[^]*bob[^]*done[^]*new/);
    assert.deepEqual(allIn(entry.path), [file, 'x.txt']);
  });
}

test('broken metadata is an error with its line, and is never overwritten', () => {
  const text = '{\n  "a": 1,\n  oops\n}';
  const shelf = openShelf(byHand({ 'e/metadata.json': text, 'e/x.txt': 'old' }));
  const entry = shelf.entry('e');
  for (const use of [
    () => entry.meta.a,
    () => (entry.meta.a = 2),
    () => (entry.meta = {}),
    () => entry.put('x.txt', 'new', { meta: { a: 2 } }),
    () => shelf.find({ a: 1 }),
  ])
    assert.throws(use, coded('INVALID', join('e', 'metadata.json, line 3')));
  assert.deepEqual([textAt(entry.path, 'metadata.json'), entry.get('x.txt')], [text, 'old']);
  assert.deepEqual(allIn(entry.path), ['metadata.json', 'x.txt']);
});

test('an edit by hand in the middle of a write is kept', () => {
  for (const write of [(e) => (e.meta.b = 2), (e) => e.put('x.txt', '', { meta: { b: 2 } })]) {
    const root = byHand({ 'metadata.json': {} });
    let edit = () => byHand({ 'metadata.json': { a: 1 } }, root);
    const disk = diskWith({
      setMode: (call, ...args) => (edit(), (edit = () => {}), call(...args)),
    });
    write(new Shelf(disk, root));
    assert.deepEqual(JSON.parse(textAt(root, 'metadata.json')), { a: 1, b: 2 });
  }
});

test('metadata is inherited, and a change goes into the entry’s own file', () => {
  const shelf = openShelf(byHand({ 'metadata.json': { owner: 'ada', site: { town: 'Bonn' } } }));
  const entry = shelf.entry('a', 'b');
  entry.meta.site.depth = 3;
  shelf.meta.owner = 'bob';
  assert.deepEqual(toPlain(entry.meta), { owner: 'bob', site: { town: 'Bonn', depth: 3 } });
  assert.deepEqual(JSON.parse(textAt(entry.path, 'metadata.json')), { site: { depth: 3 } });
  assert.throws(() => delete entry.meta.owner, coded('INVALID', 'inherits'));
  entry.meta = { owner: 'cy' };
  assert.deepEqual(toPlain(entry.meta), { owner: 'cy', site: { town: 'Bonn' } });
  delete entry.meta.owner;
  assert.equal(entry.meta.owner, 'bob');
});

needs(
  test,
  'symlinks',
  'modes',
)('replacing keeps modes and follows links, and deleting does not', () => {
  const elsewhere = byHand({ 'x.txt': 'old', 'm.json': {} });
  const entry = openShelf(byHand({ 'e/': '' })).entry('e');
  for (const [name, target] of Object.entries({ 'x.txt': 'x.txt', 'metadata.json': 'm.json' })) {
    fs.chmodSync(join(elsewhere, target), 0o600);
    fs.symlinkSync(join(elsewhere, target), join(entry.path, name));
  }
  fs.symlinkSync(elsewhere, join(entry.path, 'linked'));
  entry.put('x.txt', 'new', { meta: { n: 1 } });
  assert.equal(entry.entry('linked').delete(), true);
  entry.delete();
  assert.deepEqual(allIn(elsewhere), ['m.json', 'x.txt']);
  assert.deepEqual(
    [textAt(elsewhere, 'x.txt'), JSON.parse(textAt(elsewhere, 'm.json'))],
    ['new', { n: 1 }],
  );
  for (const name of allIn(elsewhere))
    assert.equal(fs.statSync(join(elsewhere, name)).mode & 0o777, 0o600);
});

test('streams go in and out, and one that fails changes nothing', async () => {
  const entry = openShelf(newPath()).entry('e');
  const parts = [Buffer.alloc(1 << 20, 1), Buffer.alloc(1 << 20, 2), Buffer.from('end')];
  await entry.putStream('big', Readable.from(parts), { meta: { n: 1 } });
  const stream = entry.stream('big');
  assert.equal(openDescriptors(entry.path), 1);
  async function* failing() {
    yield 'start';
    throw new Error('cut off');
  }
  await assert.rejects(entry.putStream('big', failing(), { meta: { n: 2 } }), /cut off/);
  await assert.rejects(entry.putStream('big', [{}]), coded('INVALID', 'bytes or text'));
  assert.deepEqual([entry.meta.n, allIn(entry.path)], [1, ['big', 'metadata.json']]);
  entry.put('big', Buffer.from('replaced'));
  assert.ok((await buffer(stream)).equals(Buffer.concat(parts)));
  await until(() => openDescriptors(entry.path) === 0);
});

test('streams into one new entry all arrive', async () => {
  const entry = openShelf(newPath()).entry('a', 'b');
  const put = (name) =>
    entry.putStream(`${name}.txt`, Readable.from([name]), { meta: { [name]: 1 } });
  await Promise.all(['x', 'y'].map(put));
  assert.deepEqual([entry.get('x.txt'), entry.get('y.txt')], ['x', 'y']);
  assert.deepEqual(toPlain(entry.meta), { x: 1, y: 1 });
});

test('add copies a file or a whole folder, and replaces nothing', () => {
  const source = byHand({ 'raw/a.txt': 'a', 'raw/deep/b.txt': 'b', 'c.txt': 'c' });
  const shelf = openShelf(join(source, 'shelf'));
  const entry = shelf.entry('e');
  entry.add(join(source, 'raw'), { meta: { n: 1 } }).add(join(source, 'c.txt'), { name: 'd.txt' });
  assert.deepEqual([entry.entry('raw', 'deep').get('b.txt'), entry.get('d.txt')], ['b', 'c']);
  const before = allIn(source);
  assert.throws(() => entry.add(join(source, 'raw/a.txt'), { name: 'd.txt' }), coded('EXISTS'));
  assert.throws(() => entry.add(join(source, 'raw'), { meta: { n: 2 } }), coded('EXISTS'));
  assert.throws(() => entry.add(source), coded('INVALID', 'hold itself'));
  assert.throws(() => entry.add(join(source, 'none')), coded('NOT_FOUND'));
  assert.deepEqual([allIn(source), entry.meta.n], [before, 1]);
});

test('what a killed writer staged is removed after a day', () => {
  const [old, recent] = ['0', '1'].map((digit) => `perdure-${digit.repeat(16)}.tmp`);
  const root = byHand({ [`${old}/x`]: '', [recent]: '' });
  fs.utimesSync(join(root, old), 1000, 1000);
  openShelf(root).put('x.txt', '');
  assert.deepEqual(allIn(root), [recent, 'x.txt']);
});

needs(test, 'symlinks')('a write does not follow a link that was deleted while it waited', () => {
  const root = byHand({ 'target/x.txt': '' });
  const link = join(root, 'link');
  fs.symlinkSync(join(root, 'target'), link);
  const tryLock = (call, fd) => {
    if (fs.lstatSync(link, { throwIfNoEntry: false })?.isSymbolicLink()) fs.unlinkSync(link);
    return call(fd);
  };
  new Shelf(diskWith({ tryLock }), root).entry('link').assign({ n: 1 });
  assert.deepEqual(allIn(root), ['link', 'link/metadata.json', 'target', 'target/x.txt']);
});

test('reading metadata opens no data file', () => {
  const root = newPath();
  openShelf(root)
    .entry('a')
    .put('x.csv', [{ n: 1 }], { meta: { rows: 1 } });
  const opened = new Set();
  const noted = (call, ...args) => (opened.add(args[0]), call(...args));
  const shelf = new Shelf(diskWith({ open: noted, readText: noted }), root);
  const entry = shelf.entry('a');
  entry.meta.rows += 1;
  assert.deepEqual(
    [shelf.find({ rows: 2 }).length, shelf.table().length, shelf.check()],
    [1, 1, []],
  );
  assert.match(shelf.view(), /x\.csv/);
  assert.ok(opened.has(join(root, 'a/metadata.json')));
  assert.ok(!opened.has(join(root, 'a/x.csv')));
  entry.get('x.csv');
  assert.ok(opened.has(join(root, 'a/x.csv')));
});

test('refuses options that are misspelt or internal', () => {
  const shelf = openShelf(newPath());
  const name = 'x.msgpack';
  const entry = shelf.entry('a').put(name, [{ n: 1 }]);
  for (const options of [{ types: [] }, { metadata: {} }]) {
    const refused = coded('INVALID', ...Object.keys(options));
    assert.throws(() => entry.put(name, 2, options), refused);
    assert.throws(() => entry.get(name, options), refused);
    assert.throws(() => entry.stat(name, options), refused);
    assert.throws(() => shelf.table(name, options), refused);
  }
  assert.deepEqual(entry.get(name), [{ n: 1 }]);
});

test('text that a stream cuts inside a character stays whole', async () => {
  const entry = await openShelf(newPath()).entry('a').putStream('a.txt', 'a😀😀'.split(''));
  assert.equal(entry.get('a.txt'), 'a😀😀');
});

test('a file is read in the format that it was put in, however its name is escaped', () => {
  registerFormat({ extensions: ['two.parts'], encode: String, decode: String });
  const shelf = openShelf(newPath());
  for (const name of ['A.two.parts', 'a.two.parts', '.json'])
    assert.equal(shelf.put(name, 'x').get(name), 'x');
});

test('stat tells the type of JSON, and errors name the entry and a cure that exists', () => {
  const root = byHand({
    'a/metadata.json': '{"seed": 12345678901234567890}',
    'a/x.json': '\ufeff [1]',
  });
  const entry = openShelf(root).entry('a');
  assert.equal(entry.stat('x.json').type, 'array');
  const strict = openShelf(root, { bigNumbers: 'refuse' }).entry('a');
  assert.throws(() => strict.meta.seed, coded('INVALID', entry.path, 'Put it in quotes'));
  assert.throws(() => entry.put('y.json', 1n), coded('UNSUPPORTED', join(entry.path, 'y.json')));
  assert.throws(() => entry.assign(new Map()), coded('INVALID', entry.path, 'plain object'));
});

test.run();
