import assert from 'node:assert/strict';
import { AsyncLocalStorage } from 'node:async_hooks';
import { getEventListeners } from 'node:events';
import fs from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { openStore, PersistentDict, PersistentList, PersistentSet, toPlain } from 'perdure';
import { test } from 'uvu';
import { runProcess, startProcess } from '../../support/children.js';
import {
  apart,
  coded,
  collector,
  diskWith,
  newPath,
  systemError,
  turn,
  until,
} from '../../support/index.js';
import { canCheck, needs } from '../../support/needs.js';
import { everywhere, onEachBackend, open, openApart, where } from '../../support/places.js';
import { rob, robbing } from './rob.js';

const statusesOf = async (promises) =>
  (await Promise.allSettled(promises)).map(
    ({ value, reason }) => reason?.code ?? reason?.message ?? value,
  );

function storedIn(place, name = 'l') {
  const store = openApart(place);
  const items = toPlain(store.list(name));
  store.close();
  return items;
}

/** A process that holds the write lock until it is resumed, and then commits. */
async function startHolder(place) {
  const holder = startProcess(({ open, say, pause }, place) => {
    const store = open(place);
    store.transaction(() => (say('held'), pause(), store.list('l').push('holder')));
  }, place);
  await holder.next();
  return holder;
}

everywhere(
  test,
  'calls run later, in order, as one commit, and one that throws rolls back alone',
  async (place) => {
    const store = open(place);
    const list = store.list('l');
    const { generation } = store;
    let runs = 0;
    const calls = [0, 1, 2, 3].map((n) =>
      store.transactionAsync(() => {
        runs++;
        store.dict(`made by ${n}`).set(n, { [`shape ${n % 2}`]: n });
        const length = list.push(n);
        if (n === 1) throw new Error('one');
        return length;
      }),
    );
    assert.equal(runs, 0);
    assert.deepEqual(await statusesOf(calls), [1, 'one', 2, 3]);
    assert.deepEqual(
      [runs, store.generation, store.stats().syncedGeneration],
      [4, generation + 1, generation + 1],
    );
    assert.deepEqual(
      [[...list], storedIn(place)],
      [
        [0, 2, 3],
        [0, 2, 3],
      ],
    );
    assert.deepEqual(store.names(), ['l', 'made by 0', 'made by 2', 'made by 3']);
    assert.equal(await store.transactionAsync(() => list.length), 3);
    assert.equal(store.generation, generation + 1);
    store.close();
  },
);

onEachBackend(
  test,
  'the three classes have it, and its result may be a live value',
  async (place) => {
    for (const [Class, add] of [
      [PersistentDict, (dict) => dict.getOrInsert('a', [])],
      [PersistentList, (list) => list[list.push([]) - 1]],
      [PersistentSet, (set) => [set.add('a')]],
    ]) {
      const collection = new Class(where(place));
      (await collection.transactionAsync(() => add(collection))).push('later');
      assert.deepEqual(
        toPlain([...collection.values()]),
        Class === PersistentSet ? ['a'] : [['later']],
      );
      collection.store.drop('default');
      await assert.rejects(collection.transactionAsync(assert.fail), coded('STALE'));
      collection.close();
      await assert.rejects(collection.transactionAsync(assert.fail), coded('CLOSED'));
    }
  },
);

test('bad calls are rejected, and change nothing', async () => {
  const path = newPath();
  const store = openStore(path);
  const list = store.list('l');
  const push = () => list.push(1);
  await assert.rejects(store.transactionAsync('fn'), coded('INVALID', 'needs a function'));
  await assert.rejects(
    store.transactionAsync(async () => push()),
    coded('ASYNC_TRANSACTION'),
  );
  await assert.rejects(
    store.transactionAsync(() => Promise.resolve(push())),
    coded('ASYNC_TRANSACTION'),
  );
  await assert.rejects(
    store.transactionAsync(() => (push(), list.push(push))),
    coded('UNSUPPORTED'),
  );
  await assert.rejects(
    store.transactionAsync(() => store.close()),
    coded('INVALID', 'inside'),
  );
  for (const options of [{ timeout: -1 }, { signal: 1 }, { timeuot: 1 }, null])
    await assert.rejects(store.transactionAsync(push, options), coded('INVALID'));
  await assert.rejects(
    store.transactionAsync(push, { signal: AbortSignal.abort(new Error('no')) }),
    /no/,
  );
  const reader = openStore(path, { readOnly: true });
  await assert.rejects(reader.transactionAsync(push), coded('READ_ONLY'));
  assert.equal(list.length, 0);
  reader.close();
  store.close();
});

everywhere(
  test,
  'a wait for the lock leaves the event loop free, and can be ended',
  async (place) => {
    const [store, second] = [open(place), open(place)];
    const list = store.list('l');
    const holder = await startHolder(place);
    const [ending, lasting] = [new AbortController(), new AbortController()];
    const push = (item, options, handle = store) =>
      handle.transactionAsync(() => list.push(item), options);
    const first = push('first', { signal: lasting.signal });
    for (const timeout of [0, 30])
      await assert.rejects(push('late', { timeout }), coded('LOCK_TIMEOUT', `${timeout} ms`));
    const given = statusesOf([
      push('aborted', { signal: ending.signal }),
      push('closed', undefined, second),
    ]);
    const last = push('last');
    await sleep(10);
    ending.abort(new Error('enough'));
    second.close();
    assert.deepEqual(await given, ['enough', 'PERDURE_CLOSED']);
    assert.deepEqual([...list], []);
    holder.resume();
    assert.deepEqual(await Promise.all([first, last]), [2, 3]);
    assert.deepEqual(storedIn(place), ['holder', 'first', 'last']);
    assert.equal(getEventListeners(lasting.signal, 'abort').length, 0);
    await holder.finish();
    store.close();
  },
);

everywhere(
  test,
  'a wait ends at lockTimeout, and one that is given up keeps nobody out',
  async (place) => {
    const store = open(place, { lockTimeout: 50 });
    const list = store.list('l');
    const holder = await startHolder(place);
    const isNamed = place.locking !== 'flock' || canCheck('proc');
    await assert.rejects(
      store.transactionAsync(assert.fail),
      coded('LOCK_TIMEOUT', '50 ms', isNamed ? String(holder.pid) : 'another process'),
    );
    const signal = AbortSignal.timeout(20);
    await assert.rejects(store.transactionAsync(assert.fail, { signal, timeout: Infinity }), {
      name: 'TimeoutError',
    });
    holder.resume();
    await holder.finish();
    await runProcess(({ open }, place) => void open(place).list('l').push('other'), place);
    assert.equal(await store.transactionAsync(() => list.push('own'), { timeout: 60_000 }), 3);
    store.close();
  },
);

everywhere(
  test,
  'synchronous calls may come at any moment, and starve no waiting call',
  async (place) => {
    const [store, other] = [open(place), openApart(place)];
    const counts = store.object('counts', { async: 0, sync: 0, other: 0 });
    const interruptions = [
      () => counts.sync++,
      () => other.object('counts').other++,
      () => store.refresh(),
      () => open(place).close(),
    ];
    const rounds = place.url ? 8 : 30;
    const task = async () => {
      for (let n = 0; n < rounds; n++) await store.transactionAsync(() => counts.async++);
    };
    let [isDone, turns] = [false, 0];
    const tasks = Promise.all([task(), task(), task()]).finally(() => (isDone = true));
    while (!isDone || turns % 3 !== 0)
      await turn(interruptions[turns++ % 3](), turns % 20 || interruptions[3]());
    await tasks;
    other.refresh();
    assert.deepEqual(
      { ...other.object('counts') },
      { async: 3 * rounds, sync: turns / 3, other: turns / 3 },
    );
    store.close();
    other.close();
  },
);

everywhere(
  test,
  'a synchronous write goes ahead of a call that waits for the lock',
  async (place) => {
    const store = open(place);
    const list = store.list('l');
    const holder = await startHolder(place);
    const waiting = store.transactionAsync(() => list.push('async'));
    await sleep(20);
    holder.resume();
    list.push('sync');
    await waiting;
    assert.deepEqual(storedIn(place), ['holder', 'sync', 'async']);
    await holder.finish();
    store.close();
  },
);

everywhere(
  test,
  'a free lock is got whatever the timeout, also by a thread that was busy',
  async (place) => {
    const store = open(place);
    const calls = [0, 1].map((timeout) => store.transactionAsync(() => 'got it', { timeout }));
    calls.push(store.withLock('x', () => 'got it', { timeout: 1 }));
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 100);
    assert.deepEqual(await Promise.all(calls), Array(3).fill('got it'));
    store.close();
  },
);

onEachBackend(
  test,
  'calls that writes keep overtaking block only within their timeout',
  async (place) => {
    const store = open(place);
    const holder = await startHolder(place);
    for (let times = 0; times < 2; times++) store.engine.background.noteOvertaken();
    await assert.rejects(
      store.transactionAsync(assert.fail, { timeout: 10 }),
      coded('LOCK_TIMEOUT', '10 ms'),
    );
    await holder.kill();
    store.close();
  },
);

onEachBackend(test, 'reads follow the store while a call waits for the lock', async (place) => {
  const store = open(place);
  const list = store.list('l');
  await runProcess(({ open }, place) => void open(place).list('l').push('earlier'), place);
  const holder = await startHolder(place);
  const waiting = store.transactionAsync(() => list.length, { timeout: Infinity });
  await sleep(5);
  await until(() => list.length === 1);
  holder.resume();
  assert.equal(await waiting, 2);
  store.close();
});

onEachBackend(
  test,
  'waitFor and subscribe that begin during a commit see all of it or none',
  async (place) => {
    const store = open(place);
    const events = [];
    store.list('dropped');
    let waiting;
    await store.transactionAsync(() => {
      store.drop('dropped');
      queueMicrotask(() => {
        waiting = store.waitFor(() => store.names(), { timeout: 0 });
        store.subscribe((event) => events.push(event));
      });
    });
    assert.deepEqual([await waiting, events], [[], []]);
    store.close();
  },
);

everywhere(test, 'processes that mix both kinds lose no update', async (place) => {
  const count = async ({ open }, place) => {
    const store = open(place);
    const counts = store.dict('counts');
    const add = () => counts.update('n', (n = 0) => n + 1);
    const task = async () => {
      for (let n = 0; n < 20; n++) await (n % 10 ? store.transactionAsync(add) : add());
    };
    await Promise.all(Array.from({ length: 5 }, task));
  };
  await Promise.all([1, 2, 3].map(() => runProcess(count, place)));
  const store = open(place);
  assert.equal(store.dict('counts').get('n'), 300);
  store.close();
});

onEachBackend(
  test,
  'a call inside a transaction is one of its own, and flush waits for it',
  async (place) => {
    const store = open(place, { durability: 'relaxed' });
    const list = store.list('l');
    const pushLater = (item) => void store.transactionAsync(() => list.push(item));
    store.transaction(() => (pushLater(2), list.push(1)));
    await store.transactionAsync(() => (pushLater(4), list.push(3)));
    pushLater(5);
    await store.flush();
    store.close();
    assert.deepEqual(storedIn(place), [1, 2, 3, 4, 5]);
  },
);

onEachBackend(test, 'a close keeps the commit of a function that has run', async (place) => {
  const store = open(place);
  const list = store.list('l');
  const settings = store.object('settings');
  const call = store.transactionAsync(() => {
    queueMicrotask(() => store.close());
    list.push('kept');
    return settings;
  });
  assert.ok((await call) === settings);
  assert.deepEqual(storedIn(place), ['kept']);
});

everywhere(robbing(test), 'a call from inside a lost lock fails alone', async (place) => {
  const store = open(place);
  const list = store.list('l');
  const push = (item) => store.transactionAsync(() => list.push(item));
  let pushOutside;
  const outside = new Promise((resolve) => (pushOutside = resolve)).then(() => push('outside'));
  await store.withLock('x', async (lost) => {
    await push('held');
    rob(place);
    pushOutside();
    await assert.rejects(push('lost'), coded('WRITE_FAILED', 'has been lost'));
    await until(() => lost.aborted);
  });
  await outside;
  assert.deepEqual(storedIn(place), ['held', 'outside']);
  store.close();
});

onEachBackend(test, 'a call that stores a missing attachment fails alone', async (place) => {
  const [store, elsewhere] = [open(place), openStore(newPath())];
  const list = store.list('l');
  const gone = elsewhere.attach('gone');
  elsewhere.close();
  const files = [store.attach('first'), gone, store.attach('last')];
  const calls = files.map((file) => store.transactionAsync(() => list.push(file)));
  assert.deepEqual(await statusesOf(calls), [1, 'PERDURE_NOT_FOUND', 2]);
  store.close();
  const later = open(place, { history: 0 });
  await later.compact();
  assert.deepEqual(
    later.list('l').map((file) => file.load()),
    ['first', 'last'],
  );
  later.close();
});

test("a function sees its caller's AsyncLocalStorage", async () => {
  const [store, storage] = [openStore(newPath()), new AsyncLocalStorage()];
  const calls = ['a', 'b'].map((name) =>
    storage.run(name, () => store.transactionAsync(() => storage.getStore())),
  );
  assert.deepEqual(await Promise.all(calls), ['a', 'b']);
  store.close();
});

onEachBackend(
  test,
  'late edits inside a function are saved or reported as in any transaction',
  async (place) => {
    for (const [lateEdits, stored, warned] of [
      ['save', [['late']], []],
      ['sample', [[]], ['LATE_EDIT']],
    ]) {
      const { onWarning, codes } = collector();
      const store = open(place, { lateEdits, onWarning });
      const list = store.list(lateEdits);
      await store.transactionAsync(() => {
        const original = [];
        list.push(original);
        original.push('late');
      });
      store.close();
      assert.deepEqual([storedIn(place, lateEdits), codes()], [stored, warned]);
    }
  },
);

onEachBackend(test, 'a big group is cut into several commits, in order', async (place) => {
  const store = open(place, { lateEdits: 'off' });
  const list = store.list('l');
  const { generation } = store;
  const calls = [0, 1, 2].map((n) =>
    store.transactionAsync(() => list.push(Buffer.alloc(n < 2 ? 9 << 20 : 1))),
  );
  assert.deepEqual([await Promise.all(calls), store.generation], [[1, 2, 3], generation + 2]);
  store.close();
});

/** A strict store whose syncs in the background end when the test says so. */
function withHeldSyncs() {
  const path = newPath();
  const syncs = { held: [], blocking: 0 };
  const disk = diskWith({
    sync: (real, fd) => (syncs.blocking++, real(fd)),
    syncInBackground: (real, fd, done) =>
      syncs.held.push((error) => (error ? done(error) : real(fd, done))),
  });
  const store = openStore(apart(path, disk));
  const list = store.list('l');
  syncs.blocking = 0;
  return { path, store, list, syncs };
}

test('in a strict store a call settles after its sync, which does not block', async () => {
  const { store, list, syncs } = withHeldSyncs();
  const settled = [];
  const push = (n) => store.transactionAsync(() => list.push(n)).then(() => settled.push(n));
  const first = push(1);
  await until(() => syncs.held.length === 1);
  const second = push(2);
  await until(() => list.length === 2);
  assert.deepEqual(settled, []);
  syncs.held.shift()();
  await first;
  await until(() => syncs.held.length === 1);
  assert.deepEqual(settled, [1]);
  syncs.held.shift()(systemError('EIO'));
  await assert.rejects(second, coded('OUTCOME_UNKNOWN'));
  await assert.rejects(push(3), coded('OUTCOME_UNKNOWN'));
  assert.equal(syncs.blocking, 0);
  store.close();
});

test('a close right after the write syncs it before the call resolves', async () => {
  const { store, list, syncs } = withHeldSyncs();
  await store.transactionAsync(() => (queueMicrotask(() => store.close()), list.push(1)));
  assert.ok(syncs.blocking > 0);
});

test('many busy tasks come to form two groups, and their calls settle in order', async () => {
  const disk = diskWith({ syncInBackground: (_, fd, done) => queueMicrotask(() => done(null)) });
  const store = openStore(apart(newPath(), disk));
  const list = store.list('l');
  const [sizes, settled] = [[], []];
  const unsubscribe = store.subscribe(({ changes }) => sizes.push(changes.length));
  const task = async () => {
    while (!sizes.includes(32)) settled.push(await store.transactionAsync(() => list.push(0)));
  };
  await Promise.all(Array.from({ length: 64 }, task));
  assert.deepEqual(
    settled,
    Array.from(list, (_, i) => i + 1),
  );
  unsubscribe();
  store.close();
});

test('a write that fails rolls the whole group back, and the next succeeds', async () => {
  let isFailing = false;
  const write = (real, ...args) => {
    if (isFailing) throw systemError('EIO');
    return real(...args);
  };
  const store = openStore(apart(newPath(), diskWith({ write })));
  const list = store.list('l');
  const push = (n) => store.transactionAsync(() => list.push(n));
  isFailing = true;
  assert.deepEqual(await statusesOf([push(1), push(2)]), Array(2).fill('PERDURE_WRITE_FAILED'));
  isFailing = false;
  assert.equal(await push(3), 1);
  store.close();
});

needs(test, 'deleteOpen')(
  'a deleted lock file is not waited for, and a deleted store fails the call',
  async () => {
    const place = { path: newPath() };
    const store = open(place);
    const list = store.list('l');
    const holder = await startHolder(place);
    const waiting = store.transactionAsync(() => list.push('own'));
    await sleep(10);
    fs.rmSync(join(place.path, 'perdure.commit.lock'));
    assert.equal(await waiting, 1);
    await holder.kill();
    fs.rmSync(place.path, { recursive: true });
    await assert.rejects(
      store.transactionAsync(() => list.push('lost')),
      coded('WRITE_FAILED', 'deleted'),
    );
    store.close();
  },
);

test.run();
