// Several workers, of which some die, stall or lose their locks.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { openQueue } from 'perdure/queue';
import { test } from 'uvu';
import { rob, robbing } from '../core/sharing/rob.js';
import { KILLED_ITSELF, startProcess, startThread } from '../support/children.js';
import { apart, diskWith, newPath, until } from '../support/index.js';
import { everywhere, onEachBackend, openApart } from '../support/places.js';
import { EMPTY, heldJobs, only, queueAt } from './support.js';

/** Saves a checkpoint, and then blocks its thread until it is resumed. */
const stall = ({ open, openQueue, say, pause }, place) => {
  const queue = openQueue(open(place));
  const handler = (job) => {
    job.save('half way');
    say(job.data);
    pause();
    job.onDone(() => queue.store.list('results').push('the first worker'));
  };
  return queue.work(handler, { until: 'empty' });
};

everywhere(
  test,
  "a dead worker's job comes back with its checkpoint, and with no backoff",
  async (place) => {
    const queue = queueAt(place, { backoff: 3_600_000 });
    queue.add('long');
    const victim = startProcess(stall, place);
    await victim.next();
    queue.add('short');
    const runs = [];
    const working = queue.work(
      ({ data, attempt, saved }) => runs.push([data, attempt, saved]),
      EMPTY,
    );
    await until(() => queue.counts().done === 1);
    await victim.kill();
    await working;
    assert.deepEqual(runs, [
      ['short', 1, undefined],
      ['long', 2, 'half way'],
    ]);
    queue.close();
  },
);

test("a new worker starts with a dead one's job, also if that was a thread", async () => {
  const place = { path: newPath() };
  const queue = queueAt(place);
  for (const data of ['oldest', 'younger']) queue.add(data);
  const hang = ({ open, openQueue, say }, place) =>
    openQueue(open(place)).work(({ data }) => new Promise(() => say(data)));
  const victim = startThread(hang, place);
  await victim.next();
  await victim.kill();
  const runs = [];
  await queue.work(({ data }) => runs.push(data), EMPTY);
  assert.deepEqual(runs, ['oldest', 'younger']);
  queue.close();
});

everywhere(test, 'a living worker keeps its job, although its thread is blocked', async (place) => {
  const queue = queueAt(place);
  queue.add('slow');
  const slow = startProcess(stall, place);
  await slow.next();
  const { store } = queue;
  let looks = 0;
  const { heldLocks } = store;
  store.heldLocks = (names) => (looks++, heldLocks.call(store, names));
  const working = queue.work(assert.fail, EMPTY);
  await until(() => looks >= 3);
  slow.resume();
  await Promise.all([working, slow.finish()]);
  assert.deepEqual(
    [[...store.list('results')], queue.counts()],
    [['the first worker'], only({ done: 1 })],
  );
  queue.close();
});

everywhere(
  robbing(test),
  'a worker that has lost its job to another commits nothing for it',
  async (place) => {
    const queue = queueAt(place);
    const results = queue.store.list('results');
    queue.add('contested');
    const first = startProcess(stall, place);
    await first.next();
    rob(place);
    const { started, handler } = heldJobs();
    const working = queue.work(handler, EMPTY);
    await until(() => started.length === 1);
    queue.add('next');
    first.resume();
    assert.equal(await first.next(), 'next');
    queue.store.refresh();
    assert.deepEqual([[...results], queue.counts()], [[], only({ active: 2 })]);
    started[0].job.onDone(() => results.push('the second worker'));
    started[0].end();
    await until(() => results.length === 1);
    first.resume();
    await Promise.all([working, first.finish()]);
    assert.deepEqual(
      [[...results], queue.counts()],
      [['the second worker', 'the first worker'], only({ done: 2 })],
    );
    queue.close();
  },
);

everywhere(
  robbing(test),
  'a worker that loses its lock tells its jobs, and starts anew',
  async (place) => {
    const queue = queueAt(place);
    queue.add(1);
    const { started, handler } = heldJobs();
    const working = queue.work(handler, EMPTY);
    await until(() => started.length === 1);
    const { signal } = started[0].job;
    rob(place);
    await until(() => started.length === 2);
    assert.deepEqual([signal.aborted, started[1].job.attempt], [true, 2]);
    started[1].end();
    await working;
    queue.close();
  },
);

for (const [attempts, concurrency, deaths] of [
  [3, 1, 3],
  [3, 4, 3],
  [1, 4, 2],
]) {
  const title = `a job that kills its workers fails, and no other: ${attempts} attempts, ${concurrency} at a time`;
  onEachBackend(test, title, async (place) => {
    const queue = queueAt(place);
    for (const data of ['a', 'killer', 'b', 'c', 'd']) queue.add(data);
    const work = ({ open, openQueue, sleep }, place, attempts, concurrency) => {
      const handler = async ({ data }) => {
        if (data === 'killer') process.kill(process.pid, 'SIGKILL');
        await sleep(5);
      };
      return openQueue(open(place), { attempts }).work(handler, { until: 'empty', concurrency });
    };
    const endings = [];
    while (endings.at(-1) !== 0 && endings.length < 10)
      endings.push(await startProcess(work, place, attempts, concurrency).exit);
    queue.store.refresh();
    assert.deepEqual(endings, [...Array(deaths).fill(KILLED_ITSELF), 0]);
    assert.deepEqual(queue.counts(), only({ done: 4, failed: 1 }));
    const [{ data, error }] = queue.failed();
    assert.deepEqual([data, /died/.test(error.message)], ['killer', true]);
    queue.close();
  });
}

test('a job that must run alone waits for the others, but not for one that hangs', async () => {
  const queue = queueAt({ path: newPath() });
  for (const data of ['hangs', 'loner', 'after']) queue.add(data);
  queue.store.dict('queue:default:jobs').get(2).runsAlone = true;
  const { started, handler } = heldJobs();
  const { now } = performance;
  let skippedMs = 0;
  performance.now = () => now.call(performance) + skippedMs;
  const working = queue.work(handler, { ...EMPTY, concurrency: 3 });
  for (const count of [1, 2, 3]) {
    await until(() => started.length >= count);
    // The clock stands still, so that a stalled machine lets nothing start early.
    const frozenAt = performance.now();
    performance.now = () => frozenAt;
    await sleep(50);
    assert.equal(started.length, count);
    skippedMs += 5000;
    performance.now = () => now.call(performance) + skippedMs;
  }
  started.forEach(({ end }) => end());
  await working.finally(() => delete performance.now);
  queue.close();
});

test('an idle worker takes no lock and writes nothing', async () => {
  const calls = [];
  const noting =
    (name) =>
    (real, ...args) => (calls.push(name), real(...args));
  const path = newPath();
  const disk = diskWith({ tryLock: noting('lock'), write: noting('write'), stat: noting('look') });
  const [queue, other] = [openQueue(apart(path, disk)), openQueue(path)];
  other.add('far off', { delay: 3_600_000 });
  const stop = new AbortController();
  const working = queue.work(assert.fail, { signal: stop.signal });
  await sleep(20);
  calls.length = 0;
  await until(() => (other.store.list('noise').push(1), calls.length > 12));
  assert.deepEqual([...new Set(calls)], ['look']);
  stop.abort();
  await working;
  queue.close();
  other.close();
});

/** Starts a worker with slow commits, as if many writers were waiting, and a second worker that holds a job. */
async function startFarWorker(place, handler, options) {
  const [colleague, queue] = [queueAt(place), openQueue(openApart(place))];
  const held = heldJobs();
  colleague.add('held');
  const stop = new AbortController();
  const holding = colleague.work(held.handler, { signal: stop.signal });
  await until(() => held.started.length === 1);
  colleague.store.transaction(() => Array.from({ length: 40 }, (_, n) => colleague.add(n)));
  const { store } = queue;
  const { transactionAsync } = store;
  const gate = { opening: undefined };
  store.transactionAsync = async (...args) => {
    await (gate.opening ??= sleep(25).then(() => (gate.opening = undefined)));
    return transactionAsync.apply(store, args);
  };
  const working = queue.work(handler, { signal: stop.signal, ...options });
  async function finish() {
    stop.abort();
    held.started[0].end();
    await Promise.all([holding, working]);
    const counts = (store.refresh(), queue.counts());
    colleague.close();
    store.close();
    return counts;
  }
  return { queue, finish };
}

onEachBackend(
  test,
  'behind slow commits a worker claims ahead, and gives back what cannot start',
  async (place) => {
    let [mostActive, isSlow, runs] = [0, false, 0];
    const slow = heldJobs();
    const { queue, finish } = await startFarWorker(place, (job) => {
      assert.equal(job.attempt, 1);
      runs++;
      mostActive = Math.max(mostActive, queue.counts().active);
      if (mostActive <= 3 || isSlow) return;
      isSlow = true;
      return slow.handler(job);
    });
    await until(() => isSlow && queue.counts().active === 2);
    slow.started[0].end();
    await until(() => queue.counts().active > 3 || queue.counts().waiting === 0);
    assert.deepEqual(await finish(), only({ done: 1 + runs, waiting: 40 - runs }));
  },
);

test('prefetch: false claims no job before it can start', async () => {
  const active = [];
  const handler = () => active.push(queue.counts().active);
  const { queue, finish } = await startFarWorker({ path: newPath() }, handler, { prefetch: false });
  await until(() => active.length >= 8);
  await finish();
  assert.deepEqual([...new Set(active)], [2]);
});

test.run();
