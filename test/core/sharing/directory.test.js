// What is shared through a directory, with either kind of lock.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { join } from 'node:path';
import { openStore, PersistentList } from 'perdure';
import { test } from 'uvu';
import { nodeFileSystem } from '../../../dist/storage/disk/node-file-system.js';
import { runProcess, startProcess } from '../../support/children.js';
import { openDescriptors } from '../../support/descriptors.js';
import {
  apart,
  coded,
  diskWith,
  filesOf,
  flip,
  newPath,
  PATIENCE_MS,
  turn,
} from '../../support/index.js';
import { canCheck, needs } from '../../support/needs.js';

const namedLockFiles = (path) =>
  fs.readdirSync(path).filter((name) => /^perdure\.(?!store|commit|gate|compaction)/.test(name));

async function startTogether(count, job, ...args) {
  const children = Array.from({ length: count }, (_, id) => startProcess(job, id, ...args));
  for (const child of children) await child.next();
  for (const child of children) child.resume();
  return (await Promise.all(children.map((child) => child.finish()))).map((said) => said.at(-1));
}

for (const locking of ['flock', 'lockfile']) {
  test(`eight processes create one store, which is filled once (${locking})`, async () => {
    const job = ({ PersistentList, say, pause }, id, path, locking) => {
      say('ready');
      pause();
      const list = new PersistentList(path, { locking, initial: [id, id] });
      say([list.store.generation, ...list]);
    };
    const said = await startTogether(8, job, join(newPath(), 'deep', 'store'), locking);
    const winner = said[0][1];
    assert.deepEqual(said, Array(8).fill([1, winner, winner]));
  });

  test(`a timeout names the process that holds the lock (${locking})`, async () => {
    const path = newPath();
    const store = openStore(path, { locking, lockTimeout: 20 });
    const holder = startProcess(({ openStore, say, pause }, path) => {
      const store = openStore(path);
      return store.withLock('x', () => store.transaction(() => (say('inside'), pause())));
    }, path);
    await holder.next();
    const isNamed = locking !== 'flock' || canCheck('proc');
    const named = coded(
      'LOCK_TIMEOUT',
      isNamed ? `process ${holder.pid} ` : 'another process',
      path,
    );
    assert.throws(() => store.list('l'), named);
    const waits = [0, 50, 10].map((timeout) => store.withLock('x', Date.now, { timeout }));
    await Promise.all(waits.map((waiting) => assert.rejects(waiting, named)));
    await holder.kill();
    store.close();
  });

  needs(test, 'signals')(
    `a living holder keeps its lock, however long it is stopped (${locking})`,
    async () => {
      const path = newPath();
      const holder = startProcess(
        ({ openStore, say, pause }, path, locking) => {
          const store = openStore(path, { locking });
          store.transaction(() => (store.list('l').push('holder'), say('inside'), pause()));
        },
        path,
        locking,
      );
      await holder.next();
      holder.signal('SIGSTOP');
      let clockMs = 0;
      const hurried = diskWith({ now: () => clockMs, sleep: () => (clockMs += 60_000) });
      const store = openStore(apart(path, hurried), { lockTimeout: 3_600_000 });
      assert.throws(() => store.list('l'), coded('LOCK_TIMEOUT'));
      holder.signal('SIGCONT');
      holder.resume();
      await holder.finish();
      assert.deepEqual([...store.list('l')], ['holder']);
      store.close();
    },
  );

  test(`many names leave no file and no descriptor (${locking})`, async () => {
    const store = openStore(newPath(), { locking });
    await store.withLock('first', () => assert.equal(namedLockFiles(store.location).length, 1));
    const descriptors = openDescriptors(store.location);
    for (let i = 0; i < 300; i++) await store.withLock(`job ${i}`, () => {});
    assert.deepEqual(namedLockFiles(store.location), []);
    assert.equal(openDescriptors(store.location), descriptors);
    store.close();
  });

  test(`the files of killed holders are cleared, and no others (${locking})`, async () => {
    const path = newPath();
    const job = ({ openStore, say, sleep }, path, locking, names) => {
      const store = openStore(path, { locking });
      for (const name of names) void store.withLock(name, () => (say(name), sleep(1e9)));
    };
    const living = startProcess(job, path, locking, ['kept']);
    await living.next();
    const [kept] = namedLockFiles(path);
    const doomed = startProcess(job, path, locking, ['kept', 'a', 'b', 'c']);
    for (const name of ['a', 'b', 'c']) assert.equal(await doomed.next(), name);
    await doomed.kill();
    assert.equal(namedLockFiles(path).length, 5);
    fs.writeFileSync(join(path, 'perdure.mine.lock'), 'not ours');
    const store = openStore(path);
    await store.withLock('another', () => {});
    assert.deepEqual(namedLockFiles(path).sort(), [kept, 'perdure.mine.lock']);
    await assert.rejects(store.withLock('kept', Date.now, { timeout: 0 }), coded('LOCK_TIMEOUT'));
    await living.kill();
    store.close();
  });

  test(`a try does not fail because a dead holder's file is being cleared (${locking})`, async () => {
    const path = newPath();
    const doomed = startProcess(
      ({ openStore, say, sleep }, path, locking) => {
        return openStore(path, { locking }).withLock('x', () => (say('held'), sleep(1e9)));
      },
      path,
      locking,
    );
    await doomed.next();
    await doomed.kill();
    const [left] = namedLockFiles(path);
    const swept = newPath();
    const sweeper = startProcess(
      ({ openStore, require, say, pause }, path, left, swept) => {
        const fs = require('node:fs');
        const { unlinkSync, renameSync } = fs;
        const beforeRemoval = (file) => {
          const isOwn = file.endsWith('.lock') || file.includes(`+${process.pid}+`);
          if (file.includes(left) && isOwn)
            (say('clearing'), pause(), Object.assign(fs, { unlinkSync, renameSync }));
        };
        fs.unlinkSync = (file) => (beforeRemoval(file), unlinkSync(file));
        // On Windows a removal begins with a rename.
        fs.renameSync = (from, to) => {
          if (to.endsWith('.deleted~')) beforeRemoval(from);
          renameSync(from, to);
        };
        return openStore(path).withLock('y', () => fs.writeFileSync(swept, ''));
      },
      path,
      left,
      swept,
    );
    await sweeper.next();
    const store = openStore(path);
    const trying = store.withLock('x', () => 'got it', { timeout: 0 });
    await turn();
    sweeper.resume();
    // An attempt waits only a limited number of turns for a sweep, so block the event loop until the
    // sweep ends.
    for (let ms = 0; ms < PATIENCE_MS && !fs.existsSync(swept); ms++) nodeFileSystem.sleep(1);
    assert.equal(await trying, 'got it');
    await sweeper.finish();
    store.close();
  });

  test(`an open that fails on damage leaves nothing behind (${locking})`, async () => {
    const path = newPath();
    const list = new PersistentList(path, { locking, initial: ['first'] });
    list.push('second');
    list.close();
    const [journal] = filesOf(path, '.journal');
    const offset = fs.readFileSync(journal).indexOf('first');
    const held = () => [openDescriptors(), process.getActiveResourcesInfo(), filesOf(path)];
    const before = held();
    flip(journal, offset);
    assert.throws(() => new PersistentList(path), coded('CORRUPT'));
    assert.deepEqual(held(), before);
    flip(journal, offset);
    const mended = new PersistentList(path, { lockTimeout: 0 });
    assert.equal(mended.push('third'), 3);
    mended.close();
  });

  // A lease tells containers apart by what /proc says.
  const inContainers = locking === 'lockfile' ? needs(test, 'proc') : test;
  inContainers(`jumping clocks and equal process ids have no effect (${locking})`, async () => {
    // Each job pretends to be process 1 in its own container, with a clock that jumps a day at every reading.
    const job = async ({ openStore, require, say, pause, sleep }, id, path, locking) => {
      const fs = require('node:fs');
      const [{ readlinkSync }, { now }] = [fs, Date];
      fs.readlinkSync = (link) => readlinkSync(link) + (link.endsWith('ns/pid') ? id : '');
      Object.defineProperty(process, 'pid', { value: 1 });
      let looks = id;
      Date.now = () => now() + ((looks++ % 3) - 1) * 86_400_000;
      say('ready');
      pause();
      const store = openStore(path, { locking });
      const counts = store.object('counts', { locked: 0, atomic: 0 });
      for (let i = 0; i < 30; i++) {
        store.transaction(() => counts.atomic++);
        await store.withLock('x', async () => (counts.locked += await sleep(1, 1)));
        if (i % 10 === 0) await store.compact();
      }
    };
    const path = newPath();
    await startTogether(3, job, path, locking);
    const store = openStore(path);
    assert.deepEqual({ ...store.object('counts') }, { locked: 90, atomic: 90 });
    store.close();
  });

  test(`neither proper-lockfile’s modules nor signal listeners reach the application (${locking})`, async () => {
    const [found] = await runProcess(
      async ({ openStore, require, say }, path, locking) => {
        const store = openStore(path, { locking });
        store.subscribe(() => {});
        await store.withLock('x', () => store.list('l').push(1));
        await store.compact();
        const isLoaded = Object.keys(require.cache).some((file) =>
          file.includes('proper-lockfile'),
        );
        say([isLoaded, process.eventNames().some((name) => /^SIG/.test(String(name)))]);
        store.close();
      },
      newPath(),
      locking,
    );
    assert.deepEqual(found, [false, false]);
  });
}

test('creators who ask for different locks agree on one', async () => {
  const job = ({ openStore, say, pause }, id, path) => {
    say('ready');
    pause();
    try {
      say(
        openStore(path, { locking: id % 2 ? 'flock' : 'lockfile' })
          .list('l')
          .push(id) > 0,
      );
    } catch (error) {
      say(error.code);
    }
  };
  const said = await startTogether(4, job, newPath());
  assert.deepEqual(said.slice(0, 2).sort(), ['PERDURE_INVALID', true]);
  assert.deepEqual(said.slice(2), said.slice(0, 2));
});

test.run();
