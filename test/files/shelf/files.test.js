import assert from 'node:assert/strict';
import fs from 'node:fs';
import { join } from 'node:path';
import { toPlain } from 'perdure';
import { openShelf } from 'perdure/shelf';
import { test } from 'uvu';
import { coded, newPath, turn } from '../../support/index.js';
import { canCheck, needs } from '../../support/needs.js';
import { allIn, byHand, namesOf, problemsOf, textAt } from './support.js';

test('a file’s own metadata is live, stays through a put, and goes with the file', async () => {
  const shelf = openShelf(newPath());
  const entry = shelf.entry('e').put('x.txt', 'a', { meta: { n: 1 }, fileMeta: { unit: 'volt' } });
  const own = entry.fileMeta('x.txt');
  own.tags = [];
  own.tags.push('raw');
  entry.put('x.txt', 'b');
  await entry.putStream('x.txt', ['c'], { fileMeta: { gain: 2 } });
  assert.deepEqual(toPlain(own), { unit: 'volt', tags: ['raw'], gain: 2 });
  assert.deepEqual(JSON.parse(textAt(entry.path, '.x.txt.meta.json')), toPlain(own));
  assert.deepEqual(shelf.table(), [{ path: entry.path, files: [join(entry.path, 'x.txt')], n: 1 }]);
  assert.deepEqual([namesOf(shelf.search('volt')), shelf.check()], [['e'], []]);
  assert.match(entry.view(), /x\.txt {2}1 B {2}unit: 'volt'/);
  assert.deepEqual([entry.remove('x.txt'), allIn(entry.path)], [true, ['metadata.json']]);
  assert.deepEqual(toPlain(own), {});
  assert.throws(() => (own.unit = 'A'), coded('NOT_FOUND', 'x.txt'));
  assert.throws(() => entry.fileMeta('x.txt'), coded('NOT_FOUND', 'x.txt'));
  entry.delete();
  assert.throws(() => (own.unit = 'A'), coded('NOT_FOUND', 'x.txt'));
  assert.deepEqual(allIn(shelf.path), []);
});

test('a new file does not take on the metadata of one that was removed by hand', async () => {
  const shelf = openShelf(
    byHand({ '.a.txt.meta.json': { old: 1 }, '.b.txt.meta.json': { old: 1 } }),
  );
  assert.match(
    problemsOf(shelf)[0],
    /^\.[ab]\.txt\.meta\.json: the file that it describes is gone/,
  );
  shelf.put('a.txt', '').put('b.txt', '', { fileMeta: { fresh: 1 } });
  assert.deepEqual(
    ['a.txt', 'b.txt'].map((name) => toPlain(shelf.fileMeta(name))),
    [{}, { fresh: 1 }],
  );
  byHand({ '.b.txt.meta.json': '{' }, shelf.path);
  await turn();
  assert.match(problemsOf(shelf).join(), /^\.b\.txt\.meta\.json: line 1/);
  assert.throws(() => shelf.put('b.txt', 'new', { fileMeta: {} }), coded('INVALID', 'line 1'));
  assert.deepEqual(
    [shelf.get('b.txt'), allIn(shelf.path)],
    ['', ['.b.txt.meta.json', 'a.txt', 'b.txt']],
  );
});

test('metadata that a file cannot have is refused, and nothing is written', () => {
  const shelf = openShelf(newPath());
  const long = `${'x'.repeat(246)}.txt`;
  assert.throws(() => shelf.put(long, '', { fileMeta: {} }), coded('LIMIT', 'Shorten'));
  assert.throws(() => shelf.put('a.txt', '', { fileMeta: 1 }), coded('INVALID', 'fileMeta'));
  assert.throws(() => shelf.add(byHand({}), { fileMeta: {} }), coded('INVALID', 'a folder'));
  assert.deepEqual(allIn(shelf.path), []);
  if (!canCheck('longPaths')) return;
  assert.deepEqual(toPlain(shelf.put(long, '').fileMeta(long)), {});
  assert.equal(shelf.remove(long), true);
});

test('a listed data folder is written and read by its path', () => {
  const shelf = openShelf(newPath(), { dataFolders: ['DataRaw'] });
  const entry = shelf.entry('e');
  entry.put('DataRaw/volts.csv', [{ volts: 1 }]);
  assert.deepEqual(namesOf(openShelf(shelf.path).find()), ['e']);
  entry.put('DataRaw/day/amps.csv', [{ amps: 2 }], { meta: { n: 1 }, fileMeta: { unit: 'A' } });
  entry.put('a/b.txt', '').put('DataRaw/../x.txt', '');
  assert.deepEqual(allIn(entry.path), [
    'DataRaw',
    'DataRaw%2F..%2Fx.txt',
    'DataRaw/day',
    'DataRaw/day/.amps.csv.meta.json',
    'DataRaw/day/amps.csv',
    'DataRaw/volts.csv',
    'a%2Fb.txt',
    'metadata.json',
  ]);
  assert.deepEqual(entry.files().slice(2), ['DataRaw/volts.csv', 'DataRaw/day/amps.csv']);
  assert.equal(shelf.table()[0].files.length, 4);
  assert.equal(entry.entry('DataRaw', 'day').fileMeta('amps.csv').unit, 'A');
  assert.deepEqual(shelf.table('DataRaw/volts.csv'), [{ path: entry.path, n: 1, volts: 1 }]);
  assert.deepEqual([namesOf(shelf.search('amps')), shelf.check()], [['e'], []]);
  assert.throws(() => entry.put('DataRaw/volts.csv/x.txt', ''), coded('EXISTS', 'a file'));
  assert.equal(entry.remove('DataRaw/volts.csv'), true);
  assert.throws(() => entry.get('DataRaw/volts.csv'), coded('NOT_FOUND'));
  shelf.entry('f').put('DataRaw/x.txt', '', { meta: { n: 2 } });
  assert.deepEqual(allIn(join(shelf.path, 'f')), ['DataRaw', 'DataRaw/x.txt', 'metadata.json']);
});

test('subfolders that no layout lists are read, and a slash in a write is still part of the name', () => {
  const root = byHand({
    'a/raw/v.csv': 'volts\n1\n',
    'a/notes/n.txt': '',
    'a/Docs/d.csv': 'secret\n1\n',
  });
  if (canCheck('symlinks')) fs.symlinkSync('..', join(root, 'a/raw/up'));
  const shelf = openShelf(root, { levels: ['run'], freeFolders: ['Docs'] });
  const entry = shelf.entry('a');
  assert.equal(Object.hasOwn(JSON.parse(textAt(root, 'perdure.shelf.json')), 'dataFolders'), false);
  assert.deepEqual([entry.files(), entry.get('raw/v.csv')], [[], [{ volts: 1 }]]);
  assert.deepEqual([namesOf(shelf.search('volts')), shelf.search('secret')], [['a'], []]);
  assert.equal(entry.remove('raw/v.csv'), false);
  entry.put('raw/w.txt', 'old');
  const listed = openShelf(root, { dataFolders: ['raw'] });
  listed.entry('a').put('raw/w.txt', 'new');
  assert.equal(textAt(root, 'a/raw%2Fw.txt'), 'new');
  assert.deepEqual(problemsOf(listed), ['a/notes: the folder is none of raw, Docs']);
  assert.throws(() => openShelf(root, { dataFolders: ['a/b'] }), coded('INVALID', 'slashes'));
});

test('tables gives every table, and the entries under metadata', () => {
  const root = byHand({
    'a/metadata.json': { n: 1 },
    'a/r.csv': 'loss\n1\n2\n',
    'a/raw/v.tsv': 'v\n5\n',
    'b/r.csv': 'loss\n3\n',
    'b/notes.txt': '',
  });
  const shelf = openShelf(root, { levels: ['run'] });
  assert.deepEqual(shelf.tables(), {
    metadata: shelf.table(),
    'r.csv': shelf.table('r.csv'),
    'raw/v.tsv': shelf.table('raw/v.tsv'),
  });
  assert.deepEqual(
    Object.values(shelf.tables()).map((rows) => rows.length),
    [2, 3, 1],
  );
  const some = shelf.tables({ where: { run: 'b' }, text: true });
  assert.deepEqual([Object.keys(some), some['r.csv'][0].loss], [['metadata', 'r.csv'], '3']);
});

test('without a path, the shelf is that of PERDURE_SHELF', () => {
  delete process.env.PERDURE_SHELF;
  assert.throws(() => openShelf(), coded('INVALID', 'PERDURE_SHELF'));
  process.env.PERDURE_SHELF = newPath();
  assert.equal(openShelf().path, process.env.PERDURE_SHELF);
  delete process.env.PERDURE_SHELF;
});

needs(test, 'longPaths')('the length limit applies to each part of a path', () => {
  const shelf = openShelf(newPath(), { dataFolders: ['Raw'] });
  const name = `Raw/${'d'.repeat(150)}/${'f'.repeat(150)}.csv`;
  const entry = shelf.entry('e').put(name, [{ a: 1 }]);
  assert.deepEqual([entry.files(), entry.get(name)], [[name], [{ a: 1 }]]);
  assert.deepEqual(shelf.tables()[name], [{ path: entry.path, a: 1 }]);
  assert.throws(() => entry.put(`Other${name}`, [{ a: 1 }]), coded('LIMIT', 'Shorten'));
  assert.equal(entry.remove(name), true);
});

test.run();
