import assert from 'node:assert/strict';
import fs from 'node:fs';
import { basename, join } from 'node:path';
import { openStore } from 'perdure';
import { test } from 'uvu';
import { createJournal } from '../../../dist/storage/directory/journal-writer.js';
import { readIdentity } from '../../../dist/storage/directory/creation.js';
import { verify } from '../../../dist/storage/repair/verify.js';
import { startProcess } from '../../support/children.js';
import { openDescriptors } from '../../support/descriptors.js';
import {
  apart,
  coded,
  contentsOf,
  copyOf,
  diskWith,
  filesOf,
  flip,
  newPath,
  patch,
  systemError,
  turn,
  usedBytes,
} from '../../support/index.js';
import { damageCommit, folderAt, storeWith } from '../directory/damaged.js';

const check = (path, disk) => verify(folderAt(path, disk));
const partsOf = (path) => filesOf(path).filter((file) => !file.endsWith('.lock'));

test('a sound store has no findings, and is left as it is', async () => {
  for (const snapshots of [[], [4], [4, 8], [3, 6, 12]]) {
    const path = await storeWith(12, snapshots);
    const [before, descriptors] = [contentsOf(path), openDescriptors(path)];
    const { files, ...report } = check(path);
    assert.deepEqual(files.sort(), partsOf(path));
    assert.deepEqual(report, {
      faults: [],
      notes: [],
      generation: 12,
      losesCommits: false,
      highestGeneration: 12,
      isMidRepair: false,
    });
    assert.deepEqual([contentsOf(path), openDescriptors(path)], [before, descriptors]);
  }
});

test('a flip of any byte that is read is found in its file, at or before its offset', async () => {
  const path = await storeWith(9, [3, 6]);
  for (const file of partsOf(path)) {
    for (let offset = 0, end = usedBytes(file); offset < end; offset++) {
      // The mark is rewritten in place, so a crash may tear it.
      if (file.endsWith('.journal') && offset >= 64 && offset < 96) continue;
      flip(file, offset);
      const { faults } = check(path);
      flip(file, offset);
      assert.deepEqual(
        [...new Set(faults.map((fault) => fault.file))],
        [file],
        `${file} ${offset}`,
      );
      assert.ok(faults[0].offset <= offset && offset - faults[0].offset < 128, `${file} ${offset}`);
    }
  }
});

test('each of several faults is reported', async () => {
  const path = await storeWith(12, [4, 8]);
  const [older, newer] = filesOf(path, '.snapshot');
  flip(older, 100);
  flip(newer, 3);
  const journals = [damageCommit(path, 6), damageCommit(path, 11)];
  const report = check(path);
  const files = report.faults.map(({ file }) => file);
  assert.deepEqual(files, [older, journals[0], newer, journals[1]]);
  assert.deepEqual([report.generation, report.highestGeneration], [10, 12]);
});

test('a missing file is named, unless it is the oldest, which a compaction removes', async () => {
  const original = await storeWith(12, [4, 8]);
  for (const index of [1, 3, 4]) {
    const path = copyOf(original);
    const file = partsOf(path)[index];
    fs.rmSync(file);
    assert.deepEqual(check(path).faults, [{ file, offset: 0, problem: 'is missing' }]);
  }
  const [older, newer] = filesOf(original, '.snapshot');
  fs.rmSync(older);
  assert.deepEqual(check(original).faults, []);
  fs.rmSync(newer);
  assert.deepEqual(check(original).faults, [{ file: older, offset: 0, problem: 'is missing' }]);
});

test('what a crash leaves is no damage', async () => {
  const path = await storeWith(5);
  const folder = folderAt(path);
  createJournal(folder, readIdentity(folder), 6);
  assert.deepEqual(check(path).faults, []);
  const store = openStore(path);
  store.list('items').push('a');
  store.list('items').push('b');
  store.close();
  const end = usedBytes(folder.journal(1));
  patch(folder.journal(1), end, [1, 2, 3]);
  flip(folder.journal(1), 70);
  const { faults, notes, generation } = check(path);
  assert.deepEqual([faults, notes.map(({ offset }) => offset), generation], [[], [64, end], 7]);
});

test('a payload that the follower refuses is a fault', async () => {
  const path = await storeWith(5);
  const follower = { apply: (generation) => assert.notEqual(generation, 4, 'bad entry') };
  const { faults, generation, highestGeneration } = verify(folderAt(path), follower);
  assert.match(faults[0].problem, /malformed commit \(bad entry/);
  assert.deepEqual([generation, highestGeneration], [3, 5]);
});

test('a bad block is a fault, and a directory without a store is an error', async () => {
  const path = await storeWith(5);
  const read = (real, ...args) => (args[4] < 64 ? real(...args) : assert.fail(systemError('EIO')));
  assert.match(check(path, diskWith({ read })).faults[0].problem, /cannot be read \(EIO/);
  const empty = newPath();
  fs.mkdirSync(empty);
  assert.throws(() => check(empty), coded('NOT_A_STORE'));
  assert.deepEqual(filesOf(empty), []);
});

test('commits and compactions before any call of the check are no damage', async () => {
  for (const compactions of [0, 1, 3]) {
    for (let step = 0, calls = Infinity; step < calls; step++) {
      const path = await storeWith(5, [3], { history: step % 2 });
      const writer = openStore(apart(path), { history: step % 2 });
      const list = writer.list('items');
      calls = 0;
      const interfere = (real, ...args) => {
        if (calls++ !== step) return real(...args);
        for (let round = 0; round <= compactions; round++) {
          for (const item of 'abc') list.push(item);
          if (round === compactions) break;
          void writer.compact();
          writer.engine.compactor.finish();
        }
        return real(...args);
      };
      const report = check(path, diskWith({ list: interfere, open: interfere, read: interfere }));
      writer.close();
      assert.deepEqual([report.faults, report.notes], [[], []], `${compactions} at ${step}`);
    }
  }
});

test('processes that write and compact all the while cause no false damage', async () => {
  const path = await storeWith(2);
  const job = async ({ openStore, say }, path, history) => {
    const store = openStore(path, { durability: 'relaxed', history });
    const dict = store.dict('busy');
    for (let i = 0; ; i++) {
      dict.set(i % 50, 'x'.repeat((i * 997) % 9000));
      if (i % 20 === 0) await store.compact();
      if (i === 0) say('started');
    }
  };
  const writers = [startProcess(job, path, 0), startProcess(job, path, 1)];
  try {
    for (const writer of writers) await writer.next();
    for (const seen = new Set(); seen.size < 60; await turn()) {
      const { faults, files } = check(path);
      assert.deepEqual(faults, []);
      seen.add(String(files));
    }
  } finally {
    await Promise.all(writers.map((writer) => writer.kill()));
  }
});

test('a power cut while old files are removed leaves no damage', async () => {
  const path = await storeWith(9, [3, 6], { history: 9 });
  const unsynced = new Map();
  const cuts = [];
  const disk = diskWith({
    remove(remove, file) {
      const bytes = fs.readFileSync(file);
      remove(file);
      // This removal has reached the medium, and those before it that no sync followed have not.
      cuts.push(copyOf(path));
      for (const [name, kept] of unsynced) fs.writeFileSync(join(cuts.at(-1), name), kept);
      unsynced.set(basename(file), bytes);
    },
    syncDirectory: (sync, folder) => (sync(folder), unsynced.clear()),
  });
  const store = openStore(apart(path, disk), { history: 0 });
  await store.compact();
  store.close();
  assert.deepEqual(
    cuts.map((cut) => check(cut).faults),
    Array(5).fill([]),
  );
});

test.run();
