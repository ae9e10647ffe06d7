// Calls that wait for the server without blocking, and what idle clients cost it.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { openQueue } from 'perdure/queue';
import { test } from 'uvu';
import { runProcess, startProcess } from '../../support/children.js';
import { until } from '../../support/index.js';
import { open } from '../../support/places.js';
import { placeOn, sharedServer } from '../../support/postgres.js';
import { listAt, startClient } from './clients.js';
import { CUTS } from './network.js';
import { scenario } from './scenario.js';

const server = await sharedServer();

const pushBoth = ({ store, list }) =>
  Promise.all(['a', 'b'].map((item) => store.transactionAsync(() => list.push(item))));

for (const when of ['before', 'during', 'sent', 'after', 'on one side']) {
  scenario(
    `a group whose connection is cut ${when} lands once`,
    async ({ network, place, direct }) => {
      const client = await startClient(place, [pushBoth]);
      network.atCommit = CUTS[when];
      assert.deepEqual([await client.step(), network.atCommit], [[1, 2], undefined]);
      assert.deepEqual(listAt(direct), ['a', 'b']);
    },
  );
}

/** Cuts the next commit before it reaches the server, and lets another client write before the first is back. */
async function overtake(network, direct) {
  await new Promise((resolve) => {
    network.atCommit = (near, far) => {
      network.isOpen = false;
      far.on('close', resolve);
      CUTS.before(near, far);
    };
  });
  await runProcess(({ open }, place) => void open(place).list('l').push('other'), direct);
  network.isOpen = true;
}

scenario(
  'a group that another client overtakes is undone, and nobody has acted on it',
  async ({ network, place, direct }) => {
    const client = await startClient(place, [
      async ({ store, list, sleep }) => {
        const events = [];
        const unsubscribe = store.subscribe(({ local }) => events.push(local));
        let hasRun = false;
        const call = store.transactionAsync(() => (hasRun = list.push('undone') > 0));
        while (!hasRun) await sleep(0);
        const seen = store.waitFor(() => list[0]);
        const outcomes = await Promise.allSettled([call, store.flush()]);
        const first = await seen;
        unsubscribe();
        return [outcomes.map(({ reason }) => reason?.code), first, [...list], events];
      },
    ]);
    const [, outcome] = await Promise.all([overtake(network, direct), client.step()]);
    assert.deepEqual(outcome, [Array(2).fill('PERDURE_WRITE_FAILED'), 'other', ['other'], [false]]);
  },
);

scenario(
  'an edit of a value whose removal is then undone is saved',
  async ({ network, place, direct }) => {
    const client = await startClient(place, [
      ({ list }) => list.push({ n: 0 }),
      async ({ store, list, sleep }) => {
        let removed;
        const call = store
          .transactionAsync(() => (removed = list.shift()))
          .catch(({ code }) => code);
        while (!removed) await sleep(0);
        removed.n = 1;
        return [await call, list[0] === removed];
      },
    ]);
    await client.step();
    const [, outcome] = await Promise.all([overtake(network, direct), client.step()]);
    assert.deepEqual(outcome, ['PERDURE_WRITE_FAILED', true]);
    assert.deepEqual(
      listAt(direct, (item) => item.n ?? item),
      [1, 'other'],
    );
  },
);

test('a lock that arrives while its thread is busy goes on to the next writer', async () => {
  const place = placeOn(server);
  const busy = startProcess(async ({ open, say, pause, sleep }, place) => {
    const store = open(place);
    const list = store.list('l');
    say('open');
    pause();
    const call = store.transactionAsync(() => list.push('busy'), { timeout: Infinity });
    await sleep(20);
    say('asked');
    pause();
    say(await call);
  }, place);
  await busy.next();
  const holder = startProcess(({ open, say, pause }, place) => {
    open(place).transaction(() => (say('held'), pause()));
  }, place);
  await holder.next();
  busy.resume();
  await busy.next();
  holder.resume();
  await holder.finish();
  await runProcess(({ open }, place) => void open(place).list('l').push('next'), place);
  busy.resume();
  assert.equal(await busy.next(), 2);
  assert.deepEqual(listAt(place), ['next', 'busy']);
});

test('a big commit frees the lock without a turn of its event loop', async () => {
  const place = placeOn(server);
  const busy = startProcess(async ({ open, say, pause }, place) => {
    const store = open(place);
    const list = store.list('l');
    const push = () => (queueMicrotask(() => (say('sent'), pause())), list.push('x'.repeat(1.2e6)));
    say(await store.transactionAsync(push));
  }, place);
  await busy.next();
  await runProcess(({ open }, place) => void open(place).list('l').push('next'), place);
  busy.resume();
  assert.equal(await busy.next(), 1);
  assert.deepEqual(listAt(place), ['x'.repeat(1.2e6), 'next']);
});

scenario(
  'a subscriber whose read fails waits for news before it asks again',
  async ({ network, place, direct }) => {
    const client = await startClient(place, [
      async ({ store, say, pause, sleep }) => {
        const warned = new Promise((resolve) => process.once('warning', resolve));
        const unsubscribe = store.subscribe(() => {});
        say('subscribed');
        pause();
        const start = performance.now();
        await warned;
        await sleep(300);
        return (unsubscribe(), performance.now() - start);
      },
    ]);
    await client.step();
    await notificationsFor(network, direct, 1);
    const id = '(SELECT id FROM perdure.perdure_stores WHERE name = $1)';
    await server.sql(
      `UPDATE perdure.perdure_commits SET checksum = 1 WHERE store = ${id}`,
      direct.name,
    );
    let reads = 0;
    network.onRequest = (bytes) => (reads += bytes.includes('EXECUTE follow'));
    const tookMs = await client.step();
    // Each heartbeat may cause one more read.
    assert.ok(reads >= 1 && reads <= 3 + tookMs / 2000, `${reads} reads`);
  },
);

test('a close after an attach ends the connection before the event loop turns', () => {
  const place = placeOn(server);
  const store = open(place);
  const { blobs } = store.engine.backend;
  store.attach('never stored');
  store.close();
  assert.throws(() => blobs.list(), /has been closed/);
});

scenario('a timeout ends a call whose server does not answer', async ({ network, place }) => {
  const client = await startClient(place, [
    ({ store }) => store.transactionAsync(() => 1, { timeout: 1 }),
  ]);
  network.silence();
  assert.equal(await client.step(), 'PERDURE_LOCK_TIMEOUT');
  await client.kill();
});

/** One of two processes. It reports the calls that blocked while waiting for its connection's thread. */
async function workWithoutBlocking({ open, openQueue, say, pause, sleep }, place, isWriter) {
  const store = open(place);
  const [dict, queue] = [store.dict('d'), openQueue(store, { backoff: 0 })];
  say('open');
  pause();
  const { wait } = Atomics;
  const blocks = [];
  Error.stackTraceLimit = 20;
  const waiting = store.waitFor(() => dict.get('n') === 19);
  Atomics.wait = (...args) => (blocks.push(new Error().stack), wait(...args));
  // Each of these goes into a file of its own, and together they call for a compaction.
  for (let n = 0; isWriter && n < 20; n++)
    await dict.transactionAsync(() => dict.set('big', Buffer.alloc(100_000, n)).set('n', n));
  await waiting;
  for (let n = 0; n < 3; n++) {
    await store.withLock('x', () => sleep(20));
    await store.withLock('x', () => {}, { timeout: 1 }).catch(() => {});
  }
  await store.transactionAsync(() => Array.from({ length: 20 }, (_, n) => queue.add(n)));
  const handler = ({ data, attempt }) => (attempt > 1 || data % 7 ? sleep(1) : Promise.reject());
  await queue.work(handler, { until: 'empty', concurrency: 2 });
  while (store.engine.backend.replayBytes > 1e6 && isWriter)
    await dict.transactionAsync(() => dict.set('big', Buffer.alloc(100_000, store.generation)));
  Atomics.wait = wait;
  say(blocks);
}

test('commits, compaction, named locks, waitFor and a queue never block', async () => {
  const place = placeOn(server);
  const clients = [true, false].map((isWriter) =>
    startProcess(workWithoutBlocking, place, isWriter),
  );
  for (const client of clients) await client.next();
  for (const client of clients) client.resume();
  for (const client of clients) assert.deepEqual(await client.finish(), ['open', []]);
  const queue = openQueue(open(place));
  assert.deepEqual([queue.counts().done, queue.store.stats().snapshotGeneration > 0], [40, true]);
  queue.store.close();
});

/** Counts the notifications for the network's clients while another makes so many commits, one by one. */
async function notificationsFor(network, direct, commits) {
  let count = 0;
  network.onAnswer = (bytes) =>
    (count += bytes.toString('latin1').split(/perdure_\d+\0\d+\0/).length - 1);
  const store = open(direct);
  for (let n = 0; n < commits; n++) await sleep(2, store.list('l').push(n));
  store.close();
  return count;
}

scenario(
  'a client stops listening while it does not read, and then misses nothing',
  async ({ network, place, direct }) => {
    const follow = async ({ list, sleep, say }) => {
      const { length } = await sleep(0, list);
      say(length);
      while (list.length === length) await sleep(1);
      return list.length - length;
    };
    const client = await startClient(place, [follow]);
    let commits = 0;
    await until(async () => ((commits += 20), (await notificationsFor(network, direct, 20)) === 0));
    assert.equal(await client.step(), commits);
    const count = await notificationsFor(network, direct, 1);
    assert.equal(await client.next(), 1);
    assert.ok(count <= 1);
  },
);

scenario(
  'a subscriber whose thread was blocked hears of every commit',
  async ({ network, place, direct }) => {
    const client = await startClient(place, [
      async ({ store, say, pause, sleep }) => {
        let heard = 0;
        const unsubscribe = store.subscribe(() => heard++);
        await sleep(1);
        say('subscribed');
        pause();
        while (heard < 40) await sleep(1);
        say('caught up');
        while (heard < 41) await sleep(1);
        return (unsubscribe(), heard);
      },
    ]);
    await client.step();
    await notificationsFor(network, direct, 40);
    assert.equal(await client.step(), 'caught up');
    await notificationsFor(network, direct, 1);
    assert.equal(await client.next(), 41);
  },
);

scenario(
  'idle workers take no lock while a colleague works',
  async ({ network, place, direct }) => {
    const queue = openQueue(open(direct));
    const stop = new AbortController();
    let finish;
    queue.add('long');
    const working = queue.work(() => new Promise((resolve) => (finish = resolve)), {
      signal: stop.signal,
    });
    await until(() => finish);
    let [looks, locks] = [0, 0];
    network.onRequest = (bytes) => {
      if (bytes.includes('pg_locks')) looks++;
      if (bytes.includes('pg_advisory_lock(')) locks++;
    };
    const idle = ({ open, openQueue }, place) =>
      openQueue(open(place)).work(() => {}, { until: 'empty' });
    const workers = [1, 2].map(() => startProcess(idle, place));
    await until(() => (queue.store.list('noise').push(1), looks >= 8));
    stop.abort();
    finish();
    await Promise.all([working, ...workers.map((worker) => worker.finish())]);
    assert.equal(locks, 0);
    queue.store.close();
  },
);

test.run();
