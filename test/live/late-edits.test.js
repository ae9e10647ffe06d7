import assert from 'node:assert/strict';
import { PersistentDict } from 'perdure';
import { test } from 'uvu';
import { startProcess } from '../support/children.js';
import { collector, newPath, turn } from '../support/index.js';

function setUp(options) {
  const { warnings, onWarning } = collector();
  const d = new PersistentDict(newPath(), { onWarning, durability: 'relaxed', ...options });
  return { d, warnings };
}

test('an edit of the original warns once, naming the key and the cure', async () => {
  const { d, warnings } = setUp();
  const original = [];
  d.set('k', original);
  original.push(1);
  await turn();
  original.push(2);
  d.close();
  assert.equal(warnings.length, 1);
  assert.equal(warnings[0].code, 'PERDURE_LATE_EDIT');
  assert.match(warnings[0].message, /default\.k .*getOrInsert/);
});

test('so does the value of an assignment, and a binary copy', async () => {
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

test('and at exit, on the standard error', async () => {
  const child = startProcess(async ({ PersistentDict, sleep }, path) => {
    const original = [];
    new PersistentDict(path).set('k', original);
    await sleep(1);
    original.push(1);
  }, newPath());
  await child.finish();
  assert.match(child.stderr, /PERDURE_LATE_EDIT.*default\.k/);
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
  await turn();
  d.close();
  assert.deepEqual(warnings, []);
});

test("the sample is bounded and has each collection's first writes; 'all' and 'off' are exact", async () => {
  const counts = {};
  for (const lateEdits of ['sample', 'all', 'off']) {
    const { d, warnings } = setUp({ lateEdits });
    for (const dict of [d, d.store.dict('second')]) {
      for (let n = 0; n < (dict === d ? 20_000 : 1); n++) {
        const original = [];
        dict.set(n, original);
        original.push(n);
      }
    }
    await turn();
    counts[lateEdits] = warnings.length;
    if (lateEdits === 'off') continue;
    assert.match(warnings[0].message, /default\[0\]/);
    assert.match(warnings.at(-1).message, /second\[0\]/);
  }
  assert.deepEqual(counts, { sample: 32 + 64 + 1, all: 20_001, off: 0 });
});

test.run();
