import assert from 'node:assert/strict';
import { test } from 'uvu';
import { startProcess, startThread } from '../../support/children.js';
import { coded, patient, turn, until } from '../../support/index.js';
import { everywhere, open, openApart } from '../../support/places.js';
import { assertFair, MOST_TURNS } from './fairness.js';
import { rob, robbing } from './rob.js';

const onlyTry = { timeout: 0 };
const got = () => 'got it';

/** Takes a lock, and gives the function that lets it go. */
function hold(store, name) {
  return new Promise((resolve, reject) => {
    const done = store.withLock(name, () => new Promise((end) => resolve(() => (end(), done))));
    done.catch(reject);
  });
}

const holdForEver = ({ open, say, sleep }, place) =>
  open(place).withLock('x', () => (say('held'), sleep(1e9)));

everywhere(test, 'tasks take turns in order, and get their own outcomes', async (place) => {
  const store = open(place);
  const steps = [];
  const task = async (n) => {
    steps.push(`in ${n}`);
    await turn();
    steps.push(`out ${n}`);
    if (n === 2) throw new Error('two');
    return n;
  };
  const outcomes = [1, 2, 3].map((n) => store.withLock('x', () => task(n)).catch((e) => e.message));
  assert.deepEqual(await Promise.all(outcomes), [1, 'two', 3]);
  assert.deepEqual(steps, ['in 1', 'out 1', 'in 2', 'out 2', 'in 3', 'out 3']);
  store.close();
});

everywhere(test, 'tasks, threads and processes lose no update across an await', async (place) => {
  const job = async ({ open, sleep }, place) => {
    const store = open(place);
    const counter = store.object('counter', { n: 0, arrived: 0 });
    store.transaction(() => counter.arrived++);
    await store.waitFor(() => counter.arrived === 4);
    const add = async () => {
      const { n } = counter;
      await sleep(1);
      counter.n = n + 1;
    };
    await Promise.all(Array.from({ length: 15 }, () => store.withLock('x', add)));
  };
  const starts = [startProcess, startProcess, startThread, startThread];
  await Promise.all(starts.map((start) => start(job, place).finish()));
  const store = open(place);
  assert.equal(store.object('counter').n, 60);
  store.close();
});

everywhere(test, 'a holder sees what the one before it wrote', async (place) => {
  const [store, other] = [open(place), openApart(place)];
  const [mine, theirs] = [store.list('l'), other.list('l')];
  for (let n = 0; n < 10; n += 2) {
    await store.withLock('x', () => (assert.equal(mine.length, n), mine.push(n)));
    await other.withLock('x', () => (assert.equal(theirs.length, n + 1), theirs.push(n)));
  }
  store.close();
  other.close();
});

for (const start of [startProcess, startThread]) {
  everywhere(test, `a lock dies with its holder: ${start.name}`, async (place) => {
    const store = open(place);
    for (let round = 0; round < 3; round++) {
      const holder = start(holdForEver, place);
      await holder.next();
      await assert.rejects(store.withLock('x', got, onlyTry), coded('LOCK_TIMEOUT'));
      const waiting = store.withLock('x', got, patient);
      await holder.kill();
      assert.equal(await waiting, 'got it');
    }
    store.close();
  });
}

everywhere(
  test,
  'a wait ends at a timeout, a signal or a close, and runs nothing',
  async (place) => {
    const store = open(place);
    let runs = 0;
    const fn = () => runs++;
    for (const waiter of [open(place), openApart(place)]) {
      const release = await hold(store, 'x');
      for (const timeout of [0, 20]) {
        const waiting = waiter.withLock('x', fn, { timeout });
        await assert.rejects(waiting, coded('LOCK_TIMEOUT', `${timeout} ms`, 'x'));
      }
      const controller = new AbortController();
      const { signal } = controller;
      setTimeout(() => controller.abort(new Error('enough')), 10);
      await assert.rejects(waiter.withLock('x', fn, { signal }), /enough/);
      await assert.rejects(waiter.withLock('free', fn, { signal }), /enough/);
      const closed = waiter.withLock('x', fn);
      await turn();
      waiter.close();
      await assert.rejects(closed, coded('CLOSED'));
      await release();
      assert.equal(await store.withLock('x', got, onlyTry), 'got it');
    }
    assert.equal(runs, 0);
    store.close();
  },
);

everywhere(test, 'those who give up leave the queue in working order', async (place) => {
  const store = open(place);
  const release = await hold(store, 'x');
  const impatient = store.withLock('x', got, { timeout: 1 });
  const staying = store.withLock('x', got);
  await assert.rejects(impatient, coded('LOCK_TIMEOUT', 'another task of this thread'));
  await release();
  assert.equal(await staying, 'got it');
  store.close();
});

everywhere(test, 'a lock is kept until its function ends, whatever is closed', async (place) => {
  const [store, other] = [open(place), openApart(place)];
  const controller = new AbortController();
  const options = { ...patient, signal: controller.signal };
  const fn = async (lost) => {
    controller.abort();
    store.close();
    await assert.rejects(other.withLock('x', got, { timeout: 20 }), coded('LOCK_TIMEOUT'));
    return lost.aborted;
  };
  assert.equal(await store.withLock('x', fn, options), false);
  assert.equal(await other.withLock('x', got, onlyTry), 'got it');
  other.close();
});

everywhere(test, 'taking a lock that one holds is an error, not a hang', async (place) => {
  const [store, twin] = [open(place), open(place)];
  let later;
  await store.withLock('x', async () => {
    await turn();
    const again = () => twin.withLock('x', got, patient);
    await assert.rejects(again(), coded('INVALID', 'already holds'));
    await assert.rejects(store.withLock('y', again), coded('INVALID', 'already holds'));
    later = turn().then(again);
  });
  assert.equal(await later, 'got it');
  store.close();
  twin.close();
});

everywhere(test, 'a listener is not taken for the holder whose commit it hears', async (place) => {
  const store = open(place);
  const list = store.list('l');
  let outcome;
  store.subscribe(() => (outcome = store.withLock('x', got).catch((error) => error)));
  await store.withLock('x', async () => {
    await turn();
    list.push(1);
    await turn();
  });
  assert.equal(await outcome, 'got it');
  store.close();
});

everywhere(test, 'any text is a name, and no two names are one lock', async (place) => {
  const [store, other] = [open(place), openApart(place)];
  const names = ['', 'a', 'A', 'a/b', '..', '../a', 'a\0', 'CON', 'commit', 'gate', "a'; --"];
  names.push('\ud800', '\ud801', '\ufffd', '\u00e9', 'e\u0301', '__proto__', 'n'.repeat(1e5));
  const releases = [];
  for (const name of names) {
    assert.equal(await other.withLock(name, got, onlyTry), 'got it');
    releases.push(await hold(store, name));
    await assert.rejects(other.withLock(name, got, onlyTry), coded('LOCK_TIMEOUT'));
  }
  assert.equal(other.list('l').push('writes go on'), 1);
  for (const release of releases) await release();
  store.close();
  other.close();
});

everywhere(test, 'bad arguments and a read-only store are refused', async (place) => {
  const store = open(place);
  const reader = open(place, { readOnly: true });
  await assert.rejects(store.withLock(7, got), coded('INVALID', 'name'));
  await assert.rejects(store.withLock('x'), coded('INVALID', 'needs a function'));
  await assert.rejects(store.withLock('x', got, { timeout: '1s' }), coded('INVALID', 'timeout'));
  await assert.rejects(reader.withLock('x', got), coded('READ_ONLY'));
  store.close();
  reader.close();
});

everywhere(test, 'a waiter does not starve beside a holder that loops', async (place) => {
  const store = open(place);
  const rounds = store.object('rounds', { n: 0, limit: MOST_TURNS });
  const hog = startProcess(async ({ open, block }, place) => {
    const store = open(place);
    const rounds = store.object('rounds');
    for (;;) {
      if (rounds.n >= rounds.limit) await store.waitFor(() => rounds.n < rounds.limit);
      await store.withLock('x', () => (rounds.n++, block(5)));
    }
  }, place);
  let last = 0;
  const race = async () => {
    const before = await store.waitFor(() => rounds.n > last && rounds.n, patient);
    last = await store.withLock(
      'x',
      () => ((rounds.limit = rounds.n + MOST_TURNS), rounds.n),
      patient,
    );
    return last - before;
  };
  await assertFair(race, { least: 9, among: 11, turns: 3 }).finally(hog.kill);
  store.close();
});

everywhere(test, 'heldLocks tells which locks have a living holder', async (place) => {
  const [store, other] = [open(place), openApart(place)];
  const names = ['mine', 'x', 'free', 'other'];
  assert.deepEqual(await store.heldLocks(names), []);
  const holder = startProcess(holdForEver, place);
  await holder.next();
  const releases = [await hold(store, 'mine'), await hold(other, 'other')];
  assert.deepEqual(await store.heldLocks(names), ['mine', 'x', 'other']);
  await assert.rejects(other.withLock('mine', got, onlyTry), coded('LOCK_TIMEOUT'));
  await holder.kill();
  for (const release of releases) await release();
  await until(async () => (await store.heldLocks(names)).length === 0);
  assert.deepEqual(await store.heldLocks([]), []);
  for (const bad of ['x', [1]]) await assert.rejects(store.heldLocks(bad), coded('INVALID'));
  store.close();
  other.close();
});

everywhere(
  robbing(test),
  'without its guard, a lost lock is signalled and refuses no write',
  async (place) => {
    const store = open(place);
    const list = store.list('l');
    const fn = async (lost) => {
      rob(place);
      await until(() => lost.aborted);
      list.push('written');
    };
    await store.withLock('x', fn, { guard: false });
    assert.deepEqual([...list], ['written']);
    store.close();
  },
);

test.run();
