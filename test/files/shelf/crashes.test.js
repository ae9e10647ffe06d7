import assert from 'node:assert/strict';
import { toPlain } from 'perdure';
import { test } from 'uvu';
import { replaceFile } from '../../../dist/storage/disk/replace.js';
import { Shelf } from '../../../dist/files/shelf/shelf.js';
import { atEveryCall } from '../../simulation/every-call.js';
import { skippingStagedSync } from '../../simulation/replacing.js';
import { skipping, syncCalls } from '../../simulation/skipping.js';

const open = (disk, options) => new Shelf(disk, '/shelf', options);

function contentOf(entry) {
  const files = entry.files().map((name) => [name, entry.get(name)]);
  const children = [...entry].map((child) => [child.name, contentOf(child)]);
  return { ...toPlain(entry.meta), ...Object.fromEntries([...files, ...children]) };
}

const OLD = { n: 1, 'x.txt': 'old' };
const withEntry = (change, after) => ({
  prepare(disk) {
    open(disk)
      .entry('e')
      .put('x.txt', 'old', { meta: { n: 1 } });
    replaceFile(disk, '/from/deep/y.txt', Buffer.from('y'));
  },
  change: (disk) => change(open(disk).entry('e')),
  read: (disk) => contentOf(open(disk)),
  before: { e: OLD },
  after: after ? { e: after } : {},
});

/** For an entry whose data folder has a file with metadata of its own. */
const withDataFolder = (change, after) => ({
  prepare: (disk) =>
    open(disk, { dataFolders: ['raw'] })
      .entry('e')
      .put('raw/x.txt', 'old', { fileMeta: { unit: 'V' } }),
  change: (disk) => change(open(disk).entry('e')),
  read(disk) {
    const shelf = open(disk);
    const [entry] = shelf;
    const files = entry
      .files()
      .map((name) => `${name} ${entry.get(name)} ${entry.fileMeta(name).unit}`);
    const orphans = shelf.check().filter(({ problem }) => problem.includes('gone'));
    return [entry.meta.n ?? 0, ...files, ...orphans];
  },
  before: [0, 'raw/x.txt old V'],
  after,
});

const CHANGES = {
  'a put with metadata': withEntry((e) => e.put('x.txt', 'new', { meta: { n: 2 } }), {
    n: 2,
    'x.txt': 'new',
  }),
  'a put alone': withEntry((e) => e.put('x.txt', 'new'), { n: 1, 'x.txt': 'new' }),
  'an assignment': withEntry((e) => (e.meta.n = 2), { n: 2, 'x.txt': 'old' }),
  'an added folder': withEntry((e) => e.add('/from', { meta: { n: 2 } }), {
    ...OLD,
    n: 2,
    from: { n: 2, deep: { n: 2, 'y.txt': 'y' } },
  }),
  'a removal': withEntry((e) => e.remove('x.txt'), { n: 1 }),
  'a deletion': withEntry((e) => e.delete()),
  'a put into a new shelf': {
    prepare() {},
    change: (disk) =>
      open(disk)
        .entry('a', 'b')
        .put('x.txt', 'old', { meta: { n: 1 } }),
    read: (disk) => contentOf(open(disk)),
    before: {},
    after: { a: { b: OLD } },
  },
  'a create, seen by find,': {
    prepare: (disk) => new Shelf(disk, '/shelf', { levels: ['a', { name: 'b', auto: 'counter' }] }),
    change: (disk) => open(disk).create({ a: 'a', n: 1 }),
    read: (disk) => [open(disk).find({ n: 1 }).length, open(disk).check()],
    before: [0, []],
    after: [1, []],
  },
  'a put with metadata, seen by a table,': {
    ...withEntry((e) => e.put('y.txt', 'new', { meta: { n: 2 } })),
    read: (disk) =>
      open(disk)
        .table()
        .map(({ n, files }) => [n, files.length]),
    before: [[1, 1]],
    after: [[2, 2]],
  },
  'a put into a new data folder, with both kinds of metadata,': withDataFolder(
    (e) => e.put('raw/a/y.txt', 'new', { meta: { n: 2 }, fileMeta: { unit: 'A' } }),
    [2, 'raw/x.txt old V', 'raw/a/y.txt new A'],
  ),
  'a put with the file’s own metadata': withDataFolder(
    (e) => e.put('raw/x.txt', 'new', { fileMeta: { unit: 'A' } }),
    [0, 'raw/x.txt new A'],
  ),
  'a removal with the file’s own metadata': withDataFolder((e) => e.remove('raw/x.txt'), [0]),
};

for (const [name, change] of Object.entries(CHANGES))
  test(`${name} leaves the old content or the new, whatever fails at any call`, () =>
    void atEveryCall(change));

test('each sync is needed', () => {
  const wraps = [
    ...[...syncCalls('shelf', 'formats')].map(([name, call]) => [name, skipping(call)]),
    ['staged-file finish', skippingStagedSync({ insidePublish: false })],
  ];
  assert.equal(wraps.length, 6);
  for (const [name, wrap] of wraps) {
    const simulate = () => Object.values(CHANGES).forEach((each) => atEveryCall(each, wrap, []));
    assert.throws(simulate, /a power cut/, name);
  }
});

test.run();
