// Writes inside a named lock that has been taken from its holder.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { openStore, toPlain } from 'perdure';
import { readFile, writeFile } from 'perdure/formats';
import { defineModel } from 'perdure/models';
import { openShelf } from 'perdure/shelf';
import { loadTree, saveTree } from 'perdure/tree';
import { test } from 'uvu';
import { Lease, LEASE_MS } from '../../../dist/storage/disk/lease.js';
import { outsideLocks } from '../../../dist/core/live/holdings.js';
import { coded, collector, diskWith, newPath, patient, turn } from '../../support/index.js';
import { everywhere, open, openApart } from '../../support/places.js';
import { rob, robbing } from './rob.js';

const refused = coded('WRITE_FAILED', 'has been lost', 'Nothing was committed');

everywhere(
  robbing(test),
  "a write under a lost lock does not land beside the next holder's",
  async (place) => {
    const [store, other] = [open(place), openApart(place)];
    const counts = store.dict('counts');
    const increment = (dict) => void dict.set('n', (dict.get('n') ?? 0) + 1);
    await store.withLock('x', async (lost) => {
      const before = counts.get('n') ?? 0;
      rob(place);
      assert.throws(() => counts.set('n', before + 1), refused);
      assert.equal(lost.aborted, true);
      assert.throws(() => store.drop('counts'), refused);
      assert.deepEqual([...counts], []);
      // Once the next holder has written the same value, the write would change nothing.
      outsideLocks(() => other.dict('counts').set('n', 1));
      assert.throws(() => counts.set('n', before + 1), refused);
      outsideLocks(() => other.dict('counts').clear());
    });
    await other.withLock('x', () => increment(other.dict('counts')), patient);
    await store.withLock('x', () => increment(counts), patient);
    assert.equal(counts.get('n'), 2);
    for (const each of [store, other]) each.close();
  },
);

everywhere(
  robbing(test),
  'a transaction during which the lock is lost commits nothing',
  async (place) => {
    const store = open(place);
    const list = store.list('l');
    // The client may not know of the loss before it sends the commit. A big commit is sent in pieces,
    // so try both.
    for (const item of ['small', 'x'.repeat(100_000)]) {
      const robbed = () => store.transaction(() => (list.push(item), rob(place)));
      await assert.rejects(store.withLock('x', robbed), refused);
    }
    store.refresh();
    assert.deepEqual([...list], []);
    store.close();
  },
);

everywhere(
  robbing(test),
  'the refusal covers inner locks and other stores, and no other task',
  async (place) => {
    const [store, elsewhere] = [open(place), openStore(newPath())];
    const [list, far] = [store.list('l'), elsewhere.list('l')];
    const { promise: robbed, resolve } = withResolvers();
    const bystander = robbed.then(() => list.push('bystander'));
    let straggler;
    await store.withLock('x', async (lost) => {
      // A listener is a task of its own, and must not join the commit that is refused.
      lost.onabort = () => list.push('listener');
      rob(place);
      assert.throws(() => list.push('lost'), refused);
      resolve();
      await bystander;
      assert.throws(() => far.push('lost'), refused);
      await assert.rejects(
        store.withLock('y', () => list.push('inner')),
        refused,
      );
      straggler = sleep(1).then(() => list.push('after the end'));
    });
    await straggler;
    assert.deepEqual([[...list], [...far]], [['listener', 'bystander', 'after the end'], []]);
    for (const each of [store, elsewhere]) each.close();
  },
);

function withResolvers() {
  let resolve;
  return { promise: new Promise((settle) => (resolve = settle)), resolve };
}

everywhere(
  robbing(test),
  'a late edit under a lost lock is reported, and not saved afterwards',
  async (place) => {
    const { onWarning, codes } = collector();
    const store = open(place, { lateEdits: 'save', onWarning });
    const dict = store.dict('d');
    const edit = () => {
      const item = { n: 1 };
      dict.set('k', item);
      rob(place);
      item.n++;
    };
    await assert.rejects(store.withLock('x', edit), refused);
    await sleep(5).then(turn);
    assert.deepEqual([toPlain(dict.get('k')), codes()], [{ n: 1 }, ['LATE_EDIT']]);
    store.close();
  },
);

everywhere(
  robbing(test),
  'a late edit answers to the lock that its object was stored in',
  async (place) => {
    const store = open(place, { lateEdits: 'save', onWarning: () => dict.set('warned', true) });
    const dict = store.dict('d');
    for (const isFreeFirst of [true, false]) {
      const [free, locked] = [{ n: 1 }, { inner: { n: 1 } }];
      const storeFree = () => outsideLocks(() => dict.set('free', free));
      const edit = async () => {
        if (isFreeFirst) storeFree();
        dict.set('locked', locked);
        if (!isFreeFirst) storeFree();
        rob(place);
        free.n++;
        locked.inner.n++;
        await sleep(5).then(turn);
      };
      await assert.rejects(store.withLock('x', edit), refused);
      const expected = { free: { n: 2 }, locked: { inner: { n: 1 } }, warned: true };
      assert.deepEqual(Object.fromEntries(toPlain(dict)), expected);
      dict.clear();
    }
    store.close();
  },
);

for (const locking of ['flock', 'lockfile']) {
  robbing(test)(`a shelf refuses each kind of write under a lost lock (${locking})`, async () => {
    const path = newPath();
    const shelf = openShelf(path, { locking });
    const entry = shelf.entry('a').put('data.json', 1, { meta: { n: 1 } });
    await entry.withLock(async (lost) => {
      rob({ path });
      const writes = [
        () => entry.meta.n++,
        () => (entry.meta.n = 1),
        () => entry.put('data.json', 2),
        () => entry.remove('data.json'),
        () => entry.delete(),
        () => shelf.entry('b').put('data.json', 2),
      ];
      for (const write of writes) assert.throws(write, refused);
      assert.equal(lost.aborted, true);
    });
    assert.deepEqual([entry.meta.n, entry.get('data.json')], [1, 1]);
    assert.deepEqual(
      fs.readdirSync(path, { recursive: true }).filter((it) => /^b|tmp$/.test(it)),
      [],
    );
  });
}

robbing(test)(
  "a model's save under a lost lock is refused, in files and in a storage",
  async () => {
    class Item {
      name = '';
      count = 0;
    }
    const texts = new Map();
    const storage = {
      read: (path) => texts.get(path),
      write: (path, text) => void texts.set(path, text),
      remove: (path) => void texts.delete(path),
      list: () => [...texts.keys()],
    };
    const models = [{ root: newPath() }, { storage }].map((it) =>
      defineModel(Item, '{name}.json', it),
    );
    const items = models.map((model) => model.create({ name: 'a' }));
    const path = newPath();
    const store = openStore(path);
    await store.withLock('x', () => {
      rob({ path });
      for (const item of items)
        for (const count of [0, 1]) assert.throws(() => (item.count = count), refused);
    });
    assert.deepEqual(
      items.map(({ count }) => count),
      [0, 0],
    );
    store.close();
  },
);

robbing(test)('a file and a tree are not written under a lost lock', async () => {
  const [path, folder, tree] = [newPath(), newPath(), newPath()];
  const file = join(folder, 'a.json');
  const store = openStore(path);
  writeFile(file, 1);
  saveTree(tree, { n: 1 });
  for (const write of [() => writeFile(file, 2), () => saveTree(tree, { n: 2 })]) {
    await store.withLock('x', (lost) => {
      rob({ path });
      assert.throws(write, refused);
      assert.equal(lost.aborted, true);
    });
  }
  assert.deepEqual(fs.readdirSync(folder), ['a.json']);
  assert.deepEqual([readFile(file), loadTree(tree)], [1, { n: 1 }]);
  store.close();
});

everywhere(robbing(test), 'a wait that outlives its lock takes nothing', async (place) => {
  const store = open(place);
  const list = store.list('l');
  const take = () => {
    const wait = store.waitFor(() => list.shift());
    rob(place);
    outsideLocks(() => list.push('job'));
    return wait;
  };
  await assert.rejects(store.withLock('x', take), refused);
  assert.deepEqual([...list], ['job']);
  store.close();
});

test('a lease that its holder has just confirmed is not taken by one who saw it run out', () => {
  const path = newPath();
  const holder = new Lease(diskWith({}), path);
  assert.ok(holder.tryAcquire());
  // To the waiter, the holder is on another host.
  const [here, there] = [fs.readdirSync(path)[0].split('+')[0], 'elsewhere'];
  let [ms, isConfirmed] = [0, undefined];
  const disk = diskWith({
    now: () => ms,
    list: (real, folder) => real(folder).map((name) => name.replace(here, there)),
    remove(real, file) {
      if (ms > 0) isConfirmed ??= holder.confirm();
      real(file.replace(`${there}+`, `${here}+`));
    },
  });
  const waiter = new Lease(disk, path);
  assert.equal(waiter.tryAcquire(), false);
  ms = LEASE_MS;
  assert.deepEqual([waiter.tryAcquire(), isConfirmed, holder.isIntact()], [false, true, true]);
  holder.close();
  assert.equal(fs.existsSync(path), false);
});

test.run();
