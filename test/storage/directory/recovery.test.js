import assert from 'node:assert/strict';
import fs from 'node:fs';
import { basename, join } from 'node:path';
import { crc32 } from 'node:zlib';
import { openStore, PersistentList } from 'perdure';
import { test } from 'uvu';
import { judge } from '../../../dist/storage/directory/recovery.js';
import { openDescriptors } from '../../support/descriptors.js';
import {
  apart,
  coded,
  collector,
  contentsOf,
  copyOf,
  filesOf,
  flip,
  newPath,
  patch,
  usedBytes,
} from '../../support/index.js';

const lastJournal = (path) => filesOf(path, '.journal').at(-1);

/** A store that was never closed, and where each item's record begins and the last one ends. */
function crashed(items, options) {
  const path = newPath();
  const list = new PersistentList(path, options);
  const offsets = [usedBytes(lastJournal(path))];
  for (const item of items) offsets.push(list.push(item) && usedBytes(lastJournal(path)));
  const copy = copyOf(path);
  list.close();
  return { path: copy, closed: path, journal: lastJournal(copy), offsets };
}

/** A closed store of [1, 2, 3] with two snapshots, and a commit after each. */
async function compacted() {
  const path = newPath();
  const list = new PersistentList(path);
  for (const item of [1, 2]) await list.store.compact(list.push(item));
  list.push(3);
  list.close();
  return path;
}

function recover(path) {
  const { onWarning, codes } = collector();
  const list = new PersistentList(path, { onWarning });
  return { list, items: [...list], codes: codes() };
}

function assertRefused(path, code, ...parts) {
  const before = [contentsOf(path), openDescriptors()];
  for (const readOnly of [false, true]) {
    assert.throws(() => openStore(path, { readOnly }), coded(code, ...parts));
  }
  assert.deepEqual([contentsOf(path), openDescriptors()], before);
}

test('each row of the recovery table gives its verdict', () => {
  const base = { generation: 5, vouched: 5, isBlank: true, successor: undefined };
  const rows = [
    [{}, 'clean'],
    [{ isBlank: false }, 'torn'],
    [{ vouched: 6 }, 'corrupt'],
    [{ vouched: 6, isBlank: false }, 'corrupt'],
    [{ successor: 6 }, 'unsealed'],
    [{ successor: 6, isBlank: false }, 'unsealed'],
    [{ successor: 4 }, 'corrupt'],
  ];
  for (const [ending, verdict] of rows) assert.equal(judge({ ...base, ...ending }), verdict);
});

test('a cut at every byte of the last record keeps the earlier commits and takes new ones', () => {
  const { path, offsets } = crashed(['a', 'b', 'c']);
  for (let end = offsets[2]; end < offsets[3]; end++) {
    const zeros = Buffer.alloc(offsets[3] - end);
    for (const cut of [(file) => fs.truncateSync(file, end), (file) => patch(file, end, zeros)]) {
      const copy = copyOf(path);
      cut(lastJournal(copy));
      const { list } = recover(copy);
      list.push('d');
      const again = recover(apart(copy));
      assert.deepEqual([again.items, again.codes], [['a', 'b', 'd'], []]);
      [list, again.list].forEach((each) => each.close());
    }
  }
});

test('a torn tail is reported, and its bytes are kept', () => {
  const { path, journal, offsets } = crashed(['a', 'b']);
  flip(journal, offsets[2] - 2);
  const tail = fs.readFileSync(journal).subarray(offsets[1], offsets[2]);
  const { list, items, codes } = recover(path);
  assert.deepEqual([items, codes], [['a'], ['DISCARDED_TAIL']]);
  const [{ keptIn, ...where }] = list.store.stats().discarded;
  assert.deepEqual(where, { file: journal, offset: offsets[1], bytes: tail.length });
  assert.deepEqual(fs.readFileSync(keptIn), tail);
});

test('whole records behind a gap of unsynced ones are a torn tail, and never come back', () => {
  const { path, journal, offsets } = crashed(['a', 'b', 'c'], { durability: 'relaxed' });
  patch(journal, offsets[1], Buffer.alloc(offsets[2] - offsets[1]));
  const { list, items, codes } = recover(path);
  assert.deepEqual([items, codes], [['a'], ['DISCARDED_TAIL']]);
  list.push('B');
  assert.deepEqual(recover(apart(path)).items, ['a', 'B']);
});

test('a writer that dies inside a record is repaired at the next write of another', () => {
  const path = newPath();
  const { onWarning, codes } = collector();
  const list = new PersistentList(path, { onWarning, initial: ['a'] });
  patch(lastJournal(path), usedBytes(lastJournal(path)), 'half a record'.repeat(20));
  list.store.refresh();
  assert.deepEqual(codes(), []);
  list.push('b');
  const again = recover(apart(path));
  assert.deepEqual([codes(), again.items, again.codes], [['DISCARDED_TAIL'], ['a', 'b'], []]);
});

test('damage that a later record vouches for is refused', () => {
  const harms = [
    (journal, start) => flip(journal, start + 9),
    (journal, _, end) => flip(journal, end - 2),
    (journal, start, end) => patch(journal, start, Buffer.alloc(end - start)),
  ];
  for (const harm of harms) {
    const { path, journal, offsets } = crashed(['a', 'b', 'c']);
    harm(journal, offsets[1], offsets[2]);
    const parts = [journal, `offset ${offsets[1]}`, 'generation is 2', `perdure repair ${path}`];
    assertRefused(path, 'CORRUPT', ...parts);
  }
});

test('close vouches for the last commit, even if the end of the file is lost', () => {
  for (const harm of [flip, fs.truncateSync]) {
    const { closed, offsets } = crashed(['a', 'b'], { durability: 'relaxed' });
    harm(lastJournal(closed), offsets[1]);
    assertRefused(closed, 'CORRUPT');
  }
});

test('a journal that is all zeros after its header is refused, not empty', () => {
  const { path, journal, offsets } = crashed(['a']);
  patch(journal, 64, Buffer.alloc(offsets[1] - 64));
  assertRefused(path, 'CORRUPT', journal);
});

test("records from another store's journal never validate", () => {
  const [short, long] = [crashed(['a']), crashed(['a', 'b'])];
  const record = fs.readFileSync(long.journal).subarray(long.offsets[1], long.offsets[2]);
  patch(short.journal, short.offsets[1], record);
  assert.deepEqual(recover(short.path).items, ['a']);
});

test('a snapshot of zeros is rebuilt from history, and replaced at the next write', async () => {
  const path = await compacted();
  const snapshot = filesOf(path, '.snapshot').at(-1);
  fs.writeFileSync(snapshot, Buffer.alloc(fs.statSync(snapshot).size));
  const { list, items, codes } = recover(path);
  assert.deepEqual([items, codes], [[1, 2, 3], ['DAMAGED_SNAPSHOT']]);
  list.push(4);
  list.close();
  const again = recover(path);
  assert.deepEqual([again.items, again.codes], [[1, 2, 3, 4], []]);
  assert.equal(filesOf(path, '.snapshot').length, 2);
});

test('with no good snapshot left the store is refused, not empty', async () => {
  const path = await compacted();
  const snapshots = filesOf(path, '.snapshot');
  for (const snapshot of snapshots) fs.truncateSync(snapshot, fs.statSync(snapshot).size - 26);
  assertRefused(path, 'CORRUPT', snapshots[1]);
  for (const file of [...snapshots, ...filesOf(path, '.journal')]) {
    fs.rmSync(file);
    assertRefused(path, 'CORRUPT');
  }
});

test('a lost seal loses nothing', async () => {
  const path = await compacted();
  const [ended] = filesOf(path, '.journal');
  flip(ended, usedBytes(ended) - 1);
  fs.rmSync(filesOf(path, '.snapshot').at(-1));
  assert.deepEqual(recover(path).items, [1, 2, 3]);
});

test('a file replaced by one letter is named, and left as it is', async () => {
  const path = await compacted();
  for (const name of ['perdure.store', basename(lastJournal(path))]) {
    const copy = copyOf(path);
    fs.writeFileSync(join(copy, name), 'x');
    assertRefused(copy, 'CORRUPT', join(copy, name));
  }
  const foreign = newPath();
  fs.mkdirSync(foreign);
  fs.writeFileSync(join(foreign, 'perdure.store'), 'x');
  assertRefused(foreign, 'NOT_A_STORE', 'perdure.store');
});

test('files of another store, or under another name, are refused', async () => {
  const [path, other, renamed] = [await compacted(), await compacted(), await compacted()];
  fs.copyFileSync(lastJournal(other), lastJournal(path));
  assertRefused(path, 'CORRUPT', "another store's id");
  fs.copyFileSync(...filesOf(renamed, '.journal'));
  assertRefused(renamed, 'CORRUPT', 'another generation');
});

test('a newer format is refused untouched, whichever file has it', async () => {
  const path = await compacted();
  for (const ending of ['.store', '.journal', '.snapshot']) {
    for (const field of [8, 12]) {
      const copy = copyOf(path);
      const file = filesOf(copy, ending).at(-1);
      const header = fs.readFileSync(file).subarray(0, 64);
      header.writeUInt32LE(2, field);
      header.writeUInt32LE(crc32(header.subarray(0, 60)), 60);
      patch(file, 0, header);
      assertRefused(copy, 'NEWER_FORMAT', file, 'upgrade');
    }
  }
});

test('after a refused open, the mended store opens in the same process', () => {
  const { closed, offsets } = crashed(['a', 'b']);
  flip(lastJournal(closed), offsets[0]);
  assertRefused(closed, 'CORRUPT');
  flip(lastJournal(closed), offsets[0]);
  assert.equal(new PersistentList(closed, { lockTimeout: 0 }).push('c'), 3);
});

test.run();
