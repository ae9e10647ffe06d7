// What held values do when another process changes the store.
import assert from 'node:assert/strict';
import { inspect } from 'node:util';
import { openStore, PersistentDict, PersistentList, toPlain } from 'perdure';
import { test } from 'uvu';
import { apart, assertSame, coded, diskWith, newPath, turn } from '../../support/index.js';

function pair(Class, initial) {
  const path = newPath();
  const open = () => new Class(apart(path), { initial, durability: 'relaxed' });
  return [open(), open()];
}

const numbered = (count) => Array.from({ length: count }, (_, n) => ({ n }));

/** Makes a change, and compacts until its journal is deleted, so that other processes must reload. */
async function unseen(store, change) {
  for (let i = 0; i < 4; i++) {
    await store.compact(store.list('noise').push(i));
    if (i === 0) change();
  }
}

test('a run that only reads sees one generation, and the next turn sees all', async () => {
  const [mine, theirs] = pair(PersistentDict, [['k', { n: 1 }]]);
  const held = mine.get('k');
  theirs.get('k').n = 2;
  assert.equal(held.n, 1);
  await turn();
  assert.equal(held.n, 2);
  theirs.get('k').n = 3;
  mine.store.refresh();
  assert.equal(held.n, 3);
});

// The clock is stopped, so the twice-a-second check that the store is still at its path never runs.
test('reading takes no lock, and one system call in a run', async () => {
  const calls = [];
  const names = ['open', 'read', 'stat', 'statOpen', 'list', 'tryLock'];
  const counted = names.map((name) => [name, (real, ...args) => (calls.push(name), real(...args))]);
  const disk = diskWith({ ...Object.fromEntries(counted), now: () => 0 });
  const list = new PersistentList(apart(newPath(), disk), { initial: numbered(50) });
  await turn();
  calls.length = 0;
  assert.equal(list.filter(({ n }) => n % 2).length, 25);
  assert.deepEqual(calls, ['read']);
});

test('a write catches up first, so each call is atomic', () => {
  const [mine, theirs] = pair(PersistentDict, [['n', 0]]);
  for (const dict of [mine, theirs, mine, theirs]) dict.update('n', (n) => n + 1);
  theirs.set('k', ['theirs']);
  assertSame([mine.getOrInsert('k', []), mine.get('n')], [['theirs'], 4]);
});

const moves = {
  reverse: (list) => list.reverse(),
  sort: (list) => list.sort((a, b) => b.n - a.n),
  shift: (list) => list.shift(),
  unshift: (list) => list.unshift({ n: -1 }),
  splice: (list) => list.splice(0, 1, { n: -1 }, { n: -2 }),
};

for (const [name, move] of Object.entries(moves)) {
  test(`a held element follows another's ${name}, at the top and nested`, () => {
    const lists = pair(PersistentList, numbered(4));
    const nested = pair(PersistentDict, [['k', numbered(4)]]).map((dict) => dict.get('k'));
    for (const [mine, theirs] of [lists, nested]) {
      const held = mine[1];
      move(theirs);
      held.marked = true;
      theirs.push({ n: 9 });
      assert.deepEqual(toPlain(theirs.filter(({ marked }) => marked)), [{ n: 1, marked: true }]);
    }
  });
}

test('a write to what another removed or replaced is stale, and lands nowhere', () => {
  const changes = [
    (dict) => dict.delete('k'),
    (dict) => dict.clear(),
    (dict) => dict.set('k', { items: numbered(2) }),
    (dict) => (dict.get('k').items = numbered(2)),
    (dict) => dict.get('k').items.shift(),
    (dict) => (dict.get('k').items[0] = { n: 0 }),
  ];
  for (const change of changes) {
    const [mine, theirs] = pair(PersistentDict, [['k', { items: numbered(2) }]]);
    const held = mine.get('k').items[0];
    change(theirs);
    const { generation } = theirs.store;
    assert.throws(() => (held.n = 9), coded('STALE', 'another process'));
    assert.deepEqual([held.n, mine.store.generation], [0, generation]);
    assertSame(mine, theirs);
  }
});

test('a write by position is stale if the elements moved since this run read them', async () => {
  const writes = [
    (l) => (l[1] = 'x'),
    (l) => l.splice(1, 1),
    (l) => (l.length = 1),
    (l) => delete l[1],
  ];
  for (const write of writes) {
    const [mine, theirs] = pair(PersistentList, ['a', 'b', 'c', 'd']);
    assert.equal(mine.indexOf('b'), 1);
    theirs.shift();
    assert.throws(() => write(mine), coded('STALE', 'transaction'));
    assert.deepEqual([...mine], ['b', 'c', 'd']);
    theirs.unshift('z');
    mine.transaction(() => write(mine));
    await turn();
    theirs.unshift('y');
    write(mine);
  }
});

const ways = {
  indexOf: (list) => list.indexOf('b'),
  iteration: (list) => [...list].indexOf('b'),
  'JSON.stringify': (list) => JSON.parse(JSON.stringify(list)).indexOf('b'),
  toPlain: (list) => toPlain(list).indexOf('b'),
  'toPlain of an object around it': (list) => toPlain({ list }).list.indexOf('b'),
  inspect: (list) => inspect(list).match(/'\w'/g).indexOf("'b'"),
  'a copy in another store': (list) =>
    new PersistentDict(newPath()).getOrInsert(0, list).indexOf('b'),
};

for (const [way, indexIn] of Object.entries(ways)) {
  test(`a position that was found by ${way} is guarded`, async () => {
    const letters = ['a', 'b', 'c'];
    const nested = pair(PersistentDict, [['k', letters]]).map((dict) => dict.get('k'));
    for (const [mine, theirs] of [pair(PersistentList, letters), nested]) {
      await turn();
      const index = indexIn(mine);
      theirs.shift();
      assert.throws(() => mine.splice(index, 1), coded('STALE', 'by position'));
      mine.splice(indexIn(mine), 1);
      assert.deepEqual([...mine], ['c']);
    }
  });
}

test('a position that was found in a copy of what holds the list is guarded', async () => {
  for (const copyIn of [(dict) => toPlain(dict).get('k'), (dict) => toPlain(dict.get('k'))]) {
    const [mine, theirs] = pair(PersistentDict, [['k', { list: ['a', 'b', 'c'] }]]);
    await turn();
    const index = copyIn(mine).list.indexOf('b');
    theirs.get('k').list.shift();
    assert.throws(() => mine.get('k').list.splice(index, 1), coded('STALE', 'by position'));
  }
});

for (const [name, move] of Object.entries(moves)) {
  test(`another's ${name} trips the position guard`, () => {
    const nested = pair(PersistentDict, [['k', numbered(4)]]).map((dict) => dict.get('k'));
    for (const [mine, theirs] of [pair(PersistentList, numbered(4)), nested]) {
      const index = mine.findIndex(({ n }) => n === 1);
      move(theirs);
      assert.throws(() => mine.splice(index, 1), coded('STALE', 'by position'));
    }
  });
}

test('neither a write elsewhere nor a copy makes an earlier position safe', () => {
  const [mine, theirs] = pair(PersistentList, ['a', 'b', 'c']);
  const index = mine.indexOf('c');
  theirs[2] = 'theirs';
  mine[0] = 'mine';
  mine.store.dict('copies').set(0, mine);
  assert.throws(() => (mine[index] = 'mine'), coded('STALE', 'by position'));
});

test('a change inside an element does not make a write by position stale', () => {
  const [mine, theirs] = pair(PersistentList, numbered(2));
  assert.equal(mine.length, 2);
  theirs[0].n = 5;
  mine[1] = 'x';
  assertSame(mine, [{ n: 5 }, 'x']);
});

test('after a reload from a snapshot, a process keeps what it reached by keys, and loses what was replaced', async () => {
  const entry = () => ({ inner: { n: 0 }, same: numbered(2), moved: numbered(2), at: new Date(0) });
  const initial = ['kept', 'replaced', 'deleted'].map((key) => [key, entry()]);
  const [mine, theirs] = pair(PersistentDict, initial);
  const [kept, replaced, deleted] = mine.values();
  const [{ inner, at }, same, moved] = [kept, kept.same[1], kept.moved[1]];
  await unseen(theirs.store, () => {
    theirs.get('kept').inner.n = 1;
    theirs.get('kept').at.setTime(7);
    theirs.get('kept').moved.unshift({ n: 1 });
    theirs.set('replaced', entry()).delete('deleted');
  });

  inner.n++;
  same.n = 'mine';
  assert.deepEqual([mine.get('kept') === kept, at.getTime()], [true, 7]);
  for (const gone of [replaced, deleted, moved]) assert.throws(() => (gone.n = 9), coded('STALE'));
  assert.equal(replaced.inner.n, 0);
  await turn();
  assertSame(theirs, mine);
  assert.deepEqual([theirs.get('kept').inner.n, theirs.get('kept').same[1].n], [2, 'mine']);
});

test('after a reload, a process reads the attachment that has replaced the one it knew', async () => {
  const [mine, theirs] = pair(PersistentDict, [['k', {}]]);
  const record = mine.get('k');
  record.file = mine.store.attach('old');
  assert.equal(record.file.load(), 'old');
  await unseen(theirs.store, () => (theirs.get('k').file = theirs.store.attach('new')));
  assert.equal(record.file.load(), 'new');
});

test('after a reload, held elements of a list are found wherever they went', async () => {
  const [mine, theirs] = pair(PersistentList, numbered(3));
  const [first, second] = mine;
  await unseen(theirs.store, () => {
    theirs.shift();
    theirs.reverse().push({ n: 0 });
  });
  second.n = 'mine';
  assert.throws(() => (first.n = 9), coded('STALE'));
  assertSame(mine, [{ n: 2 }, { n: 'mine' }, { n: 0 }]);
});

test('after a reload, the handle of a collection that was created again is stale', async () => {
  const path = newPath();
  const [mine, theirs] = [openStore(path), openStore(apart(path))];
  const old = mine.dict('d');
  await unseen(theirs, () => theirs.drop('d') && theirs.dict('d').set('k', 1));
  assert.throws(() => old.set('k', 2), coded('STALE'));
  assert.equal(mine.dict('d').get('k'), 1);
});

test('an iteration goes on across a reload, and repeats nothing', async () => {
  const [mine, theirs] = pair(PersistentDict, Object.entries({ a: 1, b: 2, c: 3, d: 4 }));
  const keys = mine.keys();
  assert.deepEqual([keys.next().value, keys.next().value], ['a', 'b']);
  await unseen(theirs.store, () => {
    theirs.set('e', 5).delete('a');
    theirs.delete('c');
  });
  assert.deepEqual([...keys], ['d', 'e']);
});

test('a write to a stale value names the place where it lay', () => {
  const [mine, theirs] = pair(PersistentDict, [['k', { list: numbered(3), inner: {} }]]);
  const { list, inner } = mine.get('k');
  const element = list[1];
  theirs.get('k').list.splice(0, 2);
  assert.throws(() => (element.n = 5), coded('STALE', 'change default.k.list[1]:'));
  theirs.delete('k');
  assert.throws(() => (inner.n = 5), coded('STALE', 'change default.k.inner:'));
});

test.run();
