import assert from 'node:assert/strict';
import fs from 'node:fs';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { openStore } from 'perdure';
import { test } from 'uvu';
import { syncAncestors } from '../../../dist/storage/disk/directory-sync.js';
import { publish } from '../../../dist/storage/disk/publish.js';
import { ignoreErrors } from '../../../dist/errors.js';
import { repair } from '../../../dist/storage/repair/repair.js';
import { verify } from '../../../dist/storage/repair/verify.js';
import { SimulatedDisk } from '../../simulation/disk.js';
import { skipping, syncCalls } from '../../simulation/skipping.js';
import { openDescriptors } from '../../support/descriptors.js';
import {
  apart,
  coded,
  contentsOf,
  copyOf,
  diskWith,
  filesOf,
  flip,
  patch,
  seeded,
  systemError,
  usedBytes,
} from '../../support/index.js';
import { damageCommit, folderAt, itemsAt, stateOf, storeWith } from '../directory/damaged.js';

/** Sleeping only moves this clock on. Syncs are left out, since no power is lost here. */
let sleptMs = 0;
const QUICK = {
  now: () => sleptMs,
  sleep: (_, ms) => (sleptMs += ms),
  sync() {},
  syncDirectory() {},
};
const quickDisk = diskWith(QUICK);
const mend = (path, options) => repair(folderAt(path, quickDisk), options);
const at = (generation) => ({ generation, items: itemsAt(generation) });
const journal = (path, index) => filesOf(path, '.journal').at(index);
const snapshot = (path, index) => filesOf(path, '.snapshot').at(index);
const identity = (path) => join(path, 'perdure.store');
const dataOf = (path) => contentsOf(path).filter(([file]) => !file.endsWith('.lock'));

function assertWorks(path, generation) {
  assert.deepEqual(verify(folderAt(path)).faults, []);
  assert.deepEqual(stateOf(path), at(generation));
  const store = openStore(apart(path, quickDisk), { onWarning: assert.fail });
  store.list('items').push('new');
  store.close();
  assert.deepEqual(stateOf(path).items, [...itemsAt(generation), 'new']);
}

function assertKept(path, before) {
  const now = dataOf(path).map(([, bytes]) => bytes);
  for (const [file, bytes] of before)
    assert.ok(
      now.some((kept) => kept.equals(bytes)),
      file,
    );
}

// The store has snapshots at 4 and 8, and journals that start at 5 and 9 and end at 12. Each case gives
// the generation that is left after the repair.
const DAMAGES = {
  'a commit': [9, (path) => damageCommit(path, 10)],
  'the first commit of a journal': [8, (path) => damageCommit(path, 9)],
  'a commit in the history': [12, (path) => damageCommit(path, 6)],
  'the latest snapshot': [12, (path) => flip(snapshot(path, 1), 100)],
  'the older snapshot': [12, (path) => flip(snapshot(path, 0), 100)],
  'both snapshots': [0, (path) => [0, 1].forEach((i) => flip(snapshot(path, i), 100))],
  'a snapshot and the journal before it': [
    6,
    (path) => [flip(snapshot(path, 1), 100), damageCommit(path, 7)],
  ],
  'a snapshot, with the journal before it missing': [
    4,
    (path) => [flip(snapshot(path, 1), 100), fs.rmSync(journal(path, 0))],
  ],
  'a snapshot and the seal before it': [
    12,
    (path) => [
      flip(snapshot(path, 1), 100),
      flip(journal(path, 0), usedBytes(journal(path, 0)) - 9),
    ],
  ],
  'the salt of a journal': [12, (path) => flip(journal(path, 1), 41)],
  'every header': [
    12,
    (path) => dataOf(path).forEach(([file]) => patch(file, 0, Buffer.alloc(64))),
  ],
  'the start of a journal': [12, (path) => patch(journal(path, 1), 0, Buffer.alloc(96))],
  'a journal that is one letter': [8, (path) => fs.writeFileSync(journal(path, 1), 'x')],
  'a journal cut short': [8, (path) => fs.truncateSync(journal(path, 1), 100)],
  'a missing last journal': [8, (path) => fs.rmSync(journal(path, 1))],
  'a missing journal in the history': [12, (path) => fs.rmSync(journal(path, 0))],
  'the identity file': [12, (path) => fs.writeFileSync(identity(path), 'x')],
  'a missing identity file': [12, (path) => fs.rmSync(identity(path))],
  "another store's identity file": [
    12,
    (path, other) => fs.cpSync(identity(other), identity(path)),
  ],
  "another store's journal": [8, (path, other) => fs.cpSync(journal(other, 1), journal(path, 1))],
  'all but the identity file missing': [
    0,
    (path) => dataOf(path).forEach(([file]) => file === identity(path) || fs.rmSync(file)),
  ],
};

let stores;
test.before(async () => (stores = [await storeWith(12, [4, 8]), await storeWith(12, [4, 8])]));

function damaged(harm) {
  const path = copyOf(stores[0]);
  harm(path, stores[1]);
  return path;
}

for (const [name, [generation, harm]] of Object.entries(DAMAGES)) {
  test(`repairs ${name}, as verify predicts, and keeps the originals`, () => {
    const path = damaged(harm);
    const [before, descriptors] = [dataOf(path), openDescriptors(path)];
    const foretold = verify(folderAt(path));
    assert.notDeepEqual(foretold.faults, []);
    // Without its mark, nothing shows that a journal's last record is the last there was.
    assert.deepEqual(
      [foretold.generation, foretold.losesCommits],
      [generation, generation < 12 || name === 'the start of a journal'],
    );
    const { found, originals } = mend(path);
    assert.deepEqual([found, originals], [foretold, filesOf(path, '.original')]);
    assert.equal(openDescriptors(path), descriptors);
    assertKept(path, before);
    assert.deepEqual([filesOf(path, '.repaired'), filesOf(path, '.tmp')], [[], []]);
    assertWorks(path, generation);
  });

  test(`a repair of ${name} can lose power at any step and be run again`, () => {
    interrupt(damaged(harm), generation);
  });
}

test('a repair that goes on from a killed one can lose power too', () => {
  for (let kill = 1; interrupt(damaged(DAMAGES['a commit'][1]), 9, { kill }); kill++);
});

for (const [name, call] of [...syncCalls('repair')].filter(([name]) => /^repair /.test(name))) {
  test(`without the sync in ${name}, a power cut does harm`, () => {
    const wrap = skipping(call);
    assert.throws(() => {
      interrupt(damaged(DAMAGES['the older snapshot'][1]), 12, { wrap });
      for (let kill = 1; interrupt(damaged(DAMAGES['a commit'][1]), 9, { kill, wrap }); kill++);
    }, assert.AssertionError);
  });
}

/**
 * Repairs a copy on the simulated disk, and looks at what a power cut after each change would leave.
 * A first repair may be killed after its rename number `kill`. Returns whether that happened.
 */
function interrupt(path, generation, { kill = 0, wrap = (_name, call) => call } = {}) {
  const disk = new SimulatedDisk();
  const loader = disk.mount().fs;
  loader.makeDirectory(path);
  for (const [file, bytes] of dataOf(path)) publish(loader, file, [bytes]);
  syncAncestors(loader, path);
  const first = disk.mount();
  disk.hook = (process, name, args, call) => {
    const result = call(...args);
    if (name === 'rename' && --kill === 0) process.kill();
    return result;
  };
  if (kill > 0) ignoreErrors(() => repair(folderAt(path, first.fs)));

  const random = seeded(generation);
  const before = dataOf(path);
  const check = (percent, isDone) => {
    const cut = disk.afterCut(random, percent);
    const folder = folderAt(path, cut.mount().fs);
    const isSound = verify(folder).faults.length === 0;
    assert.ok(isSound || !isDone, 'a repair that has returned is durable');
    try {
      assert.deepEqual(stateOf(path, {}, folder.fs), at(generation));
    } catch (error) {
      assert.ok(!isSound, error.message);
      coded('CORRUPT', 'perdure repair')(error);
    }
    repair(folder);
    assert.deepEqual(verify(folder).faults, []);
    assert.deepEqual(stateOf(path, {}, folder.fs), at(generation));
    const kept = [...cut.find(path).entries.values()].map(({ cache }) => cache.view());
    for (const [file, bytes] of before)
      assert.ok(
        kept.some((each) => each.equals(bytes)),
        file,
      );
  };
  disk.hook = (_process, name, args, call) => {
    const result = wrap(name, call)(...args);
    if (name === 'rename' || name === 'remove') for (const percent of [50, 50, 100]) check(percent);
    return result;
  };
  repair(folderAt(path, disk.mount().fs));
  check(0, true);
  return first.isDead;
}

test('a journal in the middle of a chain ends the prefix', async () => {
  const path = await storeWith(12, [4, 8], { history: 5 });
  for (const file of filesOf(path, '.snapshot')) fs.rmSync(file);
  assertWorks(copyOf(path), 12);
  fs.rmSync(journal(path, 1));
  assert.equal(mend(path).found.highestGeneration, 12);
  assertWorks(path, 4);
});

test('a sound store is left alone, and so is one whose repair is called off', () => {
  const path = damaged(() => {});
  let before = dataOf(path);
  assert.deepEqual(mend(path, { approve: assert.fail }).originals, []);
  assert.deepEqual(dataOf(path), before);
  damageCommit(path, 10);
  before = dataOf(path);
  assert.throws(() => mend(path, { approve: () => assert.fail('no') }), { message: 'no' });
  assert.deepEqual(dataOf(path), before);
});

test('a newer format in any file is refused untouched', () => {
  for (const fileOf of [identity, (path) => snapshot(path, 0), (path) => journal(path, 1)]) {
    const path = damaged((path) => damageCommit(path, 10));
    for (const file of filesOf(path, '.lock')) fs.rmSync(file);
    const header = fs.readFileSync(fileOf(path)).subarray(0, 64);
    header.writeUInt32LE(2, 8);
    header.writeUInt32LE(crc32(header.subarray(0, 60)), 60);
    patch(fileOf(path), 0, header);
    const before = contentsOf(path);
    assert.throws(() => mend(path), coded('NEWER_FORMAT'));
    assert.deepEqual(contentsOf(path), before);
  }
});

test('commits that the disk fails to read are not given up', async () => {
  const path = await storeWith(5);
  const before = dataOf(path);
  const read = (real, ...args) => (args[4] < 64 ? real(...args) : assert.fail(systemError('EIO')));
  assert.throws(() => repair(folderAt(path, diskWith({ read }))), coded('CORRUPT', 'sound disk'));
  assert.deepEqual(dataOf(path), before);
});

for (const locking of ['flock', 'lockfile']) {
  test(`with ${locking}, it waits for a writer and for a compaction`, async () => {
    const path = await storeWith(5, [], { locking });
    const store = openStore(apart(path));
    const blocked = (lock) =>
      assert.throws(() => mend(path, { lockTimeoutMs: 50 }), coded('LOCK_TIMEOUT', lock));
    store.transaction(() => blocked('the lock'));
    const compacted = store.compact();
    blocked('the compaction lock');
    await compacted;
    store.close();
  });

  test(`with ${locking}, a process that has the store open cannot write on`, async () => {
    for (let step = 0, calls = Infinity; step < calls; step++) {
      const path = await storeWith(5, [], { locking });
      const store = openStore(apart(path, quickDisk));
      const list = store.list('items');
      list.push('item-6.');
      damageCommit(path, 4);
      const before = fs.readFileSync(identity(path));
      calls = 0;
      const rename = (real, ...args) => (calls++ < step ? real(...args) : assert.fail('stopped'));
      try {
        repair(folderAt(path, diskWith({ ...QUICK, rename })));
      } catch {
        calls = Infinity;
      }
      if (!fs.readFileSync(identity(path)).equals(before)) {
        for (const item of 'ab')
          assert.throws(() => list.push(item), coded('WRITE_FAILED', 'repaired'));
      }
      store.close();
      mend(path);
      assertWorks(path, 3);
      assert.equal(stateOf(path, { locking }).generation, 4);
    }
  });
}

test('an idle process does not follow its journal’s seal into the repaired store', async () => {
  const path = await storeWith(5);
  const sleeper = openStore(apart(path, quickDisk), { readOnly: true });
  const other = openStore(apart(path));
  await other.compact();
  other.close();
  fs.rmSync(snapshot(path, 0));
  damageCommit(path, 4);
  mend(path);
  const store = openStore(apart(path));
  for (const item of 'ab') store.list('items').push(item);
  await store.compact();
  store.list('items').push('c');
  store.close();
  assert.throws(() => sleeper.refresh(), coded('CORRUPT'));
  sleeper.close();
});

test('a process goes on through a repair that only sets history aside', () => {
  const path = damaged(() => {});
  const store = openStore(apart(path, quickDisk));
  flip(snapshot(path, 0), 100);
  assert.equal(mend(path).isRebuilt, false);
  sleptMs += 1000;
  store.list('items').push('item-13.');
  store.close();
  assertWorks(path, 13);
});

test.run();
