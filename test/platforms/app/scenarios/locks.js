import assert from 'node:assert/strict';
import fs from 'node:fs';
import { createRequire } from 'node:module';
import { setTimeout as sleep } from 'node:timers/promises';
import { openStore } from 'perdure';
import { ALL_LOCKS, EACH_PROVIDER, filesOf, finishAll, hearAll, options } from '../tools.js';
import { PATIENCE_MS, range, startProcess, startThread, verify } from '../tools.js';

function holdCommitLock({ openStore, options, say, block }) {
  const store = openStore('store', options);
  const counts = store.dict('counts');
  store.transaction(() => {
    counts.set('uncommitted', 1);
    say();
    block(Infinity);
  });
}

/** A holder of the commit lock keeps writers out until it is killed, and commits nothing. */
async function killHolder(start) {
  const store = openStore('store', { ...options, lockTimeout: 300 });
  const counts = store.dict('counts');
  const holder = start(holdCommitLock);
  await holder.hear();
  assert.throws(() => counts.set('early', 1), { code: 'PERDURE_LOCK_TIMEOUT' });
  await holder.kill();
  await store.transactionAsync(() => counts.set('late', 1), { timeout: PATIENCE_MS });
  assert.deepEqual([...counts.keys()], ['late']);
  store.close();
}

export default [
  {
    title: 'a transaction keeps others out until its process is killed',
    locks: ALL_LOCKS,
    run: () => killHolder(startProcess),
  },
  {
    title: 'a transaction keeps others out until its thread is terminated',
    locks: ALL_LOCKS,
    run: () => killHolder(startThread),
  },
  {
    title: 'the lock covers the same bytes with either provider',
    locks: EACH_PROVIDER,
    only: 'windows',
    run() {
      const store = openStore('store');
      store.dict('counts');
      // Load fs-ext to probe the lock. Its note goes to another folder, since scenario.js expects a
      // note only from the provider under test.
      const { TEST_PROVIDER, TEST_NOTES } = process.env;
      Object.assign(process.env, { TEST_PROVIDER: 'fs-ext', TEST_NOTES: '.' });
      const { lockFileExSync } = createRequire(import.meta.url)('fs-ext-extra-prebuilt');
      Object.assign(process.env, { TEST_PROVIDER, TEST_NOTES });
      const isFree = (offset) => {
        const fd = fs.openSync('store/perdure.commit.lock', 'r');
        try {
          lockFileExSync(fd, 3, offset, 0, 1, 0);
          return true;
        } catch (error) {
          assert.equal(error.code, 'EWOULDBLOCK');
          return false;
        } finally {
          fs.closeSync(fd);
        }
      };
      const look = () => [0, 0xfffeffff, 0xffff0000].map(isFree);
      assert.deepEqual(store.transaction(look), [false, false, true]);
      assert.deepEqual(look(), [true, true, true]);
      store.close();
    },
  },
  {
    title: 'withLock has one holder at a time beside waiters',
    locks: ALL_LOCKS,
    async run() {
      const store = openStore('store', options);
      const state = store.object('state', { count: 0 });
      let waiters;
      await store.withLock('turn', async () => {
        waiters = range(3).map(() =>
          startProcess(async ({ openStore, options, say, sleep }) => {
            const store = openStore('store', options);
            const state = store.object('state');
            say();
            for (let i = 0; i < 20; i++) {
              await store.withLock('turn', async () => {
                const { count } = state;
                await sleep(1);
                state.count = count + 1;
              });
            }
          }),
        );
        await hearAll(waiters);
        await sleep(100);
        assert.equal(state.count, 0);
      });
      await finishAll(waiters);
      assert.equal(state.count, 60);
      assert.deepEqual(await store.heldLocks(['turn']), []);
      assert.deepEqual(
        filesOf('store', '').filter((name) => /^perdure\.[0-9a-f]{32}/.test(name)),
        [],
      );
      store.close();
    },
  },
  {
    title: 'withLock passes to a waiter when its holder is killed',
    locks: ALL_LOCKS,
    async run() {
      const store = openStore('store', options);
      const log = store.list('log');
      const holder = startProcess(({ openStore, options, say, stopped }) => {
        const store = openStore('store', options);
        return store.withLock('turn', () => (store.list('log').push('first'), say(), stopped()));
      });
      await holder.hear();
      assert.deepEqual(await store.heldLocks(['turn', 'other']), ['turn']);
      await assert.rejects(store.withLock('turn', assert.fail, { timeout: 0 }), {
        code: 'PERDURE_LOCK_TIMEOUT',
      });
      const waiting = store.withLock('turn', () => log.push('second'), { timeout: PATIENCE_MS });
      await holder.kill();
      await waiting;
      assert.deepEqual([...log], ['first', 'second']);
      store.close();
    },
  },
  {
    title: 'threads and a process count together',
    locks: ALL_LOCKS,
    async run() {
      const store = openStore('store', options);
      const counts = store.dict('counts');
      const count = ({ openStore, options }) => {
        const counts = openStore('store', options).dict('counts');
        for (let i = 0; i < 50; i++) counts.update('hits', (hits = 0) => hits + 1);
      };
      await finishAll([startThread(count), startThread(count), startProcess(count)]);
      // This one loads its provider after other threads have unloaded theirs.
      await finishAll([startThread(count)]);
      assert.equal(counts.get('hits'), 200);
      store.close();
      verify('store');
    },
  },
];
