import assert from 'node:assert/strict';
import fs from 'node:fs';
import { join, relative } from 'node:path';
import { openStore, PersistentDict, PersistentList } from 'perdure';
import { test } from 'uvu';
import { startProcess } from '../../support/children.js';
import { openDescriptors } from '../../support/descriptors.js';
import {
  apart,
  assertSame,
  coded,
  collector,
  contentsOf,
  diskWith,
  filesOf,
  newPath,
  patch,
  systemError,
  turn,
  usedBytes,
} from '../../support/index.js';
import { canCheck, needs } from '../../support/needs.js';
import { everywhere, where } from '../../support/places.js';

test('one path opened twice, by any spelling, is one state', () => {
  const path = newPath();
  const first = new PersistentDict(path);
  const link = canCheck('folderLinks') ? newPath() : path;
  if (link !== path) fs.symlinkSync(path, link, 'junction');
  const others = [link, `${path}/x/..`, relative('.', path)].map((at) => new PersistentDict(at));
  first.transaction(() => others.forEach((other, i) => other.set(i, { i })));
  assert.equal(first.store.generation, 2);
  for (const other of others) assert.equal(other.get(0), first.get(0));
  first.close();
  others[0].get(1).i = 9;
  assert.equal(new PersistentDict(apart(path)).get(1).i, 9);
});

test('options that cannot both hold are refused, and the first opening is unharmed', () => {
  const path = newPath();
  const list = new PersistentList(path, { durability: 'relaxed', history: 2 });
  assert.throws(() => openStore(path), coded('INVALID', 'durability'));
  const relaxed = (options) => () => openStore(path, { durability: 'relaxed', ...options });
  assert.throws(relaxed({ history: 3 }), coded('INVALID', 'history'));
  assert.throws(relaxed({ locking: 'lockfile' }), coded('INVALID', 'locking'));
  relaxed({})().close();
  assert.equal(list.push(1), 1);
});

everywhere(test, 'a read-only opening beside a writing one sees its commits at once', (place) => {
  const writer = new PersistentList(where(place));
  const reader = new PersistentList(where(place), { readOnly: true });
  assert.equal(reader.length, 0);
  writer.push(1);
  assert.equal(reader.length, 1);
});

needs(test, 'deleteOpen')('a path whose folder was deleted opens as a new store', () => {
  const path = newPath();
  new PersistentList(path).push('old');
  fs.rmSync(path, { recursive: true });
  new PersistentList(path).push('new');
  assert.deepEqual([...new PersistentList(apart(path))], ['new']);
});

test('closing frees every descriptor and listener', async () => {
  const path = newPath();
  const count = () => [openDescriptors(path), process.listenerCount('exit')];
  await new PersistentList(newPath()).store.flush();
  const before = count();
  const list = new PersistentList(path, { durability: 'relaxed' });
  list.push(1);
  await list.store.compact();
  list.push(2);
  assert.ok(openDescriptors(path) > 0);
  list.close();
  assert.deepEqual(count(), before);
});

test('readOnly creates nothing', () => {
  const path = newPath();
  assert.throws(() => openStore(path, { readOnly: true }), coded('NOT_FOUND', path));
  fs.mkdirSync(path);
  assert.throws(() => openStore(path, { readOnly: true }), coded('NOT_A_STORE', path));
  assert.deepEqual(fs.readdirSync(path), []);
});

test('readOnly works on a read-only mount, with a torn tail, and refuses every write', async () => {
  const path = newPath();
  new PersistentDict(path).set('k', { n: 1 }).close();
  const [journal] = filesOf(path, '.journal');
  patch(journal, usedBytes(journal), 'torn');
  const before = contentsOf(path);
  const refuse = () => {
    throw systemError('EROFS');
  };
  const mount = diskWith({
    open: (open, file, mode) => (mode === 'read' ? open(file, mode) : refuse()),
    makeDirectory: refuse,
    rename: refuse,
    remove: refuse,
  });
  const { onWarning, codes } = collector();
  const dict = new PersistentDict(apart(path, mount), { readOnly: true, onWarning });
  const { store } = dict;
  const writes = [() => dict.clear(), () => dict.get('k').n++, () => store.drop('default')];
  for (const write of writes) assert.throws(write, coded('READ_ONLY', path));
  assert.throws(() => store.list('new'), coded('NOT_FOUND', 'new'));
  await assert.rejects(store.compact(), coded('READ_ONLY'));
  await store.flush();
  assert.deepEqual([dict.get('k').n, codes()], [1, ['DISCARDED_TAIL']]);
  dict.close();
  assert.deepEqual(contentsOf(path), before);
});

everywhere(test, 'at shows each generation within the history, and stays there', async (place) => {
  const list = new PersistentList(where(place), { history: 2 });
  for (let n = 2; n <= 12; n++) {
    list.push(n);
    if (n % 3 === 0) await list.store.compact();
  }
  assert.equal(list.store.stats().oldestGeneration, 6);
  const past = [6, 7, 9, 11, 12].map((at) => [at, new PersistentList(where(place), { at })]);
  assert.throws(() => openStore(where(place), { at: 5 }), coded('NOT_FOUND', 'oldest', '6'));
  assert.throws(() => openStore(where(place), { at: 13 }), coded('NOT_FOUND', 'latest is 12'));
  for (let n = 13; n < 17; n++) await list.store.compact(list.push(n));
  await turn();
  for (const [at, old] of past) {
    assert.deepEqual([old.store.generation, old.at(-1), old.length], [at, at, at - 1]);
    assert.throws(() => old.push(0), coded('READ_ONLY'));
  }
});

const note = (name) => ({ name, run: (store) => store.list('ran').push(name) });

everywhere(
  test,
  'each migration runs once ever, in order, and survives compaction',
  async (place) => {
    const store = openStore(where(place), { migrations: [note('b'), note('a')], history: 0 });
    await store.compact();
    store.close();
    const again = openStore(where(place), { migrations: [note('b'), note('a'), note('c')] });
    assert.deepEqual([...again.list('ran')], ['b', 'a', 'c']);
  },
);

test('a migration that fails is undone, fails the open, and is tried again', () => {
  const path = newPath();
  const open = (run) => openStore(path, { migrations: [note('a'), { name: 'b', run }] });
  const before = openDescriptors();
  assert.throws(() => open((store) => store.list('ran').push('half', Symbol())), /symbol/);
  assert.throws(() => open(async () => {}), coded('ASYNC_TRANSACTION'));
  assert.equal(openDescriptors(), before);
  const pending = { readOnly: true, migrations: [note('b')] };
  assert.throws(() => openStore(path, pending), coded('READ_ONLY', "'b'"));
  assert.deepEqual([...openStore(path, { ...pending, at: 1 }).list('ran')], ['a']);
  assert.deepEqual([...open(note('b').run).list('ran')], ['a', 'b']);
});

everywhere(test, 'processes that race run a migration once', async (place) => {
  const job = ({ openStore, say, pause, block, where }, place) => {
    say('ready');
    pause();
    const run = (store) => block(30 * store.list('ran').push(process.pid));
    say(openStore(where(place), { migrations: [{ name: 'm', run }] }).list('ran').length);
  };
  const racers = [1, 2, 3].map(() => startProcess(job, place));
  for (const racer of racers) await racer.next();
  for (const racer of racers) racer.resume();
  for (const racer of racers) assert.deepEqual(await racer.finish(), ['ready', 1]);
});

everywhere(
  test,
  'a backup beside running writers is one generation, and a store of its own',
  async (place) => {
    const filler = 'x'.repeat(500);
    const accounts = Array.from({ length: 2000 }, (_, id) => [id, { money: 10, filler }]);
    const dict = new PersistentDict(where(place), { initial: accounts });
    const writer = startProcess(({ PersistentDict, say, where }, place) => {
      const dict = new PersistentDict(where(place), { durability: 'relaxed' });
      for (let i = 0; ; i++) {
        dict.transaction(() => (dict.get(i % 2000).money--, dict.get(1999 - (i % 900)).money++));
        if (i === 0) say('started');
      }
    }, place);
    await writer.next();
    for (const source of [dict.store, openStore(where(place), { readOnly: true })]) {
      const target = join(newPath(), 'copy');
      let isDone = false;
      const backup = source.backup(target).finally(() => (isDone = true));
      const { generation } = source;
      for (; !isDone; await turn())
        dict.transaction(() => (dict.get(0).money--, dict.get(1999).money++));
      await backup;
      const copy = new PersistentDict(target);
      const total = [...copy.values()].reduce((sum, { money }) => sum + money, 0);
      assert.deepEqual([total, copy.store.generation], [20_000, generation]);
      assert.ok(!copy.set('own', 1).store.refresh() && !dict.has('own'));
      await assert.rejects(source.backup(target), coded('EXISTS', target));
    }
    await writer.kill();
  },
);

test('a backup that fails leaves no store, and an empty store can be backed up', async () => {
  const [path, target] = [newPath(), newPath()];
  const disk = diskWith({
    rename(rename, from, to) {
      if (to.endsWith('.snapshot')) throw systemError('ENOSPC');
      rename(from, to);
    },
  });
  const store = openStore(apart(path, disk));
  const empty = newPath();
  await store.backup(empty);
  assertSame(openStore(empty).names(), []);
  store.list('l').push(1);
  await assert.rejects(store.backup(target), coded('WRITE_FAILED', target));
  assert.throws(() => openStore(target, { readOnly: true }), coded('NOT_A_STORE'));
});

test.run();
