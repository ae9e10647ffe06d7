// How much memory an open store takes, and that it gives memory, descriptors and disk space back.
import assert from 'node:assert/strict';
import { openStore } from 'perdure';
import { test } from 'uvu';
import { startProcessWith } from '../../support/children.js';
import { openDescriptors, openFiles } from '../../support/descriptors.js';
import { apart, coded, diskWith, newPath, systemError, until } from '../../support/index.js';
import { KIB, memoryInUse, MIB } from '../../support/memory.js';
import { needs } from '../../support/needs.js';
import { onEachBackend, open, openApart } from '../../support/places.js';
import { sharedServer } from '../../support/postgres.js';

const QUICK = { durability: 'relaxed', lateEdits: 'off' };
/** An allowance for memory that is not the store's, such as compiled code. */
const SLACK_BYTES = 1.5 * MIB;

const textOf = (n, bytes) => Buffer.alloc(bytes, `${n} `).toString('latin1');
const nested = (n) => ({ n, rows: Array.from({ length: 12 }, (_, i) => ({ i, tags: ['a', i] })) });
const readNested = ({ rows }) => rows.reduce((sum, row) => sum + row.tags.length, 0);

function fill(store, name, count, make) {
  const dict = store.dict(name);
  store.transaction(() => {
    for (let n = 0; n < count; n++) dict.set(n, make(n));
  });
  return dict;
}

function assertBelow(bytes, limitBytes, what) {
  assert.ok(bytes < limitBytes, `${what}: ${bytes} bytes, and the limit is ${limitBytes}`);
}

/** For each kind of data: a number of entries far beyond the cache, how to make one, and how to read one. */
const DATA = {
  'nested records': [700, nested, readNested],
  'long strings': [160, (n) => ({ text: textOf(n, 64 * KIB) }), ({ text }) => text.length],
  'maps, sets and dates': [
    2000,
    (n) => ({ map: new Map([[n, new Set([n])]]), at: new Date(n) }),
    ({ map, at }) => map.get(at.getTime()).size,
  ],
  'entries that grow': [160, () => ({}), (it) => (it.text = textOf(0, 64 * KIB))],
};

onEachBackend(test, 'the heap after a pass stays near cacheBytes', async (place) => {
  const cacheBytes = MIB;
  const grown = {};
  for (const [name, [count, make, use]] of Object.entries(DATA)) {
    const store = open(place, { ...QUICK, cacheBytes });
    const dict = fill(store, name, count, make);
    const before = await memoryInUse();
    store.transaction(() => dict.forEach((value) => assert.ok(use(value))));
    grown[name] = (await memoryInUse()).heap - before.heap;
    const { cache } = store.stats();
    assert.ok(cache.entries > 0 && cache.entries < count, `${name}: ${cache.entries} entries`);
    assertBelow(cache.bytes, 1.25 * cacheBytes, name);
    store.drop(name);
    store.close();
  }
  for (const [name, bytes] of Object.entries(grown))
    assertBelow(bytes, cacheBytes + SLACK_BYTES, name);
});

test('Infinity keeps every value, and stats() tells about how much that is', async () => {
  const store = openStore(newPath(), { ...QUICK, cacheBytes: Infinity });
  const dict = fill(store, 'all', 600, nested);
  const seen = new WeakSet();
  const before = { ...(await memoryInUse()), ...store.stats().cache };
  dict.forEach((value) => readNested(value) && seen.add(value));
  const { heap } = await memoryInUse();
  const { bytes, ...rest } = store.stats().cache;
  assert.deepEqual(rest, { limitBytes: Infinity, entries: 600 });
  assert.ok([...dict.values()].every((value) => seen.has(value)));
  const share = (bytes - before.bytes) / (heap - before.heap);
  assert.ok(share > 0.6 && share < 2, `it counts ${share} of what the heap has gained`);
  store.close();
});

test('the index takes at most 48 bytes and the key for an entry, outside the heap', async () => {
  const store = openStore(newPath(), { ...QUICK, cacheBytes: 0 });
  const before = await memoryInUse();
  const keyBytes = 8;
  // Small arrays double when they grow.
  const spareBytes = 256 * KIB;
  const adders = {
    dict: (dict, n) => dict.set(String(1e6 + n), { n }),
    set: (set, n) => set.add(String(1e6 + n)),
    // An element's key is its number within the commit that stored it.
    list: (list, n) => list.push({ n }),
  };
  for (const [kind, add] of Object.entries(adders)) {
    const [collection, bytesBefore] = [store[kind](kind), store.stats().indexBytes];
    let most = 0;
    // The index's arrays grow in steps, so measure after every batch.
    for (let n = 0; n < 20_000;) {
      store.transaction(() => {
        for (const end = n + 250; n < end; n++) add(collection, n);
      });
      most = Math.max(most, (store.stats().indexBytes - bytesBefore - spareBytes) / n);
    }
    assert.ok(most > keyBytes && most <= 48 + keyBytes, `${most} bytes for each in a ${kind}`);
  }
  const after = await memoryInUse();
  assertBelow(after.heap - before.heap, SLACK_BYTES, 'the heap');
  assertBelow(after.buffers - before.buffers, store.stats().indexBytes + MIB, 'buffers');
  store.close();
});

const RELEASES = {
  delete: (dict) => dict.forEach((_, key) => dict.delete(key)),
  clear: (dict) => dict.clear(),
  drop: (dict) => dict.store.drop('all'),
  overwrite: (dict) => dict.forEach((_, key) => dict.set(key, 0)),
};

onEachBackend(test, 'memory is given back, by a writer and by a follower', async (place) => {
  const options = { ...QUICK, cacheBytes: Infinity, history: 0 };
  const [store, follower] = [open(place, options), openApart(place, options)];
  const left = {};
  const before = await memoryInUse();
  for (const [name, release] of Object.entries(RELEASES)) {
    const dict = fill(store, 'all', 64, (n) => ({ inner: [textOf(n, 64 * KIB)] }));
    follower.refresh();
    for (const each of [dict, follower.dict('all')]) each.forEach(({ inner }) => inner[0]);
    assert.ok((await memoryInUse()).heap > before.heap + 8 * MIB);
    store.transaction(() => release(dict));
    follower.refresh();
    left[name] = (await memoryInUse()).heap - before.heap;
    await store.compact();
    follower.refresh();
  }
  for (const [name, bytes] of Object.entries(left)) assertBelow(bytes, SLACK_BYTES, name);
  await until(async () => (await memoryInUse()).buffers < before.buffers + 3 * MIB);
  for (const each of [store, follower]) each.close();
});

test('the index shrinks with its collections', () => {
  const store = openStore(newPath(), QUICK);
  const [set, list] = [store.set('set'), store.list('list')];
  const keys = Array.from({ length: 5000 }, (_, n) => n);
  const removals = [
    () => (set.clear(), (list.length = 0)),
    () => store.transaction(() => keys.forEach((key) => set.delete(key) && list.shift())),
    () => ['set', 'list'].forEach((name) => store.drop(name)),
  ];
  for (const remove of removals) {
    store.transaction(() => keys.forEach((key) => set.add(key) && list.push(key)));
    const { indexBytes } = store.stats();
    remove();
    assertBelow(store.stats().indexBytes, indexBytes / 50, String(remove));
  }
  store.close();
});

/** Reads a whole store, and returns one nested value. The caller gets no reference to the store. */
function readAndDrop(place) {
  const dict = open(place, { readOnly: true, cacheBytes: Infinity }).dict('all');
  dict.forEach(({ inner }) => inner[0]);
  return dict.get(0).inner;
}

onEachBackend(
  test,
  'a dropped read-only handle frees its memory and descriptors',
  async (place) => {
    const store = open(place, { ...QUICK, cacheBytes: 0 });
    const dict = fill(store, 'all', 64, (n) => ({ inner: [textOf(n, 64 * KIB)] }));
    await store.compact();
    const server = place.url && (await sharedServer());
    const sessions = "select from pg_stat_activity where backend_type = 'client backend'";
    const countOpen = async () =>
      server ? (await server.sql(sessions)).length : openDescriptors(place.path);
    const before = { ...(await memoryInUse()), open: await countOpen() };
    const held = [readAndDrop(place)];
    for (let i = 0; i < 2; i++) readAndDrop(place);
    // A held part keeps its own store open.
    assert.ok((await memoryInUse()).all > before.all + 4 * MIB);
    dict.get(0).inner.push('later');
    assert.equal(held[0][1], 'later');
    held.length = 0;
    await until(async () => {
      const { all } = await memoryInUse();
      return all < before.all + SLACK_BYTES && (await countOpen()) <= before.open;
    });
    store.close();
  },
);

needs(test, 'proc')(
  'an idle thread lets go of the files that another has compacted away',
  async () => {
    const path = newPath();
    const options = { ...QUICK, cacheBytes: 0, history: 0 };
    const writer = openStore(apart(path), options);
    fill(writer, 'all', 20, nested);
    await writer.compact();
    const idle = [false, true].map((readOnly) => openStore(apart(path), { ...options, readOnly }));
    const held = idle.map((store) => store.dict('all').get(0));
    // A writer has a second descriptor of its journal.
    idle[0].dict('all').set('written', 0);
    writer.dict('all').get(0).n = 'edited';
    await writer.compact();
    const deleted = () => openFiles(path).filter((name) => name.endsWith('(deleted)'));
    await until(() => deleted().length === 0);
    assert.deepEqual(
      held.map(({ n }) => n),
      ['edited', 'edited'],
    );
    for (const store of idle) assert.equal(readNested(store.dict('all').get(19)), 24);
    for (const store of [writer, ...idle]) store.close();
    assert.deepEqual(openFiles(path), []);
  },
);

needs(test, 'proc')('a write that finds the disk full lets go of those files at once', async () => {
  const path = newPath();
  const options = { ...QUICK, cacheBytes: 0, history: 0 };
  let isFull = false;
  const write = (real, ...args) => {
    if (isFull && args[4] > 0) throw systemError('ENOSPC');
    return real(...args);
  };
  const producer = openStore(apart(path, diskWith({ write })), options);
  const dict = fill(producer, 'all', 20, nested);
  const consumer = openStore(apart(path), options);
  await consumer.compact(consumer.dict('all').delete(0));
  consumer.close();
  // After this, the producer has switched to the new journal, but has not yet looked for the snapshot.
  assert.throws(() => producer.transaction(() => assert.fail('undone')), /undone/);
  isFull = true;
  assert.throws(() => dict.set('more', 1), coded('WRITE_FAILED'));
  const deleted = openFiles(path).filter((name) => name.endsWith('(deleted)'));
  isFull = false;
  producer.close();
  assert.deepEqual(deleted, []);
});

test("the default limit is 128 MiB, or an eighth of the heap's limit", async () => {
  const job = ({ openStore, require, say }, path) =>
    say([
      openStore(path).stats().cache.limitBytes,
      require('node:v8').getHeapStatistics().heap_size_limit,
    ]);
  const limitsWith = (mib) => startProcessWith([`--max-old-space-size=${mib}`], job, newPath());
  const [[[small, heapBytes]], [[big]]] = await Promise.all(
    [200, 2000].map((mib) => limitsWith(mib).finish()),
  );
  assert.deepEqual([small, big], [Math.floor(heapBytes / 8), 128 * MIB]);
});

test('the default limit evicts, and Infinity goes beyond it', async () => {
  const job = ({ openStore, say }, path) => {
    const options = { durability: 'relaxed', lateEdits: 'off' };
    const store = openStore(path, options);
    const bytes = Math.ceil(store.stats().cache.limitBytes / 200);
    store.transaction(() => {
      for (let n = 0; n < 100; n++) store.dict('all').set(n, 'x'.repeat(bytes));
    });
    const caches = [store, openStore(path, { readOnly: true, cacheBytes: Infinity })].map((it) => {
      it.dict('all').forEach(() => {});
      return it.stats().cache;
    });
    say(caches.map(({ entries, bytes }) => [entries, bytes / caches[0].limitBytes]));
  };
  const child = startProcessWith(['--max-old-space-size=64'], job, newPath());
  const [[[someEntries, someShare], [allEntries, allShare]]] = await child.finish();
  assert.ok(someEntries < 100 && someShare < 1.1, `${someEntries} entries take ${someShare} of it`);
  assert.ok(allEntries === 100 && allShare > 1.1, `${allEntries} entries take ${allShare} of it`);
});

test('cacheBytes is checked, and the writers of a thread must agree on it', () => {
  const path = newPath();
  for (const cacheBytes of [-1, NaN, -Infinity, '1 MiB', 1n, null])
    assert.throws(
      () => openStore(path, { cacheBytes }),
      coded('INVALID', 'cacheBytes', 'Infinity'),
    );
  const stores = [
    { cacheBytes: 5000 },
    { cacheBytes: 5000 },
    {},
    { cacheBytes: 7, readOnly: true },
  ].map((options) => openStore(path, options));
  assert.deepEqual(
    stores.map((store) => store.stats().cache.limitBytes),
    [5000, 5000, 5000, 7],
  );
  assert.throws(() => openStore(path, { cacheBytes: 0 }), coded('INVALID', 'cacheBytes: 5000'));
  for (const store of stores) store.close();

  const first = openStore(path);
  const { limitBytes } = first.stats().cache;
  openStore(path, { cacheBytes: limitBytes }).close();
  assert.throws(() => openStore(path, { cacheBytes: 1 }), coded('INVALID', String(limitBytes)));
  first.close();
});

test.run();
