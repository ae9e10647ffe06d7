// The rules of `lateEdits: 'save'`, one by one. test/core/features/linked.js mixes them at random.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { openStore, PersistentDict, toPlain } from 'perdure';
import { test } from 'uvu';
import { runProcess, startProcess } from '../../support/children.js';
import {
  apart,
  assertSame,
  coded,
  collector,
  diskWith,
  newPath,
  rollBack,
  systemError,
  turn,
} from '../../support/index.js';
import { everywhere, open, openApart } from '../../support/places.js';

function setUp(disk) {
  const path = newPath();
  const { warnings, onWarning } = collector();
  const store = openStore(apart(path, disk), {
    lateEdits: 'save',
    durability: 'relaxed',
    onWarning,
  });
  const d = store.dict('d');
  const other = openStore(apart(path), { durability: 'relaxed', lateEdits: 'off' });
  /** What is committed, read without touching the store under test. */
  const saved = () => (other.refresh(), Object.fromEntries(toPlain(other.dict('d'))));
  const places = () => warnings.map(({ message }) => /^The value at (\S+)/.exec(message)[1]);
  return { store, d, other, saved, warnings, places, path };
}

test('a change at any depth is saved, wherever the object was stored, across an await of finished work', async () => {
  const { store, d, other, saved, warnings } = setUp();
  const [value, job] = [{ deep: [{ map: new Map(), set: new Set() }] }, { done: false }];
  const [date, bytes, url] = [new Date(0), Buffer.alloc(1), new URL('http://a/')];
  d.set('value', value).set('date', date).set('bytes', bytes).set('urls', [url]);
  store.list('jobs').push(job);
  const live = d.getOrInsert('live', {});
  (live.list ??= []).push(1);
  await Promise.resolve();
  value.deep[0].map.set('k', [1]).get('k').push(2);
  value.deep[0].set.add(3);
  job.done = true;
  date.setTime(5);
  bytes[0] = 7;
  url.searchParams.set('q', '1');
  await turn();
  assertSame(saved(), { value, date, bytes, urls: [url], live: { list: [1] } });
  assertSame([toPlain(other.list('jobs')), warnings], [[{ done: true }], []]);
});

everywhere(test, "a late push is saved beside another process's push", async (place) => {
  const [mine, theirs] = [open(place, { lateEdits: 'save' }), openApart(place)];
  const group = [];
  mine.dict('d').set('k', group);
  theirs.transaction(() => theirs.dict('d').get('k').push('theirs'));
  group.push('mine');
  await turn();
  assertSame(
    theirs.transaction(() => toPlain(theirs.dict('d').get('k'))),
    ['theirs', 'mine'],
  );
  mine.close();
  theirs.close();
});

const commits = {
  'the transaction that stored it': ({ store }, act) => store.transaction(act),
  'the next commit': ({ d }, act) => (act(), d.delete('none'), d.store.list('other').push(1)),
  flush: ({ store }, act) => (act(), void store.flush()),
  'closing the store': ({ store }, act) => (act(), store.close()),
  'closing the collection': ({ d }, act) => (act(), d.close()),
  backup: ({ store }, act) => (act(), void store.backup(newPath())),
};
for (const [name, commit] of Object.entries(commits)) {
  test(`the change is committed by ${name}`, () => {
    const made = setUp();
    commit(made, () => {
      const group = [];
      made.d.set('k', group);
      group.push(1);
    });
    assertSame(made.saved(), { k: [1] });
  });
}

test('a transaction commits the changes to all that it stored, in its one commit', () => {
  const { store, d, saved } = setUp();
  const { generation } = store;
  const groups = Array.from({ length: 50 }, () => []);
  store.transaction(() => {
    groups.forEach((group, i) => d.set(i, group));
    groups.forEach((group, i) => group.push(i));
  });
  assertSame(saved(), { ...groups });
  assert.equal(store.generation, generation + 1);
});

test('a change under a named lock is committed before the lock is released', async () => {
  const { store, d, saved } = setUp();
  const seen = await Promise.all([
    store.withLock('lock', () => {
      const group = [];
      d.set('k', group);
      group.push(1);
    }),
    store.withLock('lock', saved),
  ]);
  assertSame(seen[1], { k: [1] });
});

test('an exit commits it, and so does the end of the turn before a kill', async () => {
  const job = async ({ PersistentDict, say, sleep }, path, key) => {
    const group = [];
    new PersistentDict(path, { lateEdits: 'save' }).set(key, group);
    group.push(1);
    if (key === 'exit') process.exit();
    await sleep(0);
    say('turned');
    await sleep(1e9);
  };
  const path = newPath();
  await runProcess(job, path, 'exit');
  const child = startProcess(job, path, 'kill');
  await child.next();
  await child.kill();
  assertSame(Object.fromEntries(new PersistentDict(path)), { exit: [1], kill: [1] });
});

test('a rollback ends the link of what it stored, and of nothing else', async () => {
  const { store, d, saved, warnings } = setUp();
  const [kept, undone] = [[], []];
  d.set('kept', kept);
  kept.push(1);
  rollBack(store, () => {
    assert.equal(d.get('kept').length, 1);
    d.delete('kept');
    d.set('undone', undone);
  });
  kept.push(2);
  undone.push(1);
  await turn();
  assertSame([saved(), warnings], [{ kept: [1, 2] }, []]);
});

test('every way of reading sees the change', () => {
  const reads = [
    (d) => d.get('k').list.length,
    (d) => [...d.values()][0].list.length,
    (d) => toPlain(d).get('k').list.length,
    (d) => JSON.parse(JSON.stringify(d.get('k'))).list.length,
    (d) => d.update('k', (value) => value).list.length,
    (d) => d.set('copy', d.get('k')).get('copy').list.length,
    (d, held) => held.length,
    (d, held) => (d.delete('k'), toPlain(held).length),
  ];
  for (const read of reads) {
    const { d } = setUp();
    const value = { list: [] };
    d.set('k', value);
    const held = read.length > 1 && d.get('k').list;
    value.list.push(1);
    assert.equal(read(d, held), 1, String(read));
  }
});

test('changes through the original, a live value and another process are all kept', async () => {
  const { d, other, saved, warnings } = setUp();
  const value = { list: [{ n: 0 }], counts: [0, 0, 0], when: new Date(0) };
  d.set('k', value);
  const [live, first, when] = [d.get('k'), d.get('k').list[0], d.get('k').when];
  value.list.push(1);
  live.list.push(2);
  other.refresh();
  other.dict('d').get('k').list.push(3);
  other.dict('d').get('k').theirs = true;
  value.list.push(4);
  value.list.unshift(0);
  value.mine = true;
  first.n++;
  live.counts[1]++;
  value.counts[0] = value.counts[2] = 5;
  value.when.setTime(1);
  when.setTime(when.getTime() + 1);
  await turn();
  const list = [0, { n: 1 }, 1, 2, 3, 4];
  const k = { list, counts: [5, 1, 5], when: new Date(2), theirs: true, mine: true };
  assertSame([saved(), warnings], [{ k }, []]);
  assert.equal(live.list[1], first);
});

const conflicts = [
  ['d.k.n', (v) => (v.n = 1), (v) => (v.n = 2)],
  ['d.k.n', (v) => v.n++, (v) => v.n++],
  ['d.k.list', (v) => v.list.shift(), (v) => v.list.shift()],
  ['d.k.n', (v) => delete v.n, (v) => v.n++],
  ['d.k.list', (v) => v.list.push(3), (v) => (v.list = [...v.list, 4])],
  ['d.k.list', (v) => v.list.push(3), (v) => delete v.list],
  ['d.k.list', (v) => (v.list = []), (v) => v.list.push(4)],
  ['d.k.list', (v) => (v.list[0] = 5), (v) => (v.list[0] = 6)],
  ['d.k.list', (v) => (v.list[1].n = 5), (v) => v.list.pop()],
  ['d.k.when', (v) => v.when.setTime(1), (v) => v.when.setTime(2)],
];
for (const [place, first, second] of conflicts) {
  test(`the store wins and says so: ${first} against ${second}`, async () => {
    for (const isRemote of [false, true]) {
      const { d, other, saved, places, warnings } = setUp();
      const make = () => ({ n: 0, list: [0, { n: 0 }], when: new Date(0) });
      const [original, expected] = [make(), make()];
      d.set('k', original);
      other.refresh();
      first((isRemote ? other.dict('d') : d).get('k'));
      first(expected);
      second(original);
      original.apart = expected.apart = true;
      await turn();
      assertSame([saved(), places()], [{ k: expected }, [place]]);
      assert.match(warnings[0].message, /The store keeps what it had/);
    }
  });
}

test('a change to what another process has removed is reported, and brings nothing back', async () => {
  const { d, other, saved, places } = setUp();
  const [packed, decoded] = [[], []];
  d.set('packed', packed).set('decoded', decoded).get('decoded');
  other.dict('d').clear();
  d.store.refresh();
  packed.push(1);
  decoded.push(1);
  await turn();
  assertSame([saved(), places().sort()], [{}, ['d.decoded', 'd.packed']]);
});

test('an object that is stored twice is linked twice, and a removal ends only its own link', async () => {
  const { store, d, saved, warnings } = setUp();
  const shared = [];
  for (const key of ['a', 'b', 'deleted', 'replaced']) d.set(key, shared);
  store.list('dropped').push(shared);
  store.drop('dropped');
  d.get('deleted');
  d.delete('deleted');
  d.set('replaced', ['new']).set('inside', { shared });
  shared.push(1);
  await turn();
  assertSame(saved(), { a: [1], b: [1], replaced: ['new'], inside: { shared: [1] } });
  assert.deepEqual(warnings, []);
});

test('storing an object again in its place keeps the live changes, and wins a conflict', async () => {
  const { d, saved, warnings } = setUp();
  const [group, counter] = [[], { n: 0 }];
  const live = d.set('group', group).get('group');
  live.push(1);
  group.push(2);
  d.set('group', group);
  live.push(3);
  d.set('counter', counter).get('counter').n = 1;
  counter.n = 2;
  d.set('counter', counter);
  await turn();
  assertSame([saved(), warnings], [{ group: [1, 2, 3], counter: { n: 2 } }, []]);
  d.set('group', group).get('group');
  group.push(() => {});
  assert.throws(() => d.set('group', group), coded('UNSUPPORTED', 'function'));
});

test("the user's object is not altered, and its getter is called once", async () => {
  const { d, saved } = setUp();
  let calls = 0;
  const inner = Object.freeze([Object.freeze({ n: 1 })]);
  const value = {
    inner,
    list: [],
    get lazy() {
      return ++calls;
    },
  };
  const before = Object.getOwnPropertyDescriptors(value);
  d.set('k', value).get('k').list.push('live');
  d.get('k').added = 1;
  value.list.push('own');
  await turn();
  assert.deepEqual(Object.getOwnPropertyDescriptors(value), before);
  assert.deepEqual([value.list, calls], [['own'], 1]);
  assertSame(saved(), { k: { inner, list: ['live', 'own'], lazy: 1, added: 1 } });
});

/** An array, object or Map whose reads are counted, which measures work without a clock. */
function counted(target, work) {
  const get = (_, key) => {
    work.reads++;
    const value = target[key];
    return target instanceof Map && typeof value === 'function' ? value.bind(target) : value;
  };
  return new Proxy(target, { get });
}

const SIZE = 4000;
const numbers = () => [...Array(SIZE).keys()];
const loops = {
  'push and read': [() => [], (a, d, i) => assert.equal(a.push(i), d.get('k').length)],
  'pop and read': [numbers, (a, d) => (a.pop(), assert.equal(d.get('k').length, a.length))],
  'assign and read': [numbers, (a, d, i) => assert.equal((a[i] = -i), d.get('k')[i])],
  'assign beside a live push': [
    numbers,
    (a, d, i) => (d.get('k').push(0), (a[i] = -i), d.get('k')[i], d.get('k').pop()),
  ],
  'only read': [numbers, (a, d, i) => assert.equal(d.get('k')[i], i)],
  'push and store others': [() => [], (a, d, i) => (a.push(i), d.set(i, { i }))],
  'add keys and read': [
    () => ({}),
    (o, d, i) => assert.equal((o[`n${i}`] = i), d.get('k')[`n${i}`]),
  ],
  'grow a Map and read': [
    () => new Map(),
    (m, d, i) => (m.set(i, i), assert.equal(d.get('k').size, i + 1)),
  ],
  'store it everywhere': [() => ({ n: 0 }), (o, d, i) => ((o.n = i), d.set(i, o))],
};
for (const [name, [make, step]] of Object.entries(loops)) {
  test(`a loop does not become quadratic: ${name}`, async () => {
    const { d, saved, warnings } = setUp();
    const [target, work] = [make(), { reads: 0 }];
    const original = counted(target, work);
    d.set('k', original);
    for (let i = 0; i < SIZE; i++) step(original, d, i);
    await turn();
    assertSame([saved().k, warnings], [target, []]);
    assert.ok(work.reads < (SIZE * SIZE) / 8, String(work.reads));
  });
}

test('a big array takes changes at its front, and a big Map deletions, between reads', async () => {
  const { d, saved, warnings } = setUp();
  const value = { queue: numbers(), map: new Map(numbers().map((n) => [n, n])) };
  const { queue, map } = d.set('k', value).get('k');
  for (let i = 0; i < 300; i++) {
    if (i % 3) value.queue.shift();
    else value.queue.unshift({ i });
    assertSame([queue.length, queue[0]], [value.queue.length, value.queue[0]]);
    value.map.delete(i);
    assert.deepEqual([map.has(i), map.delete(i)], [false, false]);
    if (i % 2) value.map.set(i, 'again');
  }
  await turn();
  assertSame([saved(), warnings], [{ k: value }, []]);
});

test('a sort of a big array is seen at once, and held elements stay live', async () => {
  const { d, saved } = setUp();
  const array = numbers().map((n) => ({ n }));
  const live = d.set('k', array).get('k');
  const [first] = [...live];
  array.reverse();
  assert.equal(live[0].n, SIZE - 1);
  first.isHeld = true;
  await turn();
  assertSame(saved().k.at(-1), { n: 0, isHeld: true });
});

test('what is pushed is kept beside a conflict at the front', async () => {
  const { d, saved, places } = setUp();
  const queue = [1, 2, 3];
  d.set('k', queue).get('k').shift();
  queue.shift();
  queue.push(4);
  await turn();
  assertSame([saved(), places()], [{ k: [2, 3, 4] }, ['d.k']]);
});

test('a change to a big array is never taken for another that its ends look like', async () => {
  const { d, saved, warnings } = setUp();
  const [array, native] = [numbers(), numbers()];
  const live = d.set('k', array).get('k');
  const changes = [(a) => a.splice(100, 0, 'x'), (a) => a.splice(50, 1), (a) => (a[0] = 'y')];
  for (let i = 0; i < 60; i++) {
    for (const each of [array, native]) changes[i % 3](each);
    assert.deepEqual([live.length, live[0]], [native.length, native[0]]);
    assertSame(saved().k.slice(0, 120), native.slice(0, 120));
  }
  array[0] = 'first';
  assert.deepEqual([live.shift(), warnings], ['first', []]);
});

test('a live value inside an original does not hide a conflict', async () => {
  const { d, saved, places } = setUp();
  d.set('k', [{ n: 1 }, { n: 2 }]);
  const kept = d.get('k').filter(Boolean);
  d.set('k', kept);
  kept.reverse();
  d.get('k')[1] = { n: 99 };
  kept.reverse();
  await turn();
  assertSame([saved(), places()], [{ k: [{ n: 2 }, { n: 99 }] }, ['d.k']]);
});

test('update does not take a late edit for an edit by its function', () => {
  const { d } = setUp();
  const value = { next: { n: 1 } };
  d.set('k', value);
  value.next.n = 2;
  assertSame(
    d.update('k', (v) => v.next.n && v.next),
    { n: 2 },
  );
});

test('a copy that is no longer linked is still watched, in every place and store', async () => {
  const [{ store, d, places }, far] = [setUp(), setUp()];
  const [twice, earlier, moved] = [[], [], []];
  d.set('first', twice).set('second', twice).set('earlier', earlier);
  await turn();
  d.delete('second');
  d.set('later', earlier);
  store.list('queue').push(moved);
  far.d.set('moved', store.list('queue').shift());
  for (const each of [twice, earlier, moved]) each.push(1);
  await turn();
  store.close();
  far.store.close();
  assert.deepEqual([places().sort(), far.places()], [['d.earlier', 'd.first'], ['d.moved']]);
});

test('an element that cannot be stored does not make a loop quadratic', async () => {
  const { d, places } = setUp();
  const work = { reads: 0 };
  const array = counted([], work);
  d.set('k', array);
  array.push(() => {});
  for (let i = 0; i < SIZE; i++) assert.ok(array.push(i) > d.get('k').length);
  await turn();
  assert.deepEqual(places(), ['d.k']);
  assert.ok(work.reads < (SIZE * SIZE) / 8, String(work.reads));
});

test('a loop that awaits flush does not compare all its objects each time', async () => {
  const d = new PersistentDict(apart(newPath(), diskWith({ sync() {} })), { lateEdits: 'save' });
  const work = { reads: 0 };
  for (let i = 0; i < SIZE; i++) await d.set(i, counted({ i }, work)).store.flush();
  assert.ok(work.reads < (SIZE * SIZE) / 16, String(work.reads));
});

test('after the turn a change is a late edit, whatever ended the turn', async () => {
  for (const wait of [turn, () => sleep(0)]) {
    const { store, d, saved, places } = setUp();
    const group = [];
    d.set('k', group);
    group.push(1);
    await wait();
    group.push(2);
    assert.equal(d.get('k').length, 1);
    store.close();
    assertSame([saved(), places()], [{ k: [1] }, ['d.k']]);
  }
});

test('what cannot be stored is reported at the end of the turn, and the rest is saved', async () => {
  const { d, saved, warnings } = setUp();
  const [session, mended, list] = [{}, {}, []];
  d.set('session', session).set('mended', mended).set('list', list);
  Object.assign(session, { save() {}, self: session, user: 'ada' });
  mended.result = Promise.resolve();
  assert.equal(d.get('mended').result, undefined);
  mended.result = 1;
  list.total = 0;
  await turn();
  assertSame(saved(), { session: { user: 'ada' }, mended: { result: 1 }, list: [] });
  const messages = warnings.map(({ message }) => message).sort();
  assert.equal(messages.length, 2);
  assert.match(messages[0], /d\.list .*extra property/);
  assert.match(messages[1], /d\.session .*could not be saved: Cannot store d\.session\.self/);
});

test('a commit that fails is thrown to a caller, and reported where there is none', async () => {
  let isFailing = false;
  const tryLock = (real, ...args) => {
    if (isFailing) throw systemError('EIO');
    return real(...args);
  };
  const { store, d, saved, warnings } = setUp(diskWith({ tryLock }));
  const [first, second] = [[], []];
  d.set('first', first).set('second', second);
  first.push(1);
  isFailing = true;
  assert.throws(() => d.get('first').length, /EIO/);
  isFailing = false;
  assert.equal(d.get('first').length, 1);
  second.push(1);
  isFailing = true;
  await assert.rejects(store.flush(), /EIO/);
  await turn();
  isFailing = false;
  assertSame(saved(), { first: [1], second: [] });
  assert.match(warnings[0].message, /d\.second .*could not be saved: .*EIO/);
});

test('a link outlives a reload from a snapshot', async () => {
  const { d, path, saved, warnings } = setUp();
  const value = { list: [] };
  d.set('k', value);
  const writer = openStore(apart(path), { durability: 'relaxed' });
  for (let i = 0; i < 4; i++) {
    writer.list('noise').push(i);
    const compaction = writer.compact();
    for (let step = 0; step < 20; step++) await writer.engine.compactor.finish();
    await compaction;
  }
  const { restore } = d.store.engine;
  let reloads = 0;
  d.store.engine.restore = (...args) => (reloads++, restore.apply(d.store.engine, args));
  value.list.push(1);
  await turn();
  assertSame([saved(), warnings, reloads], [{ k: value }, [], 1]);
});

test.run();
