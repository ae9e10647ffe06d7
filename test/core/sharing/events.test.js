import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { test } from 'uvu';
import { runProcess, startProcess } from '../../support/children.js';
import { coded, turn, until } from '../../support/index.js';
import { everywhere, open, openApart } from '../../support/places.js';

function listen(store) {
  const events = [];
  const stop = store.subscribe((event) => events.push(event));
  const reach = (generation) => until(() => events.at(-1)?.generation >= generation);
  return { events, stop, reach };
}

everywhere(test, 'every commit of every process is told once, in order', async (place) => {
  const store = open(place);
  const dict = store.dict('d');
  const { events, reach } = listen(store);
  const write = ({ open }, place, name) => {
    const dict = open(place).dict('d');
    for (let i = 0; i < 40; i++) dict.set(`${name} ${i}`, i);
  };
  const writers = ['a', 'b'].map((name) => runProcess(write, place, name));
  await reach(2);
  for (let i = 0; i < 40; i++, await turn()) dict.set(`own ${i}`, i);
  await Promise.all(writers);
  await reach(121);
  const expected = [...dict.keys()].map((key, index) => ({
    generation: index + 2,
    local: key.startsWith('own'),
    changes: [{ collection: 'd', type: 'set', path: [key] }],
  }));
  assert.equal(expected.length, 120);
  assert.deepEqual(events, expected);
  store.close();
});

everywhere(test, 'a change names its collection, type and path, wherever made', async (place) => {
  const store = open(place);
  const other = openApart(place, { readOnly: true });
  const [near, far] = [listen(store), listen(other)];
  const dict = store.dict('d');
  dict.set(1, { tags: [], seen: new Set() });
  store.transaction(() => {
    dict.get(1).name = 'one';
    dict.get(1).tags.push('new');
    dict.get(1).seen.add(2n);
  });
  dict.delete(1);
  store.drop('d');
  await far.reach(5);
  const expected = [
    [['create', []]],
    [['set', [1]]],
    [
      ['set', [1, 'name']],
      ['splice', [1, 'tags']],
      ['add', [1, 'seen', 2n]],
    ],
    [['delete', [1]]],
    [['drop', []]],
  ].map((changes) => changes.map(([type, path]) => ({ collection: 'd', type, path })));
  const told = (local) => expected.map((changes, i) => ({ generation: i + 1, local, changes }));
  assert.deepEqual(near.events, told(true));
  assert.deepEqual(far.events, told(false));
  store.close();
  other.close();
});

everywhere(test, 'earlier commits, rollbacks and empty writes are not told', async (place) => {
  const store = open(place);
  const list = store.list('l');
  const first = listen(store);
  list.push(1);
  const second = listen(store);
  assert.throws(() => store.transaction(() => (list.push(2), assert.fail('undo'))), /undo/);
  list.shift();
  list.shift();
  await turn();
  first.stop();
  first.stop();
  list.push(3);
  await turn();
  const generations = ({ events }) => events.map(({ generation }) => generation);
  assert.deepEqual(generations(first), [2, 3]);
  assert.deepEqual(generations(second), [3, 4]);
  store.close();
});

everywhere(test, 'a listener may write, and all hear of that afterwards', async (place) => {
  const store = open(place);
  const list = store.list('l');
  store.subscribe(() => list.length < 3 && list.push('echo'));
  const { events, reach } = listen(store);
  list.push('call');
  assert.deepEqual([...list], ['call']);
  await reach(4);
  assert.deepEqual(
    events.map(({ generation }) => generation),
    [2, 3, 4],
  );
  store.close();
});

everywhere(test, 'a gap that the journal no longer covers is one reset', async (place) => {
  const sleeper = startProcess(async ({ open, say, pause }, place) => {
    const store = open(place);
    const list = store.list('l');
    store.subscribe((event) => say(event));
    say('asleep');
    pause();
    await store.waitFor(() => list.includes('last'));
    store.close();
  }, place);
  await sleeper.next();
  const store = open(place);
  const list = store.list('l');
  for (let i = 0; i < 4; i++) {
    list.push(i);
    await store.compact();
  }
  store.list('new').push(1);
  list.push('last');
  sleeper.resume();
  const [, ...events] = await sleeper.finish();
  const told = events.map(({ generation, changes: [c] }) => [generation, c.collection, c.type]);
  assert.deepEqual(told, [
    // A journal file that is open can be read after its removal. Deleted rows cannot.
    ...(place.path ? [[2, 'l', 'splice']] : []),
    [5, '', 'reset'],
    [6, 'new', 'create'],
    [7, 'new', 'splice'],
    [8, 'l', 'splice'],
  ]);
  store.close();
});

everywhere(
  test,
  'a listener that throws is an uncaught error, and harms no other',
  async (place) => {
    const said = await runProcess(async ({ open, say, sleep }, place) => {
      process.on('uncaughtException', (error) => say(error.message));
      const store = open(place);
      store.subscribe(({ generation }) => {
        throw new Error(`threw ${generation}`);
      });
      store.subscribe(({ generation }) => say(`heard ${generation}`));
      store.list('l').push(1);
      await sleep(5);
      store.close();
    }, place);
    assert.deepEqual(said.sort(), ['heard 1', 'heard 2', 'threw 1', 'threw 2']);
  },
);

everywhere(test, 'a process stays alive while it is subscribed, and no longer', async (place) => {
  const job = ({ open, say }, place, ending) => {
    const store = open(place);
    const stop = store.subscribe(({ generation }) => {
      say(generation);
      if (ending === 'close') store.close();
      else stop();
    });
    say('subscribed');
  };
  const listeners = ['close', 'unsubscribe'].map((ending) => startProcess(job, place, ending));
  for (const listener of listeners) await listener.next();
  await sleep(100);
  const store = open(place);
  store.list('l');
  for (const listener of listeners) assert.deepEqual(await listener.finish(), ['subscribed', 1]);
  store.close();
});

everywhere(test, 'closing a handle ends its own subscriptions only', async (place) => {
  const [first, second] = [open(place), open(place)];
  const [ended, kept] = [listen(first), listen(second)];
  first.close();
  second.list('l');
  await kept.reach(1);
  assert.deepEqual(ended.events, []);
  assert.throws(() => first.subscribe(() => {}), coded('CLOSED'));
  assert.throws(() => second.subscribe('change'), coded('INVALID', 'needs a function'));
  second.close();
});

test.run();
