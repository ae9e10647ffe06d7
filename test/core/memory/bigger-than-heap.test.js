// A store of several times the heap's limit, with the default options. Each collection alone is too big
// for the heap, so V8 aborts a process that keeps one. The variables below change the sizes.
import assert from 'node:assert/strict';
import { test } from 'uvu';
import { json } from '../../cli/run.js';
import { startProcessWith } from '../../support/children.js';
import { filesOf, newPath, patch } from '../../support/index.js';
import { KIB, MIB } from '../../support/memory.js';

const HEAP_MIB = Number(process.env.HEAP_MIB ?? 24);
const COLLECTION_MIB = Number(process.env.COLLECTION_MIB ?? 24);
const VALUE_BYTES = Number(process.env.VALUE_BYTES ?? 48 * KIB);
const COUNT = Math.ceil((COLLECTION_MIB * MIB) / VALUE_BYTES);
const FLAGS = [`--max-old-space-size=${HEAP_MIB}`, '--max-semi-space-size=4'];
const WHOLE = { dict: COUNT, list: COUNT, set: COUNT };

/** Does the steps, and says each one's result. Only `compact` and `backup` let the event loop turn. */
async function work({ openStore, say, pause }, { path, count, valueBytes, options }, steps) {
  const store = openStore(path, { durability: 'relaxed', ...options });
  const [dict, list, set] = ['dict', 'list', 'set'].map((kind) => store[kind](kind));
  // A flat string of its own, as one from a file or a socket is.
  const textOf = (n) => Buffer.alloc(valueBytes, `${n} `).toString('latin1');
  const recordOf = (n) => ({ n, inner: { edits: [] }, text: textOf(n) });
  const isEdited = ({ inner, text }, n) => inner.edits[0] === n && text === textOf(n);
  const countRight = (collection, isRight) => {
    let right = 0;
    for (const value of collection.values()) if (isRight(value, right)) right++;
    return right;
  };
  const actions = {
    write() {
      for (let n = 0; n < count; n++) dict.set(`key ${n}`, recordOf(n));
      for (let n = 0; n < count; n++) list.push(recordOf(n));
      for (let n = 0; n < count; n++) set.add(textOf(n));
    },
    edit() {
      for (const [, record] of dict) record.inner.edits.push(record.n);
      // Each original is small, but its watch for late edits refers to a big entry.
      list.forEach((record) => (record.inner = { edits: [record.text && record.n] }));
    },
    read: () => ({
      dict: countRight(dict, isEdited),
      list: countRight(list, isEdited),
      set: countRight(set, (member, n) => member === textOf(n)),
    }),
    compact: () => store.compact(),
    backup: () => store.backup(`${path}.backup`),
    follow() {
      pause();
      store.refresh();
    },
  };
  for (const step of steps) {
    const result = actions[step]();
    say(result instanceof Promise ? await result : result);
  }
  store.close();
}

const start = (path, steps, options) =>
  startProcessWith(FLAGS, work, { path, count: COUNT, valueBytes: VALUE_BYTES, options }, steps);
const lastResult = async (job) => (await job.finish()).at(-1);
const command = (...args) =>
  json(...args, { env: { ...process.env, NODE_OPTIONS: FLAGS.join(' ') } });

const path = newPath();

test('it is written and edited in loops that never yield, while another process follows', async () => {
  await start(path, []).finish();
  const follower = start(path, ['read', 'follow', 'read'], { readOnly: true });
  assert.deepEqual(await follower.next(), { dict: 0, list: 0, set: 0 });
  await start(path, ['write', 'edit']).finish().finally(follower.resume);
  assert.deepEqual(await lastResult(follower), WHOLE);
});

test('it is opened, compacted and backed up', async () => {
  await start(path, ['compact', 'backup']).finish();
  assert.equal(command('verify', `${path}.backup`).isSound, true);
});

test('it is repaired, exported and imported', async () => {
  const [file, copy] = [newPath(), newPath()];
  patch(filesOf(path, '.snapshot').at(-1), 2 * MIB, 'damage');
  assert.equal(command('repair', '--yes', path).isRepaired, true);
  assert.equal(command('export', path, file).entries, 3 * COUNT);
  command('import', copy, file);
  assert.deepEqual(await lastResult(start(copy, ['read'])), WHOLE);
});

test.run();
