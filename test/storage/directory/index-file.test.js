// An index file is only a cache. Whatever is wrong with it, it is ignored and made again.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { test } from 'uvu';
import { indexing } from '../../../dist/core/store/indexer.js';
import { repair } from '../../../dist/storage/repair/repair.js';
import { verify } from '../../../dist/storage/repair/verify.js';
import { openDescriptors } from '../../support/descriptors.js';
import {
  coded,
  contentsOf,
  copyOf,
  filesOf,
  flip,
  newPath,
  patch,
  systemError,
  usedBytes,
} from '../../support/index.js';
import { needs } from '../../support/needs.js';
import { folderAt } from './damaged.js';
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
  withIndexing,
} from './indexed.js';

const NEVER = { leastStoreBytes: Infinity };
const OFTEN = { whileRunning: { leastUs: 100, usPerByte: 0 } };
const journalOf = (path) => filesOf(path, '.journal').at(-1);
const indexNames = (path) => fs.readdirSync(path).filter((name) => name.includes('index'));

/** Makes a change, and gives the content after it. */
const change = (path, edit, options) =>
  using(path, options, (store) => (edit(store.dict('dict'), store), contentOf(store)));

function assertUsed(path, content) {
  assert.deepEqual(look(path), { isFromIndex: true, content });
}

function assertIgnored(path, content, message) {
  assert.deepEqual(look(path), { isFromIndex: false, content }, message);
}

function assertMadeAgain(path, content) {
  assert.deepEqual(look(path, {}), { isFromIndex: false, content });
  assertUsed(path, content);
}

const USUAL_AT_CLOSE = { atClose: indexing.atClose };
indexAtClose();

test('an index with any byte flipped is ignored, and made again', async () => {
  const { path, content } = await newStore();
  const index = fs.readFileSync(indexOf(path));
  assertUsed(path, content);
  for (let at = 0; at < index.length; at++) {
    patch(indexOf(path), at, [index[at] ^ (1 << (at % 8))]);
    assertIgnored(path, content, `byte ${at}`);
    patch(indexOf(path), at, [index[at]]);
  }
  assert.equal(openDescriptors(path), 0);
  // Its header, what it was made from, a column, and its end.
  for (const at of [20, 100, index.length - 200, index.length - 1]) {
    const copy = copyOf(path);
    flip(indexOf(copy), at);
    assertMadeAgain(copy, content);
  }
});

test('an index that is cut at any length is ignored, and made again', async () => {
  const { path, content } = await newStore();
  const { size } = fs.statSync(indexOf(path));
  for (let length = size - 1; length >= 0; length--) {
    fs.truncateSync(indexOf(path), length);
    assertIgnored(path, content, `${length} bytes`);
    if (length % 400 === 0 || length === size - 1) assertMadeAgain(copyOf(path), content);
  }
  assert.equal(openDescriptors(path), 0);
});

test('a missing index is made again, also beside one that was left unfinished', async () => {
  const { path, content } = await newStore();
  fs.rmSync(indexOf(path));
  assertMadeAgain(path, content);
  fs.renameSync(indexOf(path), `${indexOf(path)}.tmp`);
  assertMadeAgain(path, content);
  assert.deepEqual(indexNames(path), ['perdure.index']);
});

test('an index that cannot be read or replaced does no harm', async () => {
  const { path, content } = await newStore();
  fs.rmSync(indexOf(path));
  fs.mkdirSync(indexOf(path));
  assert.deepEqual(look(path, {}), { isFromIndex: false, content });
  assert.deepEqual(indexNames(path), ['perdure.index']);
});

test('an index that is behind is used, with the commits after it', async () => {
  const { path } = await newStore();
  const index = fs.readFileSync(indexOf(path));
  const content = change(path, (dict, store) => {
    dict.delete('old-0');
    dict.get('old-1').n++;
    dict.set('old-2', 'replaced');
    store.list('list').reverse();
  });
  // As if the writing of the next one had been cut short.
  fs.writeFileSync(indexOf(path), index);
  assertUsed(path, content);
});

test('a close leaves a few writes for the next open to replay, but not dozens', async () => {
  const { path, content } = await newStore();
  const indexAfter = async (writes) => {
    await withIndexing(USUAL_AT_CLOSE, () =>
      change(path, (dict) => Array.from({ length: writes }, (_, i) => dict.set(writes + i, i))),
    );
    return using(path, { readOnly: true }, ({ engine }) => engine.state.storage.indexGeneration);
  };
  assert.equal(await indexAfter(10), content.generation);
  assert.equal(await indexAfter(30), content.generation + 40);
});

test('an index of files that compactions have removed is ignored, and made again', async () => {
  const { path } = await newStore();
  const index = fs.readFileSync(indexOf(path));
  const store = open(path, { history: 0 });
  store.dict('dict').get('old-0').n++;
  await store.compact();
  const content = contentOf(store);
  store.close();
  fs.writeFileSync(indexOf(path), index);
  assertMadeAgain(path, content);
});

test("another store's index is ignored, though its files have the same names and sizes", async () => {
  const [{ path }, other] = [await newStore(), await newStore()];
  const content = change(path, (dict) => dict.set('a', 1));
  change(other.path, (dict) => dict.set('b', 1));
  copyOver(indexOf(other.path), indexOf(path));
  assertMadeAgain(path, content);
});

/** Two copies of a store, which then get a different key and the same last commit. */
async function twins() {
  const { path } = await newStore();
  const pair = [path, copyOf(path)].map((each, i) => ({
    path: each,
    content: change(each, (dict) => dict.set(`key-${i}`, 1).set('last', 1)),
  }));
  const [mine, theirs] = pair.map((each) => {
    const end = usedBytes(journalOf(each.path));
    return [end, fs.readFileSync(journalOf(each.path)).subarray(end - 32, end)];
  });
  assert.deepEqual(mine, theirs, 'both end in the same record, at the same offset');
  return pair;
}

test('the index of a copy that has diverged is ignored, even if both end in the same record', async () => {
  const [mine, theirs] = await twins();
  copyOver(indexOf(theirs.path), indexOf(mine.path));
  assertMadeAgain(mine.path, mine.content);
});

test("an index is ignored when a diverged copy's journal is restored under it", async () => {
  const [mine, theirs] = await twins();
  copyOver(journalOf(theirs.path), journalOf(mine.path));
  assertMadeAgain(mine.path, theirs.content);
});

test('an index is ignored when an older journal is restored under it, also once that has grown', async () => {
  const { path, content } = await newStore();
  const old = copyOf(path);
  change(path, (dict) => dict.set('lost', 1).set('last', 1));
  copyOver(journalOf(old), journalOf(path));
  assertIgnored(path, content);
  const grown = await withIndexing(NEVER, () =>
    change(path, (dict) => dict.set('kept', 1).set('last', 1).set('more', 1)),
  );
  assertMadeAgain(path, grown);
});

test('an index does not hide that its journal has lost its end, or that a file is gone', async () => {
  const { path } = await newStore({ history: 0 });
  const harms = [
    (copy) => fs.truncateSync(journalOf(copy), usedBytes(journalOf(copy)) - 3),
    (copy) => patch(journalOf(copy), usedBytes(journalOf(copy)) - 100, Buffer.alloc(100)),
    (copy) => fs.rmSync(journalOf(copy)),
    (copy) => fs.rmSync(filesOf(copy, '.snapshot')[0]),
    (copy) => fs.truncateSync(filesOf(copy, '.snapshot')[0], 100),
  ];
  for (const harm of harms) {
    const copy = copyOf(path);
    harm(copy);
    assert.throws(() => open(copy, { readOnly: true }), coded('CORRUPT'), String(harm));
  }
});

test("an index is ignored when its snapshot is exchanged for a copy's own", async () => {
  const { path } = await newStore();
  const paths = [path, copyOf(path)];
  const contents = [];
  for (const [i, each] of paths.entries()) {
    const store = open(each);
    store.dict('dict').set(`key-${i}`, 1);
    await store.compact();
    contents.push(contentOf(store));
    store.close();
  }
  copyOver(...paths.map((each) => filesOf(each, '.snapshot').at(-1)).reverse());
  assertMadeAgain(path, contents[1]);
});

test('an open from an index reads no values, from the snapshot or from the journal', async () => {
  const { path } = await newStore({ count: 100, padding: 5000 });
  change(path, (dict) => {
    for (let i = 0; i < 100; i++) dict.set(i, record(i, 5000));
    dict.set('last', 1);
  });
  let bytes = 0;
  const read = (real, ...args) => {
    const count = real(...args);
    // Count only reads that contain values, since an open also scans the zeros at the end of the journal.
    if (args[1].subarray(args[2], args[2] + count).includes(0x2e)) bytes += count;
    return count;
  };
  const options = { readOnly: true, on: quickDisk({ read }) };
  using(path, options, (store) => {
    const atOpen = bytes;
    assert.ok(atOpen < 3 * fs.statSync(indexOf(path)).size, `${atOpen} bytes`);
    assert.equal(store.dict('dict').get('old-50').text.length, 5008);
    assert.ok(bytes - atOpen > 5000 && bytes - atOpen < 12_000, `${bytes - atOpen} bytes`);
  });
  fs.rmSync(indexOf(path));
  using(path, options, () => assert.ok(bytes > 1_500_000));
});

test('a read-only store writes no index, and changes no byte', async () => {
  const { path, content } = await newStore();
  // Count the attempts: the files are open read-only, so a write would fail and leave no trace.
  let attempts = 0;
  const count = (real, ...args) => (attempts++, real(...args));
  const on = quickDisk({ write: count, tryLock: count });
  for (const harm of [() => {}, (index) => flip(index, 300), fs.rmSync]) {
    harm(indexOf(path));
    const before = contentsOf(path);
    await withIndexing(OFTEN, () =>
      using(path, { readOnly: true, on }, (store) => {
        assert.deepEqual(contentOf(store), content);
        store.engine.upkeep.whenIdle();
      }),
    );
    assert.deepEqual(contentsOf(path), before);
    assert.equal(attempts, 0);
  }
});

test('at starts from an index that is not ahead of it, and never from one that is', async () => {
  const { path, content } = await newStore();
  const contents = await withIndexing(NEVER, () =>
    [1, 2].map((n) => change(path, (dict) => (dict.get('old-2').n = n))),
  );
  for (const each of [content, ...contents])
    assert.deepEqual(look(path, { at: each.generation }), { isFromIndex: true, content: each });
  const earlier = look(path, { at: content.generation - 1 });
  assert.deepEqual(earlier, {
    isFromIndex: false,
    content: { ...content, generation: content.generation - 1, list: content.list.slice(0, -1) },
  });
});

test('a small store has no index, and is checked whole at open', async () => {
  const { path } = await withIndexing({ leastStoreBytes: 4 << 20 }, () => newStore({ history: 0 }));
  assert.deepEqual(indexNames(path), []);
  const [snapshot] = filesOf(path, '.snapshot');
  flip(snapshot, fs.readFileSync(snapshot).indexOf('<old-2>'));
  assert.throws(() => open(path), coded('CORRUPT'));
});

test('a store that has become small loses its index, and the keys in it', async () => {
  await withIndexing({ leastStoreBytes: 100_000 }, async () => {
    const { path } = await newStore({ padding: 20_000 });
    assert.deepEqual(indexNames(path), ['perdure.index']);
    const store = open(path);
    store.transaction(() => store.drop('dict') && store.drop('list'));
    await store.compact();
    store.close();
    assert.deepEqual(indexNames(path), []);
  });
});

test('a disk that is nearly full gets no index', async () => {
  const { path, content } = await newStore({ on: quickDisk({ freeBytes: () => 1 << 20 }) });
  assert.deepEqual(indexNames(path), []);
  assertMadeAgain(path, content);
});

test('a disk that fills up under a new index keeps the old one, and no part of the new', async () => {
  const { path } = await newStore();
  const index = fs.readFileSync(indexOf(path));
  let refusals = 0;
  const { on } = diskTracking(`${indexOf(path)}.tmp`, (unfinished) => ({
    write(real, ...args) {
      if (!unfinished.has(args[0]) || args[4] === 0) return real(...args);
      refusals++;
      throw systemError('ENOSPC');
    },
  }));
  const content = change(path, (dict) => dict.set('a', 1), { on });
  assert.equal(refusals, 1);
  assert.deepEqual(indexNames(path), ['perdure.index']);
  assert.deepEqual(fs.readFileSync(indexOf(path)), index);
  assertUsed(path, content);
  assert.equal(openDescriptors(path), 0);
});

test('the index is given up for a commit that needs its room', async () => {
  const { path } = await newStore();
  const write = (real, ...args) => {
    if (args[4] > 30_000 && fs.existsSync(indexOf(path))) throw systemError('ENOSPC');
    return real(...args);
  };
  const content = change(
    path,
    (dict) => {
      dict.set('big', record('big', 60_000));
      assert.deepEqual(indexNames(path), []);
    },
    { on: quickDisk({ write, freeBytes: () => 0 }) },
  );
  assert.deepEqual(look(path).content, content);
});

needs(test, 'modes')(
  "an index, which holds the keys, gets the store's mode and owner whatever the umask",
  async () => {
    const { path, content } = await newStore();
    for (const [mode, umask] of [
      [0o600, 0],
      [0o664, 0o077],
    ]) {
      fs.rmSync(indexOf(path));
      for (const file of filesOf(path)) {
        fs.chmodSync(file, mode);
        if (process.getuid() === 0) fs.chownSync(file, 1234, 5678);
      }
      const before = process.umask(umask);
      try {
        assertMadeAgain(path, content);
      } finally {
        process.umask(before);
      }
      const [index, journal] = [indexOf(path), journalOf(path)].map((file) => fs.statSync(file));
      assert.deepEqual(
        [index.mode & 0o777, index.uid, index.gid],
        [mode, journal.uid, journal.gid],
      );
    }
  },
);

test('verify finds the damage that an index hides, and a repair leaves no index', async () => {
  const { path, content } = await newStore();
  assert.deepEqual(verify(folderAt(path)).faults, []);
  fs.copyFileSync(indexOf(path), `${indexOf(path)}.tmp`);
  const index = fs.readFileSync(indexOf(path));
  flip(journalOf(path), fs.readFileSync(journalOf(path)).indexOf('<pushed>'));
  assert.equal(verify(folderAt(path)).faults.length, 1);
  let nowMs = 0;
  repair(folderAt(path, quickDisk({ now: () => (nowMs += 100) })));
  assert.deepEqual(indexNames(path), []);
  fs.writeFileSync(indexOf(path), index);
  const { generation, list } = content;
  assertMadeAgain(path, { ...content, generation: generation - 1, list: list.slice(0, -1) });
});

test("a backup holds no index, and ignores its original's", async () => {
  const { path, content } = await newStore();
  const [store, copy] = [open(path), newPath()];
  await store.backup(copy);
  store.close();
  assert.deepEqual(indexNames(copy), []);
  fs.copyFileSync(indexOf(path), indexOf(copy));
  assertMadeAgain(copy, content);
});

test('two writers write no more indexes than one, and an open that changes nothing writes none', async () => {
  let written = 0;
  const rename = (real, from, to) => ((written += to.endsWith('.index')), real(from, to));
  const options = { on: quickDisk({ rename }) };
  const countFor = async (writers) => {
    const { path } = await newStore();
    written = 0;
    await withIndexing(OFTEN, () => {
      const stores = Array.from({ length: writers }, () => open(path, options));
      for (let i = 0; i < 400; i++) stores[i % writers].dict('dict').set(i, i);
      for (const store of stores) store.close();
    });
    const count = written;
    assert.ok(look(path, options).isFromIndex);
    assert.equal(written, count);
    return count;
  };
  const [alone, together] = [await countFor(1), await countFor(2)];
  assert.ok(alone >= 10 && together <= alone + 2, `${alone} and ${together}`);
});

test.run();
