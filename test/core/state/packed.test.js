// An object's fields are read from its packed bytes, until something needs it decoded.
import assert from 'node:assert/strict';
import { PersistentDict, PersistentList, toPlain } from 'perdure';
import { test } from 'uvu';
import { apart, assertSame, coded, newPath, turn } from '../../support/index.js';

const NUMBERS = [
  0,
  -0,
  127,
  128,
  -32,
  -33,
  256,
  65_536,
  2 ** 32 - 1,
  2 ** 32,
  -(2 ** 31),
  0.1,
  NaN,
];
const TEXTS = [
  '',
  'a',
  'é',
  '😀',
  '\ufeffa',
  '\ud800',
  ...[12, 13, 31, 32, 255, 256].map((n) => 'x'.repeat(n)),
];
const VALUES = [...NUMBERS, ...TEXTS, null, true, false, undefined, 5n, [1], { a: 1 }];

/** Objects with the same keys. The first ones are stored before those keys have a shape. */
const records = (count) => Array.from({ length: count }, (_, n) => ({ n, m: -n }));

test('each kind of field reads right, after each kind of field, in short and long records', () => {
  for (const padding of [{}, { ...Array(20).fill(1) }]) {
    const rows = VALUES.flatMap((a) => VALUES.map((b) => ({ a, b, ...padding })));
    const list = new PersistentList(newPath(), { initial: rows });
    rows.forEach(({ a, b }, i) =>
      assertSame([list[i].b, list[i].b, list[i].a, list[i].c], [b, b, a, undefined]),
    );
  }
});

test('such a record is one live value before and after it is decoded', () => {
  const list = new PersistentList(newPath(), { initial: records(6) });
  const [, , a, b, c, d] = list;
  assert.deepEqual([a.n, b.n, c.n, d.n], [2, 3, 4, 5]);
  a.n = 'changed';
  const { generation } = list.store;
  list[3] = b;
  assert.deepEqual(
    [list.store.generation, list.indexOf(c), list.pop() === d],
    [generation, 4, true],
  );
  assert.deepEqual([a.n, list[2] === a, list[3] === b, d.m], ['changed', true, true, -5]);
});

test("it shows another process's change, and goes stale as any other", async () => {
  const path = newPath();
  const initial = records(6).entries();
  const [mine, theirs] = [new PersistentDict(path, { initial }), new PersistentDict(apart(path))];
  const [changed, removed, slept] = [3, 4, 5].map((key) => mine.get(key));
  assert.deepEqual([changed.n, removed.n, slept.n], [3, 4, 5]);
  theirs.get(3).n = 'theirs';
  theirs.delete(4);
  await turn();
  assert.deepEqual([changed.n, removed.n], ['theirs', 4]);
  assert.throws(() => (removed.n = 0), coded('STALE'));
  for (let i = 0; i < 4; i++) await theirs.store.compact((theirs.get(5).n = i));
  assert.deepEqual([slept.n, mine.get(5) === slept], [3, true]);
});

test('one that a rollback took away, with its shape, can still be read', () => {
  const list = new PersistentList(newPath());
  let held;
  const fail = () => {
    held = list[list.push(...records(4)) - 1];
    throw new Error('no');
  };
  assert.throws(() => list.transaction(fail), /no/);
  assert.deepEqual({ ...held }, { n: 3, m: -3 });
});

test('a record reads the same in any order of its parts, also after an edit of one of them', async () => {
  const recordOf = (n) => ({
    first: { n, inner: { tags: ['a', { deep: n }, [n]], when: new Date(n) } },
    many: Object.fromEntries(Array.from({ length: 70 }, (_, i) => [`k${i}`, { i }])),
    own: { [`only ${n}`]: { n }, map: new Map([[n, { n }]]) },
    last: { text: 'é'.repeat(200), bytes: Buffer.of(n) },
  });
  const path = newPath();
  const initial = [0, 1, 2, 3].map((n) => [n, recordOf(n)]);
  new PersistentDict(path, { initial }).close();
  const dict = new PersistentDict(path);
  const [record, expected] = [dict.get(3), recordOf(3)];
  for (const each of [record, expected]) {
    assert.equal(each.last.text.length + each.many.k69.i + each.own['only 3'].n, 272);
    each.first.inner.tags[1].deep = 'edited';
    delete each.last.bytes;
  }
  await dict.store.compact();
  assertSame(toPlain(new PersistentDict(apart(path)).get(3)), expected);
  assertSame(toPlain(record), expected);
});

test('the live size follows edits of packed records, to within a tenth of the snapshot', async () => {
  const recordOf = (n) => ({ n, part: { name: `record ${n}`, list: [{ n }, { n }] }, rest: { n } });
  const initial = Array.from({ length: 500 }, (_, n) => [n, recordOf(n)]);
  const dict = new PersistentDict(newPath(), { initial });
  const edits = [
    (record) => (record.part.extra = 'x'.repeat(40)),
    (record) => record.part.list.pop(),
    (record) => (record.rest = { list: Array(30).fill(1000) }),
    (record) => (record.part = null),
  ];
  for (const edit of edits) {
    dict.transaction(() => dict.forEach(edit));
    const { liveBytes } = dict.store.stats();
    await dict.store.compact();
    const ratio = liveBytes / dict.store.stats().snapshotBytes;
    assert.ok(ratio > 0.9 && ratio < 1.1, `${edit}: ${ratio}`);
  }
});

test('objects that serve as dictionaries leave shapes for the records that follow them', () => {
  const recordOf = (n) => ({ identifier: n, description: 'a', isCompleted: false });
  const bytesOfRecords = (dictionaries) => {
    const dict = new PersistentDict(newPath());
    dict.transaction(() => {
      for (let n = 0; n < 2 * dictionaries; n++) dict.set(`d${n}`, { [`word ${n >> 1}`]: 1 });
    });
    const before = dict.store.stats().liveBytes;
    dict.transaction(() => {
      for (let n = 0; n < 2000; n++) dict.set(n, recordOf(n));
    });
    return dict.store.stats().liveBytes - before;
  };
  const alone = bytesOfRecords(0);
  assert.ok(alone < 2000 * Object.keys(recordOf(0)).join('').length, 'their keys are not stored');
  assert.ok(bytesOfRecords(5000) < 1.2 * alone);
});

test('a repeated record gets a shape even if dictionaries are stored in between', () => {
  const dict = new PersistentDict(newPath());
  const key = 'long'.repeat(50);
  let bytesOfLast;
  dict.transaction(() => {
    // A list of keys gets a shape when it is seen twice. These objects use up the shapes given that way.
    for (let n = 0; n < 600; n++) dict.set(`early ${n}`, { [`early ${n >> 1}`]: 1 });
    for (let round = 0, n = 0; round < 30; round++) {
      for (const end = n + 300; n < end; n++) dict.set(n, { [`word ${n}`]: 1 });
      const before = dict.store.stats().liveBytes;
      dict.set(`record ${round}`, { [key]: round });
      bytesOfLast = dict.store.stats().liveBytes - before;
    }
  });
  assert.ok(bytesOfLast < key.length, `${bytesOfLast} bytes`);
});

test.run();
