// Entries that are big, or edited often, are not read repeatedly, and their memory is freed when they go.
import assert from 'node:assert/strict';
import { toPlain } from 'perdure';
import { defineModel } from 'perdure/models';
import { test } from 'uvu';
import { open, quickDisk, using, withIndexing } from '../../storage/directory/indexed.js';
import { filesOf, newPath, rollBack } from '../../support/index.js';
import { collectNow, KIB, memoryInUse, MIB } from '../../support/memory.js';

const numbered = (count) => Array.from({ length: count }, (_, n) => ({ n }));
const AT_CLOSE = { leastStoreBytes: 0, atClose: { leastUs: 0, usPerByte: 0 } };

/** A disk that counts the bytes which are read from snapshots and journals in big pieces. */
function countingDisk() {
  const counted = { bytes: 0 };
  const read = (real, ...args) => {
    const count = real(...args);
    if (count > KIB) counted.bytes += count;
    return count;
  };
  return Object.assign(counted, { on: quickDisk({ read }) });
}

test('taking turns between two entries that exceed the cache reads each once', async () => {
  const path = newPath();
  const store = open(path);
  const dict = store.dict('d').set('todo', numbered(3000)).set('done', numbered(3000));
  dict.set('stats', { steps: 0 });
  await store.compact();
  const counted = countingDisk();
  const follower = open(path, { readOnly: true, on: counted.on });
  const takeStep = () => {
    dict.get('done').push(dict.get('todo').pop().n);
    dict.get('stats').steps++;
    follower.refresh();
  };
  takeStep();
  counted.bytes = 0;
  for (let step = 1; step < 4; step++) takeStep(collectNow());
  assert.ok(counted.bytes < 8 * KIB, `${counted.bytes} bytes`);
  assert.deepEqual(toPlain(follower.dict('d').get('done')).slice(3000), [2999, 2998, 2997, 2996]);
  for (const each of [store, follower]) each.close();
});

test('a pass over big entries keeps two, and edits that make entries big keep five', () => {
  using(newPath(), {}, (store) => {
    const dict = store.dict('d');
    for (let key = 0; key < 8; key++) dict.set(key, {});
    const held = [...dict.values()];
    for (const value of held) value.rows = numbered(1000);
    assert.equal(store.stats().cache.entries, 5);
    held.length = 0;
    for (let key = 0; key < 8; key++) dict.set(key, numbered(1000));
    for (const rows of dict.values()) assert.equal(rows.length, 1000);
    assert.equal(store.stats().cache.entries, 2);
  });
});

test('an entry whose long field is often replaced, or has gone, is read from few bytes', async () => {
  const EDITS = {
    replaced(job) {
      for (let i = 0; i < 100; i++) job.text = String(i % 10).repeat(20 * KIB);
    },
    gone: (job) => (job.text = ''),
  };
  for (const [name, edit] of Object.entries(EDITS)) {
    const path = newPath();
    const expected = await withIndexing(AT_CLOSE, () =>
      using(path, {}, (store) => {
        // The ballast makes the store big enough that the edits do not trigger a compaction.
        const dict = store.dict('d').set('ballast', 'x'.repeat(3000 * KIB));
        edit(dict.set('job', { text: 'x'.repeat(500 * KIB) }).get('job'));
        return dict.get('job').text;
      }),
    );
    const counted = countingDisk();
    using(path, { readOnly: true, on: counted.on }, (store) => {
      counted.bytes = 0;
      assert.equal(store.dict('d').get('job').text, expected);
      assert.ok(counted.bytes <= 40 * expected.length, `${name}: ${counted.bytes} bytes`);
    });
  }
});

test('a second copy of a whole collection does not read its edited entries again', () => {
  const path = newPath();
  using(path, {}, (store) => {
    const job = store.dict('d').getOrInsert('job', { steps: 0, text: 'x'.repeat(20 * KIB) });
    job.steps++;
  });
  return withIndexing(AT_CLOSE, () => {
    using(path, {}, () => {});
    const counted = countingDisk();
    using(path, { readOnly: true, cacheBytes: MIB, on: counted.on }, (store) => {
      toPlain(store.dict('d'));
      assert.ok(counted.bytes > 20 * KIB);
      counted.bytes = 0;
      assert.equal(toPlain(store.dict('d')).get('job').steps, 1);
      assert.equal(counted.bytes, 0);
    });
  });
});

test('a model object that is rewritten often keeps few of its old values', async () => {
  class Item {
    name = '';
    meta = {};
  }
  const storage = open(newPath(), { durability: 'relaxed' });
  const items = defineModel(Item, '{name}.json', { storage });
  const held = numbered(20).map(({ n }) => items.create({ name: `item-${n}` }));
  const before = await memoryInUse();
  for (let n = 0; n < 30; n++)
    for (const item of held) item.meta = { n, text: 'x'.repeat(4 * KIB) };
  const grownBytes = (await memoryInUse()).buffers - before.buffers;
  assert.ok(held.every(({ meta }) => meta.n === 29));
  storage.close();
  assert.ok(grownBytes < 2 * MIB, `${grownBytes} bytes`);
});

test('a long array that was edited and then removed is freed, also by a follower', () => {
  const REMOVALS = {
    'its entry': (dict) => dict.delete('k'),
    'the array': (dict) => delete dict.get('k').log,
  };
  const path = newPath();
  const [store, follower] = [{}, { readOnly: true }].map((it) => open(path, it));
  const dict = store.dict('d');
  const logIn = (each) => new WeakRef(each.dict('d').get('k').log);
  const edit = () =>
    dict
      .set('k', { log: numbered(100) })
      .get('k')
      .log.push(0);
  for (const [name, remove] of Object.entries(REMOVALS)) {
    edit();
    follower.refresh();
    const logs = [store, follower].map(logIn);
    remove(dict);
    follower.refresh();
    collectNow();
    assert.deepEqual(
      logs.map((log) => log.deref()),
      [undefined, undefined],
      name,
    );
  }
  let undone;
  rollBack(store, () => (edit(), (undone = logIn(store))));
  collectNow();
  assert.equal(undone.deref(), undefined);
  for (const each of [store, follower]) each.close();
});

test('short runs that each open from the index and replace an attachment do not pile them up', async () => {
  const path = newPath();
  await withIndexing(AT_CLOSE, () => {
    for (let run = 0; run < 16; run++) {
      using(path, { history: 0 }, (store) => {
        store.dict('d').set('model', store.attach(Buffer.alloc(200 * KIB, run), { name: 'm.bin' }));
      });
    }
  });
  assert.ok(filesOf(`${path}/attachments`, '.bin').length < 8);
});

test('objects inside big entries are watched, in the latest entries only, and end no other watch', () => {
  const warnings = [];
  const onWarning = (warning) => warnings.push(warning);
  using(newPath(), { lateEdits: 'sample', durability: 'relaxed', onWarning }, (store) => {
    const dict = store.dict('d');
    const settings = { n: 0 };
    store.dict('settings').set('all', settings);
    const originals = numbered(4);
    originals.forEach((original, key) =>
      dict
        .set(key, [])
        .get(key)
        .push('x'.repeat(12 * MIB), original),
    );
    for (const original of [settings, ...originals]) original.n = -1;
  });
  const places = warnings.map(({ message }) => /settings\.all|d\[\d\]/.exec(message)[0]);
  assert.deepEqual(places.sort(), ['d[2]', 'd[3]', 'settings.all']);
});

test("an index records the attachments that another process's snapshot found unused, unless they were stored again", async () => {
  for (const isStoredAgain of [false, true]) {
    const path = newPath();
    const compact = async () => {
      const other = open(path);
      await other.compact(other.list('l').push(0));
      other.close();
    };
    const store = open(path);
    const model = store.attach(Buffer.from('weights'), { name: 'm.bin' });
    store.dict('d').set('model', model).delete('model');
    await compact();
    if (isStoredAgain) store.transaction(() => store.dict('d').set('model', model));
    store.refresh();
    await withIndexing(AT_CLOSE, () => store.close());
    await compact();
    assert.equal(filesOf(`${path}/attachments`, '.bin').length, isStoredAgain ? 1 : 0);
  }
});

test.run();
