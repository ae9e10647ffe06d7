// The rules of "copied in, live out", except those that need a second process or involve a warning.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { openStore, PersistentDict } from 'perdure';
import { test } from 'uvu';
import { handleOf } from '../../../dist/core/live/handle.js';
import { apart, assertSame, coded, newPath, turn } from '../../support/index.js';
import { assertHolds, newDict, newList } from './collections.js';

const numbered = (...numbers) => numbers.map((n) => ({ n }));

test('a value is live however it was reached', () => {
  const d = newDict({ k: { list: numbered(0), map: new Map([['m', { n: 0 }]]) } });
  const { list, map } = d.get('k');
  list.find(() => true).n++;
  for (const each of list) each.n++;
  list.forEach((each) => each.n++);
  list.slice()[0].n++;
  Object.getOwnPropertyDescriptor(list, 0).value.n++;
  Object.values(list)[0].n++;
  map.forEach((each) => each.n++);
  for (const [, each] of map) each.n++;
  d.forEach((each) => each.map.get('m').n++);
  assertHolds(d, { k: { list: numbered(6), map: new Map([['m', { n: 3 }]]) } });
});

test('the cost of a change follows its size, not that of the entry', () => {
  const d = newDict({ k: { items: new Array(20_000).fill('item') } });
  const before = d.store.stats().journalBytes;
  d.get('k').items.push('one more');
  assert.ok(d.store.stats().journalBytes - before < 80);
});

test('a call is one generation, and one that changes nothing is none', () => {
  const store = openStore(newPath());
  const [l, d, s] = [store.list('l'), store.dict('d'), store.set('s')];
  const o = store.object('o', { n: 1, date: new Date(1), empty: [] });
  const count = (call) => -store.generation + (call(), store.generation);
  const changes = [
    () => l.push(3, 1, 2),
    () => l.sort(),
    () => l.splice(0, 2, 5, 6, 7),
    () => l.fill(4),
    () => d.set(1, {}),
    () => s.add(1),
  ];
  for (const call of changes) assert.equal(count(call), 1, String(call));
  for (const call of [
    () => o.empty.shift(),
    () => o.empty.pop(),
    () => l.push(),
    () => l.sort(),
    () => l.reverse(),
    () => l.fill(4),
    () => l.splice(1, 0),
    () => (l[0] = 4),
    () => (l.length = 4),
    () => (o.n = 1),
    () => delete o.none,
    () => o.date.setTime(1),
    () => d.set(1, d.get(1)),
    () => d.delete(2),
    () => s.add(1),
    () => store.transaction(() => {}),
  ]) {
    assert.equal(count(call), 0, String(call));
  }
  assert.deepEqual([count(() => d.clear()), count(() => d.clear())], [1, 0]);
});

for (const [name, [move, expected]] of Object.entries({
  reverse: [(l) => l.reverse(), [3, 9, 1]],
  sort: [(l) => l.sort((a, b) => (a.n % 3) - (b.n % 3)), [3, 1, 9]],
  shift: [(l) => l.shift(), [9, 3]],
  unshift: [(l) => l.unshift({ n: 0 }), [0, 1, 9, 3]],
  splice: [(l) => l.splice(0, 1, { n: 7 }, { n: 8 }), [7, 8, 9, 3]],
  'a swap': [(l) => ([l[0], l[1]] = [l[1], l[0]]), [9, 1, 3]],
})) {
  test(`a held value stays with its element through ${name}`, () => {
    const [top, d] = [newList(...numbered(1, 2, 3)), newDict({ k: numbered(1, 2, 3) })];
    for (const l of [top, d.get('k')]) {
      const held = l[1];
      move(l);
      held.n = 9;
      assert.equal(l[expected.indexOf(9)], held);
    }
    assertHolds(top, numbered(...expected));
    assertHolds(d, { k: numbered(...expected) });
  });
}

test('a held value survives a filter, a spread, a rollback and a compaction', async () => {
  const d = newDict({ k: { items: numbered(1, 2) } });
  const held = d.get('k').items[1];
  d.get('k').items = d.get('k').items.filter(({ n }) => n > 1);
  d.set('k', { ...d.get('k') });
  assert.throws(() => d.transaction(() => (d.clear(), assert.fail('no'))), { message: 'no' });
  await d.store.compact();
  held.n = 9;
  assert.equal(d.get('k').items[0], held);
  assertHolds(d, { k: { items: numbered(9) } });
});

test('a second place gets a copy', () => {
  const l = newList({ tags: [] });
  l.push({ ...l[0] });
  l[1].tags.push(1);
  l.push(l[0]);
  l[0].tags.push(0);
  assertHolds(l, [{ tags: [0] }, { tags: [1] }, { tags: [] }]);
});

test('a value follows its copy when its first place goes in the same run', () => {
  const [queue, done] = [newList({ tags: [] }), newList()];
  const job = queue[0];
  const { tags } = job;
  done.push(job);
  const other = done[0];
  queue.shift();
  job.ok = true;
  tags.push(1);
  other.tags.push(2);
  assert.equal(done[0], other);
  assertHolds(done, [{ tags: [1, 2], ok: true }]);
  done.push(done.shift());
  job.ok = false;
  assertHolds(done, [{ tags: [1, 2], ok: false }]);
});

test('a value does not follow its copy after the run, or if either side has changed', async () => {
  for (const between of [turn, (job) => void job.n++, (_, copy) => void copy.n++]) {
    const [queue, done] = [newList({ n: 0 }), newList()];
    const job = queue[0];
    done.push(job);
    const pending = between(job, done[0]);
    if (pending) await pending;
    queue.shift();
    job.ok = true;
    assert.equal(done[0].ok, undefined);
  }
});

test('a removed value changes in memory only, and is live again once stored', () => {
  const d = newDict({ k: { n: 1, tags: [] } });
  const old = d.get('k');
  d.delete('k');
  old.n = 9;
  old.tags.push({ deep: [] });
  assert.equal(old.n, 9);
  assertHolds(d, {});
  const { deep } = old.tags[0];
  d.set('new', old);
  deep.push(1);
  assertHolds(d, { new: { n: 9, tags: [{ deep: [1] }] } });
});

test('a rollback in either store takes a move back', () => {
  for (const side of [0, 1]) {
    const lists = [newList({ n: 1 }), newList()];
    const job = lists[0][0];
    const move = () => (lists[1].push(lists[0].shift()), assert.fail('no'));
    assert.throws(() => lists[side].transaction(move), { message: 'no' });
    job.n = 2;
    assertHolds(lists[0], side === 0 ? numbered(2) : []);
    assertHolds(lists[1], side === 0 ? numbered(1) : []);
  }
});

test('a copy in another store works after the first is closed', () => {
  const [first, second] = [newDict({ k: { tags: [1] } }), newDict()];
  second.set('k', first.get('k')).set('all', first);
  first.close();
  second.get('k').tags.push(2);
  assertHolds(second, { k: { tags: [1, 2] }, all: new Map([['k', { tags: [1] }]]) });
});

test('a value or a collection stored in itself is a cycle', () => {
  const d = newDict({ k: { inner: {} } });
  assert.throws(() => d.set('self', d), coded('UNSUPPORTED', 'default.self', 'contains itself'));
  assert.throws(
    () => (d.get('k').inner.up = [d.get('k')]),
    coded('UNSUPPORTED', 'contains itself'),
  );
  assertHolds(d, { k: { inner: {} } });
});

test('an element is found by the object that it was copied from', () => {
  const originals = [{ n: 1 }, Object.freeze({ n: 1 }), new Date(1), Buffer.from('a')];
  const d = newDict({ k: { items: originals }, elsewhere: {} });
  for (const l of [newList(...originals), d.get('k').items]) {
    l.reverse();
    assert.deepEqual(
      originals.map((x) => l.indexOf(x)),
      [3, 2, 1, 0],
    );
    assert.deepEqual(
      [l.includes(originals[0]), l.includes({ n: 1 }), l.indexOf(l[0])],
      [true, false, 0],
    );
    l.push(originals[0], d.get('elsewhere'));
    assert.deepEqual(
      [l.lastIndexOf(originals[0]), l.indexOf(l[4]), l.indexOf(d.get('elsewhere'))],
      [4, 4, 5],
    );
  }
  d.get('k').items = d.get('k').items.slice(1);
  assert.equal(d.get('k').items.indexOf(originals[1]), 1);
  assert.deepEqual(Reflect.ownKeys(originals[0]), ['n']);
});

test('binary values are real, and are copies', () => {
  const d = new PersistentDict(newPath(), { initial: [['k', Buffer.from('abc')]] });
  const bytes = d.get('k');
  assert.equal(createHash('md5').update(bytes).digest('hex').slice(0, 8), '90015098');
  bytes[0] = 0x78;
  assert.equal(String(d.get('k')), 'abc');
  d.set('k', bytes);
  assertHolds(d, { k: Buffer.from('xbc') });
});

test('what a live value cannot save is refused', () => {
  const d = newDict({ k: { list: [1], n: 1 } });
  const o = d.get('k');
  for (const target of [o, o.list, newList(1)]) {
    for (const act of [
      () => Object.freeze(target),
      () => Object.setPrototypeOf(target, null),
      () => (target.__proto__ = {}),
      () => Object.defineProperty(target, 0, { get: () => 1 }),
      () => Object.defineProperty(target, 5, { value: 1 }),
      () => Object.defineProperty(target, 0, { value: 1, enumerable: false }),
      () => Object.defineProperty(target, Symbol(), { configurable: false }),
    ]) {
      assert.throws(act, coded('UNSUPPORTED', 'default'), String(act));
    }
  }
  for (const name of ['extra', '-1', '1.5', '01', 'push']) {
    assert.throws(() => (o.list[name] = 1), coded('UNSUPPORTED', 'default.k.list', name));
  }
  Object.defineProperty(o, 'n', { value: 2 });
  Object.defineProperty(o.list, 1, {
    value: 2,
    writable: true,
    enumerable: true,
    configurable: true,
  });
  Object.defineProperty(o.list, 0, { enumerable: true });
  Object.create(o).n = 7;
  Object.create(o.list)[0] = 7;
  assertHolds(d, { k: { list: [1, 2], n: 2 } });
});

test("a live value works inside another library's proxy", () => {
  const d = newDict({ k: { list: [], n: 0 } });
  new Proxy(d.get('k'), {}).n = 1;
  new Proxy(d.get('k').list, {}).push(1);
  new Proxy(d.get('k').list, {})[1] = 2;
  new Proxy(d, {}).set('j', 1);
  assertHolds(d, { k: { list: [1, 2], n: 1 }, j: 1 });
  assert.throws(() => d.get.call(new Map(), 1), TypeError);
});

test('a nested Map, Set or Date refuses a property that it would lose', () => {
  for (const live of newList(new Map(), new Set(), new Date())) {
    assert.throws(
      () => (live.extra = 1),
      live instanceof Date ? TypeError : coded('UNSUPPORTED', "'extra'"),
    );
  }
});

test('a sort whose comparison changes the length is refused whole', () => {
  const list = newList(2, 1);
  assert.throws(() => list.sort(() => -list.push(0)), coded('UNSUPPORTED', 'while it was sorted'));
  assertHolds(list, [2, 1]);
});

test('a date that has moved to a place that was already read shows every later change', async () => {
  const path = newPath();
  const dict = new PersistentDict(path, { initial: [['first', new Date(1)]] });
  const moved = dict.get('first');
  const resident = dict.getOrInsert('second', moved);
  dict.delete('first');
  const times = () => [moved, resident].map((date) => structuredClone(date).getTime());
  resident.setTime(2);
  assert.deepEqual(times(), [2, 2]);
  new PersistentDict(apart(path)).get('second').setTime(3);
  dict.store.refresh();
  assert.deepEqual(times(), [3, 3]);
});

test('update refuses a result beside an edit, whatever else its function edits', () => {
  const users = new PersistentDict(newPath(), { initial: [['ada', { visits: 0 }]] });
  const totals = users.store.object('totals', { visits: 0 });
  const others = [
    () => ++totals.visits,
    () => users.getOrInsert('bob', { visits: 0 }).visits++,
    () => users.update('count', (count = 0) => count + 1),
  ];
  for (const other of others) {
    const edit = (user) => (user.visits++, other());
    assert.throws(() => users.update('ada', edit), coded('INVALID', 'braces'));
    assertSame([users, totals], [new Map([['ada', { visits: 0 }]]), { visits: 0 }]);
  }
  users.get('ada').visits++;
  assert.equal(
    users.update('ada', ({ visits }) => (totals.visits++, visits)),
    1,
  );
});

test('a dict whose keys come and go keeps no room for those that are gone', () => {
  const path = newPath();
  const [mine, theirs] = [1, 2].map(
    () => new PersistentDict(apart(path), { durability: 'relaxed' }),
  );
  const nested = mine.getOrInsert('nested', new Map());
  for (let key = 0; key < 2000; key++) {
    for (const map of [mine, nested]) map.set(key, key).delete(key - 1);
  }
  theirs.store.refresh();
  for (const map of [mine, nested, theirs, theirs.get('nested')]) {
    assert.ok(handleOf(map).node.cells.length < 40);
  }
});

test.run();
