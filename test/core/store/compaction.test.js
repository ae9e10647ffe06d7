import assert from 'node:assert/strict';
import fs from 'node:fs';
import { PersistentDict, PersistentList, toPlain } from 'perdure';
import { test } from 'uvu';
import {
  apart,
  assertSame,
  coded,
  copyOf,
  diskWith,
  filesOf,
  newPath,
  PATIENCE_MS,
  seeded,
  turn,
} from '../../support/index.js';

const diskBytes = (path) => filesOf(path).reduce((sum, file) => sum + fs.statSync(file).size, 0);
const text = (n) => String(n).padEnd(1000, '.');
const rows = (count) => Array.from({ length: count }, (_, key) => [key, { text: text(key) }]);
const relaxed = { durability: 'relaxed' };

test('a new store takes under 256 KiB', () => {
  const path = newPath();
  const { store } = new PersistentDict(path).set('k', 1);
  assert.ok(diskBytes(path) < 256 << 10);
  assert.equal(store.stats().diskBytes, diskBytes(path));
});

test('disk use stays bounded beside a writer that never yields', () => {
  const path = newPath();
  const dict = new PersistentDict(path, { ...relaxed, initial: rows(2000) });
  let most = 0;
  for (let i = 0; i < 40_000; i++) {
    dict.get(i % 2000).text = text(i);
    if (i % 100 === 0) most = Math.max(most, diskBytes(path));
  }
  assert.ok(most < 7 * 2_000_000, `${most} bytes`);
  assertSame(new PersistentDict(apart(path)), dict);
});

test('disk use stays bounded when only short-lived openings write', () => {
  const path = newPath();
  for (let i = 0; i < 150; i++) new PersistentDict(path).set('k', text(i).repeat(100)).close();
  assert.ok(diskBytes(path) < 3 << 20);
});

test('disk use stays bounded when each writer dies before its snapshot is done', () => {
  let path = newPath();
  new PersistentDict(path, { initial: rows(2000) }).close();
  for (let i = 0; i < 120; i++) {
    const dict = new PersistentDict(path, relaxed).set('big', text(i).repeat(200));
    const [old, remains] = [path, copyOf(path)];
    dict.close();
    fs.rmSync(old, { recursive: true });
    assert.ok(diskBytes((path = remains)) < 10 * 2_200_000);
  }
});

test('a store shrinks after its data is deleted', () => {
  const path = newPath();
  const dict = new PersistentDict(path, { history: 0, initial: rows(5000) });
  dict.clear();
  assert.ok(diskBytes(path) < 256 << 10);
});

test('a write pays for a slice of a snapshot, never for the whole', () => {
  let written = 0;
  const write = (real, ...args) => ((written += args[3]), real(...args));
  const source = apart(newPath(), diskWith({ write }));
  const dict = new PersistentDict(source, { ...relaxed, initial: rows(10_000) });
  let most = 0;
  for (let i = 0; i < 30_000; i++, most = Math.max(most, written)) {
    written = 0;
    dict.set(i % 10_000, { text: text(i) });
  }
  assert.ok(dict.store.stats().snapshotBytes > 10_000_000);
  assert.ok(most < 1 << 20, `${most} bytes`);
});

test('a snapshot shows its own generation, whatever changes while it is written', async () => {
  const path = newPath();
  const random = seeded(2);
  const dict = new PersistentDict(path, { ...relaxed, initial: rows(2000) });
  const { store } = dict;
  const list = store.list('list');
  list.push(...rows(2000).map(([, row]) => row));
  const changes = [
    () => dict.update(random(2000), (row = {}) => Object.assign(row, { [random(9)]: [] })),
    () => dict.delete(random(2000)),
    () => dict.set(random(3000), { a: 1, [random(5)]: 2 }),
    () => (list[random(list.length)].text = 'changed'),
    () => list.splice(random(list.length), 1, {}, {}),
    () => list.push(list.shift()),
    () => list.unshift(list.pop(), {}),
    () => random(50) === 0 && list.reverse(),
  ];
  for (let round = 0; round < 3; round++) {
    const [at, expected] = [store.generation, [toPlain(dict), toPlain(list)]];
    let isDone = false;
    const compaction = store.compact().finally(() => (isDone = true));
    for (; !isDone; await turn()) for (let i = 0; i < 60; i++) changes[random(changes.length)]();
    await compaction;
    const past = new PersistentDict(path, { at });
    assert.equal(past.store.stats().snapshotGeneration, at);
    assertSame([past, past.store.list('list')], expected);
    const reopened = new PersistentDict(apart(path));
    assertSame([reopened, reopened.store.list('list')], [dict, list]);
  }
});

test('history says how many older snapshots are kept', async () => {
  for (const history of [0, 1, 3]) {
    const path = newPath();
    const list = new PersistentList(path, { history });
    for (let i = 0; i < 6; i++) await list.store.compact(list.push(i));
    const counts = ['.snapshot', '.journal'].map((ending) => filesOf(path, ending).length);
    assert.deepEqual(counts, [history + 1, history + 1]);
  }
});

test('a stop after each step of a compaction leaves the items once', async () => {
  const path = newPath();
  let copies;
  const copying = (real, ...args) => (copies?.push(copyOf(path)), real(...args));
  const steps = ['open', 'write', 'sync', 'rename', 'remove', 'syncDirectory'];
  const disk = diskWith(Object.fromEntries(steps.map((name) => [name, copying])));
  const list = new PersistentList(apart(path, disk), { history: 0, initial: [1, 2, 3] });
  copies = [];
  await list.store.compact();
  assert.ok(copies.length > 15);
  for (const copy of copies.splice(0)) {
    const survivor = new PersistentList(copy);
    await survivor.store.compact(survivor.push(4));
    assert.deepEqual([...new PersistentList(apart(copy))], [1, 2, 3, 4]);
    assert.deepEqual(filesOf(copy, '.tmp'), []);
  }
});

test('one process compacts at a time, and another waits for it or times out', async () => {
  const path = newPath();
  const dict = new PersistentDict(path, { initial: rows(3000) });
  const [patient, hasty] = [PATIENCE_MS, 0].map(
    (lockTimeout) => new PersistentDict(apart(path), { lockTimeout }),
  );
  const first = dict.store.compact();
  const second = patient.set('k', 1).store.compact();
  await assert.rejects(hasty.store.compact(), coded('LOCK_TIMEOUT', 'compaction'));
  await Promise.all([first, second, dict.store.compact()]);
  assert.equal(dict.store.stats().snapshotGeneration, 2);
});

test('a compaction or backup asked for in a transaction shows none of it', async () => {
  const [path, target] = [newPath(), newPath()];
  const list = new PersistentList(path, { initial: [1] });
  let jobs;
  const fail = () => {
    list.push(2);
    jobs = [list.store.compact(), list.store.backup(target)];
    throw new Error('no');
  };
  assert.throws(() => list.transaction(fail), /no/);
  await Promise.all(jobs);
  for (const at of [path, target]) assert.deepEqual([...new PersistentList(apart(at))], [1]);
});

test.run();
