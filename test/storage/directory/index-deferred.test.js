// An open leaves most of a big index in its file. Damage that is found there later costs time, and nothing else.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { toPlain } from 'perdure';
import { test } from 'uvu';
import { saveIndex, savingIndex } from '../../../dist/core/state/saved-index.js';
import { openDescriptors } from '../../support/descriptors.js';
import { coded, copyOf, filesOf, flip, patch, systemError } from '../../support/index.js';
import { canCheck } from '../../support/needs.js';
import {
  contentOf,
  copyOver,
  diskTracking,
  indexAtClose,
  indexOf,
  look,
  newStore,
  open,
  quickDisk,
  record,
  using,
} from './indexed.js';

indexAtClose();
const usual = { ...savingIndex };
test.before.each(() => void (savingIndex.chunkBytes = 32));
test.after(() => void Object.assign(savingIndex, usual));

const isLost = (store) => store.engine.state.storage.lostSegment !== undefined;
const ruin = (path) => patch(indexOf(path), 0, Buffer.alloc(fs.statSync(indexOf(path)).size));
const bytesOf = (store) => store.engine.state.bytes;

/** Opens a store, and only then ruins its index. */
function openRuined(path, options) {
  const store = open(path, options);
  ruin(path);
  return store;
}

/** Changes rows in every way. The commits go to the journal that was current when the index was written. */
function edit(store) {
  const [dict, list] = [store.dict('dict'), store.list('list')];
  dict.get('old-1').n += 1;
  dict.get('old-3').n += 10;
  dict.get('old-9').log.push('later');
  dict.set('old-4', 'replaced').delete('old-5');
  dict.set('added', record('added'));
  assert.throws(
    () =>
      store.transaction(() => {
        dict.set('old-6', 0).delete('old-7');
        dict.get('old-8').n = -1;
        list.splice(4, 3);
        throw new Error('taken back');
      }),
    /taken back/,
  );
  list[2].n++;
  list.shift();
  list[list.length + 2] = 'after two holes';
  store.set('set').add('another');
  return contentOf(store);
}

/**
 * Makes a store where `old-9` has an edit that must not be replayed twice, and the content expected
 * after `edit`.
 */
async function newCase(options) {
  const { path } = await newStore({ count: 12, ...options });
  const content = using(path, options, (store) => {
    store.dict('dict').set('old-9', { log: [] }).get('old-9').log.push('once');
    for (let i = 0; i < 20; i++) store.set('set').add(i);
    return contentOf(store);
  });
  return { path, content, edited: using(copyOf(path), options, edit) };
}

test('an open reads the keys of a big index, and a get only two chunks more', async () => {
  Object.assign(savingIndex, usual);
  const { path } = await newStore();
  using(path, {}, (store) =>
    store.transaction(() => {
      for (let i = 0, dict = store.dict('dict'); i < 150_000; i++) dict.set(i, i);
    }),
  );
  using(path, {}, (store) => store.dict('dict').set('last', 1));
  let bytes = 0;
  const { on } = diskTracking(indexOf(path), (fds) => ({
    read(real, ...args) {
      const count = real(...args);
      if (fds.has(args[0])) bytes += count;
      return count;
    },
  }));
  using(path, { readOnly: true, on }, (store) => {
    const atOpen = bytes;
    assert.ok(atOpen < 0.45 * fs.statSync(indexOf(path)).size, `${atOpen} bytes`);
    assert.equal(store.dict('dict').get(7), 7);
    assert.ok(bytes > atOpen && bytes - atOpen < 2.1 * usual.chunkBytes, `${bytes - atOpen} bytes`);
  });
});

test('a flip of any byte gives no wrong value, whenever it is found', async () => {
  const { path, content } = await newCase();
  const index = fs.readFileSync(indexOf(path));
  let lost = 0;
  for (let at = 0; at < index.length; at++) {
    patch(indexOf(path), at, [index[at] ^ (1 << (at % 8))]);
    using(path, { readOnly: true }, (store) => {
      for (const [key] of content.dict) assert.ok(store.dict('dict').has(key), `byte ${at}`);
      for (const member of content.set) assert.ok(store.set('set').has(member), `byte ${at}`);
      assert.deepEqual(contentOf(store), content, `byte ${at}`);
      lost += isLost(store);
    });
    patch(indexOf(path), at, [index[at]]);
  }
  assert.ok(lost > 500, `${lost} flips were found late`);
  assert.equal(openDescriptors(path), 0);
});

test('an index that is zeroed, cut, replaced, deleted or unreadable under an open store does no harm', async () => {
  const [{ path, edited }, other] = [await newCase(), await newCase()];
  const harms = [
    ruin,
    (copy) => fs.truncateSync(indexOf(copy), 0),
    (copy) => copyOver(indexOf(other.path), indexOf(copy)),
    (copy) => fs.rmSync(indexOf(copy)),
    (_copy, disk) => (disk.isFailing = true),
  ];
  for (const harm of harms) {
    const [copy, disk] = [copyOf(path), {}];
    const { on } = diskTracking(indexOf(copy), (fds) => ({
      read(real, ...args) {
        if (disk.isFailing && fds.has(args[0])) throw systemError('EIO');
        return real(...args);
      },
    }));
    using(copy, { on }, (store) => {
      harm(copy, disk);
      assert.deepEqual(edit(store), edited, String(harm));
    });
    assert.deepEqual(look(copy), { isFromIndex: true, content: edited }, String(harm));
    assert.equal(openDescriptors(copy), 0);
  }
});

test("lost rows get others' edits once each, and are found again after a compaction", async () => {
  const { path, edited } = await newCase();
  const [writer, reader] = [open(path, { history: 0 }), open(path, { readOnly: true })];
  writer.engine.releaseIndex();
  ruin(path);
  edit(writer);
  reader.refresh();
  assert.deepEqual(contentOf(reader), edited);
  assert.ok(isLost(reader));
  await writer.compact();
  reader.refresh();
  assert.ok(!isLost(reader));
  assert.deepEqual(contentOf(reader), edited);
  assert.equal(bytesOf(reader), bytesOf(writer), 'and their sizes are counted again');
  for (const store of [reader, writer]) store.close();
});

test('a process that finds the damage after its history has gone goes on from a snapshot', async () => {
  for (const compactions of [1, 2, 3]) {
    const { path, edited } = await newCase({ history: 0 });
    const [writer, sleeper] = [open(path, { history: 0 }), open(path, { readOnly: true })];
    writer.engine.releaseIndex();
    const held = sleeper.dict('dict').get('new');
    ruin(path);
    edit(writer);
    for (let i = 0; i < compactions; i++) {
      writer.dict('dict').get('new').n++;
      await writer.compact();
    }
    sleeper.refresh();
    assert.deepEqual(contentOf(sleeper), contentOf(writer));
    assert.deepEqual(contentOf(sleeper).list, edited.list);
    assert.equal(held.n, compactions);
    for (const store of [sleeper, writer]) store.close();
  }
});

test('a writer with lost rows compacts at its next write, and leaves a good index', async () => {
  const { path } = await newCase();
  const store = openRuined(path);
  store.dict('dict').get('old-1').n++;
  assert.equal(store.stats().snapshotGeneration, store.generation);
  assert.ok(!isLost(store));
  const content = contentOf(store);
  store.close();
  using(path, { readOnly: true }, (again) => {
    assert.deepEqual([contentOf(again), isLost(again)], [content, false]);
    assert.equal(again.engine.state.storage.indexGeneration, content.generation);
  });
});

test('a store that only reads replaces or removes an index that it has found damaged', async () => {
  const { path, content } = await newCase();
  const { size } = fs.statSync(indexOf(path));
  const outcomes = new Set();
  for (let at = 0; at < size; at += 53) {
    const copy = copyOf(path);
    flip(indexOf(copy), at);
    const damaged = fs.readFileSync(indexOf(copy));
    const isFromIndex = using(copy, {}, (store) => {
      store.engine.upkeep.whenIdle();
      return store.engine.state.storage.indexGeneration >= 0;
    });
    const exists = fs.existsSync(indexOf(copy));
    assert.ok(!exists || !damaged.equals(fs.readFileSync(indexOf(copy))), `byte ${at}`);
    assert.deepEqual(look(copy, {}).content, content);
    assert.deepEqual(look(copy), { isFromIndex: true, content });
    if (isFromIndex) outcomes.add(exists ? 'replaced' : 'removed');
  }
  assert.deepEqual([...outcomes].sort(), ['removed', 'replaced']);
});

test('a reload does not take two lost rows for the same value', async () => {
  const stores = [await newCase(), await newCase()].map(({ path }) =>
    openRuined(path, { readOnly: true }),
  );
  const [mine, theirs] = stores.map(({ engine }) => engine.state.named('dict').root.entries.rows);
  assert.equal(mine.holdsSameBytes(0, theirs, 1), false);
  assert.ok(stores.every(isLost));
  for (const store of stores) store.close();
});

test('lost rows are never saved into an index', async () => {
  const store = openRuined((await newCase()).path, { readOnly: true });
  assert.throws(() => saveIndex(store.engine.state), /no lost rows/);
  store.close();
});

test('a backup of a store with a ruined index is whole', async () => {
  const { path, content } = await newCase();
  const store = openRuined(path, { readOnly: true });
  await store.backup(`${path}-backup`);
  store.close();
  assert.deepEqual(look(`${path}-backup`).content, content);
});

test('a past generation can do without its index after its history has gone', async () => {
  const { path, content } = await newCase({ history: 0 });
  const past = openRuined(path, { readOnly: true, at: content.generation });
  const writer = open(path, { history: 0 });
  edit(writer);
  await writer.compact();
  assert.deepEqual(contentOf(past), content);
  for (const store of [past, writer]) store.close();
});

test('a run of code reads on at its generation while the history is compacted away', async () => {
  const { path, content } = await newCase({ history: 0 });
  const [writer, reader] = [open(path, { history: 0 }), open(path, { readOnly: true })];
  ruin(path);
  assert.equal(reader.dict('dict').size, content.dict.length);
  const oldFiles = [...filesOf(path, '.snapshot'), ...filesOf(path, '.journal')];
  writer.dict('dict').get('old-1').n++;
  if (canCheck('deleteOpen')) assert.deepEqual(oldFiles.filter(fs.existsSync), []);
  assert.deepEqual(contentOf(reader), content);
  for (const store of [reader, writer]) store.close();
  assert.equal(openDescriptors(path), 0);
});

test('a backup is whole though a write compacts its history away meanwhile', async () => {
  const { path, content } = await newCase({ history: 0 });
  const store = openRuined(path, { history: 0 });
  const backup = store.backup(`${path}-backup`);
  store.dict('dict').get('old-1').n++;
  assert.equal(store.stats().snapshotGeneration, content.generation + 1);
  await backup;
  store.close();
  assert.deepEqual(look(`${path}-backup`).content, content);
});

test('a reload lets go of the files that lost rows were read from', async () => {
  const { path } = await newCase({ history: 0 });
  const [writer, reader] = [open(path, { history: 0 }), open(path, { readOnly: true })];
  ruin(path);
  assert.equal(reader.dict('dict').get('old-0').n, 0);
  for (let i = 0; i < 3; i++) {
    writer.dict('dict').set('n', i);
    await writer.compact();
  }
  writer.close();
  reader.refresh();
  reader.engine.upkeep.whenIdle();
  assert.equal(openDescriptors(path), 2, 'one snapshot and its journal');
  reader.close();
});

test('lost rows are read from the history if their snapshot is damaged too', async () => {
  const { path, content } = await newCase();
  const warnings = [];
  const store = openRuined(path, { readOnly: true, onWarning: ({ code }) => warnings.push(code) });
  const [snapshot] = filesOf(path, '.snapshot');
  flip(snapshot, fs.readFileSync(snapshot).indexOf('<old-2>'));
  assert.deepEqual(contentOf(store), content);
  store.close();
  assert.deepEqual(warnings, ['PERDURE_DAMAGED_SNAPSHOT']);
});

test('if another file is damaged for good, the error names that one, and it is read only once in a run', async () => {
  for (const [ending, text] of [
    ['.snapshot', '<old-2>'],
    ['.journal', '<new>'],
  ]) {
    const { path } = await newCase({ history: 0 });
    let reads = 0;
    const on = quickDisk({ read: (real, ...args) => ((reads += args[3] > 1000), real(...args)) });
    const store = openRuined(path, { readOnly: true, on });
    const [file] = filesOf(path, ending);
    flip(file, fs.readFileSync(file).indexOf(text));
    const read = () => toPlain(store.dict('dict').get('old-0'));
    assert.throws(
      read,
      (error) => error.code === 'PERDURE_CORRUPT' && error.message.startsWith(file),
    );
    const before = reads;
    assert.throws(read, coded('CORRUPT'));
    assert.equal(reads, before);
    store.close();
  }
});

test('an index is read whole at open if the files that lead to it are gone', async () => {
  const { path } = await newStore({ count: 12, history: 0 });
  const content = using(path, {}, (store) => {
    for (const key of [...store.dict('dict').keys()]) store.dict('dict').set(key, key);
    return contentOf(store);
  });
  const on = quickDisk({
    open(real, file, ...rest) {
      if (file.endsWith('.snapshot')) throw systemError('ENOENT');
      return real(file, ...rest);
    },
  });
  using(path, {}, (store) => {
    store.list('list').fill(0);
    store.engine.state.freeUnused();
  });
  const store = openRuined(path, { readOnly: true, on });
  assert.deepEqual([contentOf(store).dict, isLost(store)], [content.dict, false]);
  store.close();
});

test('the index file is closed when the store is idle, and before it is given up for room', async () => {
  const { path } = await newCase();
  using(path, { readOnly: true }, (store) => {
    const before = openDescriptors(path);
    store.engine.upkeep.whenIdle();
    assert.equal(openDescriptors(path), before - 1);
  });
  const { on, fds: indexes } = diskTracking(indexOf(path), (fds) => ({
    write(real, ...args) {
      const takesRoom = fds.size > 0 || fs.existsSync(indexOf(path));
      if (args[4] > 30_000 && takesRoom) throw systemError('ENOSPC');
      return real(...args);
    },
  }));
  using(path, { on }, (store) => {
    assert.equal(indexes.size, 1);
    store.dict('dict').set('big', record('big', 60_000));
    assert.equal(indexes.size, 0);
  });
});

test('rows can be added, removed and renumbered before their chunks are read', async () => {
  const { path } = await newStore({ count: 600 });
  const changes = [
    (dict) => Array.from({ length: 2000 }, (_, i) => dict.set(i, i)),
    (dict) => Array.from({ length: 520 }, (_, i) => dict.delete(`old-${i}`)),
  ];
  for (const change of changes) {
    const native = new Map(look(path).content.dict);
    change(native);
    using(copyOf(path), {}, (store) => {
      const dict = store.dict('dict');
      store.transaction(() => void change(dict));
      for (const key of native.keys()) assert.ok(dict.has(key));
      assert.deepEqual([...toPlain(dict)], [...native]);
      assert.ok(!isLost(store));
    });
  }
});

test.run();
