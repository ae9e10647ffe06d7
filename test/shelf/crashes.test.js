import assert from 'node:assert/strict';
import { toPlain } from 'perdure';
import { test } from 'uvu';
import { replaceFile } from '../../dist/disk/replace.js';
import { Shelf } from '../../dist/shelf/shelf.js';
import { atEveryCall } from '../simulation/every-call.js';
import { skipping, syncCalls } from '../simulation/skipping.js';

const open = (disk) => new Shelf(disk, '/shelf');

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
};

for (const [name, change] of Object.entries(CHANGES))
  test(`${name} leaves the old content or the new, whatever fails at any call`, () =>
    void atEveryCall(change));

test('each sync is needed', () => {
  const calls = syncCalls('shelf', 'formats');
  assert.equal(calls.size, 8);
  for (const [name, call] of calls) {
    const simulate = () =>
      Object.values(CHANGES).forEach((each) => atEveryCall(each, skipping(call), []));
    assert.throws(simulate, /a power cut/, name);
  }
});

test.run();
