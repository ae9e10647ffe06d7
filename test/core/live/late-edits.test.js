import assert from 'node:assert/strict';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { PersistentDict } from 'perdure';
import { test } from 'uvu';
import { startProcess } from '../../support/children.js';
import { apart, collector, newPath, rollBack, turn, until } from '../../support/index.js';

function setUp(options) {
  const { warnings, onWarning } = collector();
  const d = new PersistentDict(newPath(), { onWarning, durability: 'relaxed', ...options });
  const places = () => warnings.map(({ message }) => /^The value at (\S+)/.exec(message)[1]);
  return { d, warnings, places };
}

test('an edit of the original warns once, naming the store, the key and both cures', async () => {
  const { d, warnings } = setUp();
  const original = [];
  d.set('k', original);
  original.push(1);
  await turn();
  original.push(2);
  d.close();
  assert.equal(warnings.length, 1);
  assert.equal(warnings[0].code, 'PERDURE_LATE_EDIT');
  for (const part of ['default.k ', d.store.location, 'getOrInsert', "lateEdits: 'save'"])
    assert.ok(warnings[0].message.includes(part), part);
});

test('an edit of the value of an assignment warns, and so does an edit of a binary copy', async () => {
  const { d, warnings } = setUp();
  const o = d.getOrInsert('o', { bytes: Buffer.alloc(1) });
  (o.list ??= []).push(1);
  o.bytes[0] = 1;
  await turn();
  assert.match(warnings[0].message, /default\.o\.list was changed after/);
  assert.match(warnings[1].message, /default\.o\.bytes .*Assign the copy back/);
});

test('an edit after an await is found at close, also one that cannot be stored', async () => {
  const { d, warnings } = setUp();
  const original = { inner: {} };
  d.set('k', original);
  await turn();
  original.inner.f = () => {};
  await turn();
  assert.equal(warnings.length, 0);
  d.close();
  assert.equal(warnings.length, 1);
});

test('an edit is also found at exit, and printed on the standard error', async () => {
  const child = startProcess(async ({ PersistentDict, sleep }, path) => {
    const original = [];
    new PersistentDict(path).set('k', original);
    await sleep(1);
    original.push(1);
  }, newPath());
  await child.finish();
  assert.match(child.stderr, /PERDURE_LATE_EDIT.*default\.k/);
});

test("a late edit of a model's field warns, with the cure that a model has", async () => {
  const child = startProcess(({ require }, path) => {
    class Note {
      name = '';
      tags = ['first'];
    }
    const note = require('perdure/models')
      .defineModel(Note, `${path}/{name}.json`)
      .create({ name: 'note' });
    const tags = [];
    note.tags = tags;
    tags.push('lost');
  }, newPath());
  await child.finish();
  assert.match(child.stderr, /PERDURE_LATE_EDIT.*note\.json.*tags .*Read the field again/);
  assert.doesNotMatch(child.stderr, /lateEdits/);
});

test('code that loses nothing gets no warning', async () => {
  const { d, warnings } = setUp({ lateEdits: 'all' });
  const [again, deleted, undone] = [{ n: 0 }, [], []];
  for (; again.n < 3; d.set(again.n, again)) again.n++;
  d.set('deleted', deleted).delete('deleted');
  assert.throws(() => d.transaction(() => (d.set('undone', undone), assert.fail('no'))), {
    message: 'no',
  });
  deleted.push(1);
  undone.push(1);
  d.getOrInsert('live', []).push(1);
  d.set('holder', { live: d.get('live') })
    .get('live')
    .push(2);
  const bytes = d.getOrInsert('bytes', Buffer.alloc(1));
  d.set('bytes', bytes.fill(1));
  const [equal, inner] = [{ list: [1] }, []];
  d.set('equal', equal).set('inner', inner);
  equal.list = [...equal.list];
  inner.push(1);
  d.set('inner', inner);
  inner.push(2);
  d.set('inner', { inner });
  await turn();
  d.close();
  assert.deepEqual(warnings, []);
});

test("a turn's first 1,000 objects are watched, then a sample; 'all' and 'off' are exact", async () => {
  const counts = {};
  for (const lateEdits of ['sample', 'all', 'off']) {
    const { d, places } = setUp({ lateEdits });
    const originals = Array.from({ length: 4000 }, () => []);
    originals.forEach((original, n) => d.set(n, original));
    d.store.dict('second').set(0, originals[originals.push([]) - 1]);
    await null;
    for (const original of originals) original.push(1);
    await turn();
    counts[lateEdits] = places().length;
    if (lateEdits === 'off') continue;
    for (const place of ['default[0]', 'default[999]', 'second[0]'])
      assert.ok(places().includes(place), place);
  }
  assert.deepEqual(counts, { sample: 1000 + 24 + 1, all: 4001, off: 0 });
});

test('every turn is watched, however many writes came before', async () => {
  const { d, places } = setUp();
  for (let n = 0; n < 5000; n++) d.set(n, { n });
  for (const key of ['a', 'b', 'c']) {
    await turn();
    for (let n = 0; n < 1500; n++) d.set(n, n);
    const original = {};
    d.set(key, original);
    original.user = key;
  }
  await turn();
  assert.deepEqual(places(), ['default.a', 'default.b', 'default.c']);
});

test('every kind of change is seen', async () => {
  const changes = [
    [{ a: 0 }, (v) => (v.a = -0)],
    [{ a: 1 }, (v) => delete v.a],
    [{}, (v) => (v.a = undefined)],
    [[undefined], (v) => delete v[0]],
    [[1], (v) => (v.total = 1)],
    [[{}], (v) => (v[0].self = v)],
    [new Map([[1, [1]]]), (v) => v.get(1).pop()],
    [new Set(), (v) => v.add(1)],
    [new Set([1, 2]), (v) => (v.delete(1), v.add(1))],
    [new Date(0), (v) => v.setTime(1)],
    [new Error('a'), (v) => (v.message = 'b')],
    [{ bytes: new Uint16Array(2) }, (v) => v.bytes[1]++],
    [Object.create(Object.create(null)), (v) => (v.a = 1)],
  ];
  const { d, places } = setUp();
  changes.forEach(([value, change], n) => (d.set(n, value), change(value)));
  await turn();
  assert.deepEqual(places().sort(), changes.map((_, n) => `default[${n}]`).sort());
});

test('a lost count is reported, though the live value has come to the same number', async () => {
  const { d, places } = setUp();
  for (const word of ['a', 'a']) {
    let count = d.get(word);
    if (!count) d.set(word, (count = { n: 0 }));
    count.n++;
  }
  await turn();
  assert.deepEqual([d.get('a').n, places()], [1, ['default.a']]);
});

test('an object that is stored twice is reported for each place that still has it', async () => {
  const { d, places } = setUp();
  const shared = [];
  d.set('a', shared).set('b', shared).set('c', shared).delete('c');
  shared.push(1);
  await turn();
  assert.deepEqual(places(), ['default.a', 'default.b']);
});

const removals = {
  set: (d) => d.set('k', 1),
  delete: (d) => d.delete('k'),
  clear: (d) => d.clear(),
  drop: (d) => d.store.drop('default'),
  shift: (d) => d.get('k').list.shift(),
  length: (d) => (d.get('k').list.length = 0),
};
for (const [name, remove] of Object.entries(removals)) {
  test(`an original is checked before ${name} takes its copy away`, async () => {
    const { d, places } = setUp();
    const job = {};
    d.getOrInsert('k', { list: [] }).list.push(job);
    await turn();
    job.done = true;
    remove(d);
    assert.deepEqual(places(), ['default.k.list[0]']);
  });
}

test('a watch follows a value that is moved, and comes back with a rollback', async () => {
  const { d, places } = setUp({ lateEdits: 'all' });
  const [moved, restored] = [{}, {}];
  const live = d.set('from', moved).get('from');
  d.delete('from');
  d.set('to', live).set('restored', restored);
  rollBack(d, () => d.delete('restored'));
  moved.n = restored.n = 1;
  await turn();
  assert.deepEqual(places().sort(), ['default.restored', 'default.to']);
});

test('a timer finds a later edit, also after another process has removed the entry', async () => {
  const { d, places } = setUp();
  const [kept, removed] = [[], []];
  d.set('kept', kept).set('removed', removed);
  await turn();
  kept.push(1);
  removed.push(1);
  new PersistentDict(apart(d.store.location)).delete('removed');
  d.store.refresh();
  await until(() => places().length === 2);
  assert.deepEqual(places().sort(), ['default.kept', 'default.removed']);
});

test("with 'all', the warning names the line that stored the object", async () => {
  const { d, warnings } = setUp({ lateEdits: 'all' });
  const original = [];
  const [, line] = /test\.js:(\d+)/.exec(new Error().stack, d.set('k', original));
  original.push(1);
  await turn();
  assert.match(warnings[0].message, new RegExp(`by \\S+late-edits\\.test\\.js:${line}:`));
});

test('a thousand edits of one kind print a few lines, which count them all', async () => {
  const child = startProcess(async ({ PersistentDict }, path) => {
    const d = new PersistentDict(path, { durability: 'relaxed' });
    for (let n = 0; n < 1000; n++) {
      const original = [];
      d.set(n, original);
      original.push(n);
      await new Promise(setImmediate);
    }
    d.close();
  }, newPath());
  await child.finish();
  const lines = child.stderr.split('\n').filter((line) => line.includes('PERDURE_LATE_EDIT'));
  const counts = lines.map((line) => Number(/(\d+) more change/.exec(line)?.[1] ?? 1));
  assert.ok(lines.length < 15, child.stderr);
  assert.equal(
    counts.reduce((sum, count) => sum + count),
    1000,
  );
  assert.match(lines[3], /default\[3\]/);
});

for (const lateEdits of ['sample', 'all', 'save']) {
  test(`'${lateEdits}' calls no getter again, and keeps no removed value`, async () => {
    setFlagsFromString('--expose-gc');
    const { d, warnings } = setUp({ lateEdits });
    let calls = 0;
    const get = () => ++calls;
    const references = ['deleted', 'replaced', 'nested'].map((key) => {
      const original = [Object.defineProperty({}, 'n', { get, enumerable: true })];
      if (key === 'nested') d.getOrInsert(key, {}).part = original;
      else d.set(key, original);
      return new WeakRef(original);
    });
    await turn();
    d.delete('deleted');
    d.set('replaced', []).delete('nested');
    await turn();
    runInNewContext('gc')();
    const left = references.filter((reference) => reference.deref());
    assert.deepEqual([calls, left, warnings], [3, [], []]);
  });
}

for (const lateEdits of ['sample', 'save']) {
  test(`'${lateEdits}' takes entries out of the cache when it has done with them`, async () => {
    const { d } = setUp({ lateEdits });
    for (let n = 0; n < 5000; n++) {
      d.set(n, { n });
      if (n % 100 === 99) await turn();
    }
    assert.ok(d.store.stats().cache.entries <= 1000 + 32 + 16);
    assert.equal(d.get(2000).n, 2000);
  });
}

test.run();
