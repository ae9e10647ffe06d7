import assert from 'node:assert/strict';
import { getEventListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { test } from 'uvu';
import { runProcess, startProcess } from '../../support/children.js';
import { coded, patient, turn, until } from '../../support/index.js';
import { everywhere, KINDS, open, openApart } from '../../support/places.js';
import { needs } from '../../support/needs.js';

everywhere(test, 'gives the first truthy result, now or after a commit', async (place) => {
  const store = open(place);
  const dict = store.dict('d');
  assert.equal(await store.waitFor(() => 'now', { timeout: 0 }), 'now');
  const waiting = store.waitFor(() => dict.get('k'), { timeout: 2 ** 40 });
  for (const value of [0, '', 'yes']) {
    await sleep(3);
    dict.set('k', value);
  }
  assert.equal(await waiting, 'yes');
  store.close();
});

everywhere(test, 'a timeout, a signal, a close and an error each end the wait', async (place) => {
  const store = open(place);
  const list = store.list('l');
  let tries = 0;
  const never = () => void tries++;
  await assert.rejects(store.waitFor(never, { timeout: 0 }), coded('TIMEOUT', '0 ms'));
  const controller = new AbortController();
  const { signal } = controller;
  await assert.rejects(store.waitFor(never, { timeout: 10, signal }), coded('TIMEOUT', '10 ms'));
  assert.deepEqual(getEventListeners(signal, 'abort'), []);
  const aborted = store.waitFor(never, { signal });
  controller.abort(new Error('enough'));
  await assert.rejects(aborted, /enough/);
  await assert.rejects(store.waitFor(never, { signal }), /enough/);
  const failing = store.waitFor(() => list.length > 0 && assert.fail('broken'));
  list.push(1);
  await assert.rejects(failing, /broken/);
  const closed = store.waitFor(never);
  store.close();
  await assert.rejects(closed, coded('CLOSED'));
  await assert.rejects(store.waitFor(never), coded('CLOSED'));
  assert.equal(tries, 4);
});

everywhere(test, 'bad arguments are refused', async (place) => {
  const store = open(place);
  for (const fn of [async () => true, () => Promise.resolve(true)]) {
    await assert.rejects(store.waitFor(fn), coded('ASYNC_TRANSACTION', 'waitFor'));
  }
  await assert.rejects(store.waitFor(true), coded('INVALID', 'needs a function'));
  for (const options of [{ timeout: -1 }, { timeout: NaN }, { signal: {} }, { timeOut: 1 }, 5]) {
    await assert.rejects(store.waitFor(Date.now, options), coded('INVALID', 'option'));
  }
  store.close();
});

everywhere(test, 'a wait that is given up takes nothing from a queue', async (place) => {
  const store = open(place);
  const queue = store.list('queue');
  const controller = new AbortController();
  const waiting = store.waitFor(() => queue.shift(), { signal: controller.signal });
  queue.push('job');
  controller.abort();
  await assert.rejects(waiting, { name: 'AbortError' });
  await turn();
  assert.deepEqual([...queue], ['job']);
  store.close();
});

everywhere(test, 'never sees a transaction that is undone', async (place) => {
  const store = open(place);
  const list = store.list('l');
  let waiting;
  const undone = () => {
    list.push('undone');
    waiting = store.waitFor(() => list[0], patient);
    throw new Error('undo');
  };
  assert.throws(() => store.transaction(undone), /undo/);
  list.push('kept');
  assert.equal(await waiting, 'kept');
  store.close();
});

everywhere(test, 'a commit that lands during a try is not missed', async (place) => {
  const [store, other] = [open(place), openApart(place)];
  const [flags, empty] = [store.set('flags'), store.list('empty')];
  // `write` and `refresh` make the store catch up with a commit that came too late for the condition to see.
  const endings = { nothing: () => {}, write: () => empty.shift(), refresh: () => store.refresh() };
  for (const [name, ending] of Object.entries(endings)) {
    for (const lateTry of [1, 2]) {
      const flag = `${name} ${lateTry}`;
      let tries = 0;
      const waiting = store.waitFor(() => {
        const isSet = flags.has(flag);
        if (++tries === lateTry) other.set('flags').add(flag);
        ending();
        return isSet;
      }, patient);
      if (lateTry === 2) flags.add(`wake ${name}`);
      assert.equal(await waiting, true);
    }
  }
  store.close();
  other.close();
});

everywhere(test, 'a function that always writes does not wake itself', async (place) => {
  const store = open(place);
  const counts = store.object('counts', { tries: 0, other: 0 });
  const waiting = store.waitFor(() => ++counts.tries > 50);
  counts.other++;
  while (counts.tries < 2) await turn();
  await sleep(50);
  assert.equal(counts.tries, 2);
  store.close();
  await assert.rejects(waiting, coded('CLOSED'));
});

everywhere(test, 'two functions that wake each other still let timers run', async (place) => {
  const store = open(place);
  const counts = store.object('counts', { tries: 0 });
  const waits = [1, 2].map(() => store.waitFor(() => ++counts.tries > 2000, { timeout: 5 }));
  await Promise.all(waits.map((waiting) => assert.rejects(waiting, coded('TIMEOUT'))));
  store.close();
});

everywhere(test, 'consumers that wait on a queue get each job exactly once', async (place) => {
  const consume = async ({ open, say }, place) => {
    const store = open(place);
    const queue = store.list('queue');
    say('ready');
    for (let job; (job = await store.waitFor(() => queue.shift())) !== 'stop';) say(job);
  };
  const consumers = [1, 2, 3].map(() => startProcess(consume, place));
  for (const consumer of consumers) await consumer.next();
  const store = open(place);
  const queue = store.list('queue');
  const jobs = Array.from({ length: 100 }, (_, i) => i + 1);
  for (const job of jobs) {
    queue.push(job);
    if (job % 5 === 0) await store.waitFor(() => queue.length === 0, patient);
  }
  queue.push('stop', 'stop', 'stop');
  const said = await Promise.all(consumers.map((consumer) => consumer.finish()));
  const done = said.flatMap((each) => each.slice(1)).sort((a, b) => a - b);
  assert.deepEqual(done, jobs);
  store.close();
});

everywhere(test, 'a wait that has ended does not keep its process alive', async (place) => {
  const said = await runProcess(async ({ open, say }, place) => {
    const store = open(place);
    const list = store.list('l');
    setTimeout(() => list.push('came'), 5);
    say(await store.waitFor(() => list[0], { timeout: 1e9 }));
    say(await store.waitFor(() => list[0], { timeout: 1e9 }));
    say(await store.waitFor(() => list[1], { timeout: 5 }).catch(({ code }) => code));
  }, place);
  assert.deepEqual(said, ['came', 'came', 'PERDURE_TIMEOUT']);
});

needs(test, 'postgres')(
  "an idle waiter does not take a server's write lock after each commit",
  async () => {
    const place = await KINDS.postgres();
    const [store, other] = [open(place), openApart(place)];
    const [inbox, noise] = [store.list('inbox'), other.list('noise')];
    let [tries, isStopped] = [0, false];
    const take = () => (tries++, store.transaction(() => (isStopped ? 'stopped' : inbox.shift())));
    let waiting = store.waitFor(take, patient);
    for (let n = 1; n <= 50; n++) {
      other.transaction(
        () => (noise.push(n), n % 2 && other.list('inbox').unshift(n) && other.list('inbox').pop()),
      );
      await until(() => store.engine.generation === other.generation);
    }
    // On a stalled machine, the condition is also tried after one second, two more, four more, and so on.
    assert.ok(tries <= 8, `${tries} tries`);
    other.list('inbox').push('item');
    assert.equal(await waiting, 'item');

    // `waitFor` cannot know what else the condition depends on, so it eventually tries again after any
    // commit.
    waiting = store.waitFor(take, patient);
    isStopped = true;
    noise.push('poke');
    assert.equal(await waiting, 'stopped');
    store.close();
    other.close();
  },
);

needs(test, 'postgres')('an idle waiter tries again at each change to what it used', async () => {
  const place = await KINDS.postgres();
  const [store, other] = [open(place), openApart(place)];
  const held = store.dict('d').getOrInsert('counts', { n: 0 });
  const seen = [];
  const waiting = store.waitFor(
    () => store.transaction(() => (seen.push(held.n), held.n === 30)),
    patient,
  );
  for (let n = 1; n <= 30; n++) {
    other.dict('d').get('counts').n = n;
    await until(() => seen.includes(n));
  }
  assert.equal(await waiting, true);
  store.close();
  other.close();
});

needs(test, 'postgres')(
  'an idle waiter sees a list emptied between its read and its write',
  async () => {
    const place = await KINDS.postgres();
    const [store, other] = [open(place), openApart(place)];
    const [pending, inbox] = [store.list('pending'), store.list('inbox')];
    pending.push(1);
    const look = () => pending.length === 0 || (other.list('pending').pop(), inbox.shift());
    let result;
    const waiting = store.waitFor(look, patient).then((found) => (result = found));
    for (let turns = 0; turns < 10; turns++) await turn();
    assert.equal(result, true);
    await waiting;
    store.close();
    other.close();
  },
);

test.run();
