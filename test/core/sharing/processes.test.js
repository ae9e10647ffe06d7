// The guarantees between processes and threads, on every backend.
import assert from 'node:assert/strict';
import { test } from 'uvu';
import { startProcess, startThread } from '../../support/children.js';
import { coded, patient, until } from '../../support/index.js';
import { needs } from '../../support/needs.js';
import { everywhere, open } from '../../support/places.js';
import { assertFair, MOST_TURNS } from './fairness.js';

async function pushTogether({ open, say }, place, name) {
  const store = open(place);
  const [arrived, list] = [store.set('arrived'), store.list('l')];
  arrived.add(name);
  await store.waitFor(() => arrived.size === 4);
  for (let i = 0; i < 100; i++) list.push(`${name}${i}`);
  await store.waitFor(() => list.length >= 400);
  say([...list]);
}

for (const start of [startProcess, startThread]) {
  everywhere(test, `four push 100 items each, in one order: ${start.name}`, async (place) => {
    const names = ['a', 'b', 'c', 'd'];
    const said = await Promise.all(names.map((name) => start(pushTogether, place, name).finish()));
    const [[order]] = said;
    for (const each of said) assert.deepEqual(each, [order]);
    for (const name of names) {
      const own = Array.from({ length: 100 }, (_, i) => `${name}${i}`);
      assert.deepEqual(
        order.filter((item) => item.startsWith(name)),
        own,
      );
    }
  });
}

everywhere(test, 'a process that sleeps through three compactions loses nothing', async (place) => {
  const sleeper = startProcess(({ open, say, pause }, place) => {
    const store = open(place);
    const list = store.list('l');
    say(list.push('early'));
    pause();
    list.push('late');
    say([...list]);
  }, place);
  await sleeper.next();
  const store = open(place);
  const list = store.list('l');
  for (let i = 0; i < 3; i++) {
    list.push(i);
    await store.compact();
  }
  list.push(3);
  sleeper.resume();
  const expected = ['early', 0, 1, 2, 3, 'late'];
  assert.deepEqual(await sleeper.finish(), [1, expected]);
  assert.deepEqual([...list], expected);
  store.close();
});

everywhere(test, 'threads are terminated inside a transaction, again and again', async (place) => {
  const job = ({ open, say, block }, place, round) => {
    const store = open(place);
    const list = store.list('l');
    list.push(round);
    store.transaction(() => {
      list.push('never');
      say('inside');
      for (;;) if (round % 2) block(1e9);
    });
  };
  const store = open(place);
  const list = store.list('l');
  const expected = [];
  for (let round = 0; round < 8; round++) {
    const thread = startThread(job, place, round);
    await thread.next();
    const ended = thread.kill();
    // The lock must come free even while this thread is blocked waiting for it.
    if (round < 4) await ended;
    list.push('on');
    expected.push(round, 'on');
    await ended;
  }
  assert.deepEqual([...list], expected);
  store.close();
});

everywhere(test, 'threads are terminated at any point of a write loop', async (place) => {
  const job = ({ open, say }, place) => {
    const store = open(place, { durability: 'relaxed' });
    const pair = store.object('pair', { up: 0, down: 0 });
    for (;;) say(store.transaction(() => (pair.down--, ++pair.up)));
  };
  const acknowledged = [];
  for (let round = 0; round < 4; round++) {
    const threads = [startThread(job, place), startThread(job, place)];
    for (const thread of threads) await thread.next();
    await Promise.all(threads.map((thread) => thread.kill()));
    acknowledged.push(...threads.flatMap(({ said }) => said));
  }
  const store = open(place);
  const { up, down } = store.object('pair');
  assert.equal(up + down, 0);
  assert.equal(new Set(acknowledged).size, acknowledged.length);
  assert.ok(acknowledged.every((n) => n <= up));
  store.close();
});

everywhere(test, 'a thread that waits for the lock can be terminated', async (place) => {
  const holder = startProcess(({ open, say, pause }, place) => {
    const store = open(place);
    store.transaction(() => (store.list('l').push('holder'), say('inside'), pause()));
  }, place);
  await holder.next();
  const waiter = startThread(({ open, say }, place) => {
    const store = open(place, { lockTimeout: Infinity });
    say('waiting');
    store.list('l').push('waiter');
  }, place);
  await waiter.next();
  await new Promise((resolve) => setTimeout(resolve, 50));
  await waiter.kill();
  holder.resume();
  await holder.finish();
  const store = open(place);
  store.list('l').push('next');
  assert.deepEqual([...store.list('l')], ['holder', 'next']);
  store.close();
});

everywhere(
  needs(test, 'signals'),
  'a suspended holder makes others time out, and loses nothing',
  async (place) => {
    const creator = open(place);
    creator.list('l');
    creator.close();
    const store = open(place, { lockTimeout: 100 });
    const list = store.list('l');
    const holder = startProcess(({ open, say, pause }, place) => {
      const store = open(place);
      store.transaction(() => (store.list('l').push('holder'), say('inside'), pause()));
    }, place);
    await holder.next();
    holder.signal('SIGSTOP');
    for (let i = 0; i < 3; i++)
      assert.throws(() => list.push('lost'), coded('LOCK_TIMEOUT', '100 ms'));
    assert.deepEqual([...list], []);
    holder.signal('SIGCONT');
    holder.resume();
    await holder.finish();
    // PostgreSQL releases a dead client's lock only after some delay.
    await until(() => {
      try {
        return list.push('next');
      } catch (error) {
        coded('LOCK_TIMEOUT')(error);
      }
    });
    assert.deepEqual([...list], ['holder', 'next']);
    store.close();
  },
);

everywhere(test, 'a writer does not starve beside one in a tight loop', async (place) => {
  const store = open(place, { durability: 'relaxed' });
  const counts = store.object('counts', { hog: 0, limit: MOST_TURNS });
  const hog = startProcess(async ({ open, block }, place) => {
    const store = open(place, { durability: 'relaxed' });
    const counts = store.object('counts');
    for (;;) {
      while (counts.hog < counts.limit) store.transaction(() => (counts.hog++, block(5)));
      await store.waitFor(() => counts.hog < counts.limit);
    }
  }, place);
  let last = 0;
  const race = async () => {
    const before = await store.waitFor(() => counts.hog > last && counts.hog, patient);
    last = store.transaction(() => ((counts.limit = counts.hog + MOST_TURNS), counts.hog));
    return last - before;
  };
  await assertFair(race, { least: 18, among: 21, turns: 2 }).finally(hog.kill);
  store.close();
});

everywhere(test, 'the workers of a cluster share a counter', async (place) => {
  const job = async ({ open, say, require }, place) => {
    const cluster = require('node:cluster');
    const store = open(place);
    const counter = store.dict('counter');
    if (cluster.isWorker) {
      const add = () => counter.update('n', (n = 0) => n + 1);
      for (let i = 0; i < 25; i++) await store.withLock('x', add).then(add);
      return cluster.worker.disconnect();
    }
    // The workers are forked with the lock held, and must not inherit it.
    await store.withLock('x', () => [1, 2, 3].forEach(() => cluster.fork()));
    cluster.on('exit', (worker, code) => {
      if (code !== 0) process.exitCode = 1;
      if (Object.keys(cluster.workers).length === 0) say(counter.get('n'));
    });
  };
  assert.equal((await startProcess(job, place).finish()).at(-1), 150);
});

test.run();
