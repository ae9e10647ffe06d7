// A retry loop must end by itself, even if a faulty disk, storage or server keeps making it retry.
import assert from 'node:assert/strict';
import { MessageChannel } from 'node:worker_threads';
import { openStore } from 'perdure';
import { test } from 'uvu';
import { nodeFileSystem } from '../dist/storage/disk/node-file-system.js';
import { BlobFiles } from '../dist/storage/directory/blobs.js';
import { StoreFolder } from '../dist/storage/directory/folder.js';
import { Locks } from '../dist/storage/directory/locks.js';
import { AsyncMedium } from '../dist/files/models/async-medium.js';
import { Committer } from '../dist/storage/postgres/committer.js';
import { CELL_COUNT } from '../dist/storage/postgres/protocol.js';
import { Replies } from '../dist/storage/postgres/replies.js';
import { Shelf } from '../dist/files/shelf/shelf.js';
import { awaited, blocking, immediately } from '../dist/storage/async/steps.js';
import { apart, coded, diskWith, newPath, PATIENCE_MS, systemError } from './support/index.js';

/** Wraps `step`, and ends the process after `most` calls. A thrown error might be retried as a disk error. */
function limited(most, step) {
  let count = 0;
  return (...args) => {
    if (++count <= most) return step(...args);
    console.error(new Error(`called more than ${most} times`));
    process.exit(1);
  };
}

/** A disk that never syncs, and whose clock moves only while a thread sleeps. */
function fastDisk(replacements) {
  let ms = 0;
  const clock = { now: () => ms, sleep: (_, pauseMs) => void (ms += pauseMs) };
  return diskWith({ ...clock, sync() {}, syncDirectory() {}, ...replacements });
}

/** The commit lock's file is gone each time that it is looked for. */
const everDeleted = (isOn) =>
  limited(10_000, (real, path) =>
    isOn() && path.endsWith('commit.lock') ? undefined : real(path),
  );

test('a writer stops taking lock files that are deleted each time', () => {
  let isOn = false;
  const store = openStore(apart(newPath(), fastDisk({ stat: everDeleted(() => isOn) })));
  const list = store.list('l');
  isOn = true;
  assert.throws(() => list.push(1), coded('WRITE_FAILED', 'deleted or replaced each time'));
  isOn = false;
  assert.equal(list.push(2), 1);
  store.close();
});

test('a wait for a lock file that is deleted each time runs out', () => {
  const path = newPath();
  nodeFileSystem.makeDirectory(path);
  const fs = fastDisk({ stat: everDeleted(() => true), tryLock: () => false });
  const locks = new Locks({ fs, path }, 'flock');
  assert.throws(() => locks.acquire(10), coded('LOCK_TIMEOUT'));
  locks.close();
});

test('an open stops chasing files that are gone each time that it has listed them', () => {
  const path = newPath();
  openStore(apart(path, fastDisk())).close();
  let generation = 10;
  const list = limited(1000, (real, folder) => [
    ...real(folder),
    `${String(++generation).padStart(16, '0')}.snapshot`,
  ]);
  assert.throws(() => openStore(apart(path, fastDisk({ list }))), coded('TIMEOUT', 'replaced'));
});

for (const [locking, call] of [
  ['flock', 'write'],
  ['lockfile', 'makeOneDirectory'],
]) {
  test(`a full disk that gives no room back ends a write (${locking})`, () => {
    let isFull = false;
    const full = systemError('ENOSPC');
    const store = openStore(
      apart(
        newPath(),
        fastDisk({
          [call]: limited(100_000, (real, ...args) => {
            if (isFull) throw full;
            return real(...args);
          }),
          // The index and the reserve always seem to exist, and removing them always seems to succeed.
          stat: (real, path) =>
            isFull && /\.(index|reserve)$/.test(path) ? { size: 1 } : real(path),
          remove: (real, path) => isFull || real(path),
        }),
      ),
      { locking },
    );
    const list = store.list('l');
    isFull = true;
    assert.throws(() => list.push(1), coded('WRITE_FAILED', 'ENOSPC'));
    isFull = false;
    assert.equal(list.push(2), 1);
    store.close();
  });
}

test("an attachment's folders are synced up to the store, however its path is spelt", () => {
  const path = newPath();
  nodeFileSystem.makeDirectory(path);
  const synced = [];
  const syncDirectory = limited(10, (_, folder) => void synced.push(folder));
  new BlobFiles(new StoreFolder(fastDisk({ syncDirectory }), `${path}/`)).create('a/b').abort();
  assert.deepEqual([synced.length, synced[1]], [2, path]);
});

test('compact ends although later calls keep getting ahead of it', async () => {
  const store = openStore(apart(newPath(), fastDisk()));
  const calls = [];
  let isDone = false;
  const overtake = limited(100, () => {
    if (isDone) return;
    setImmediate(overtake);
    store.engine.compactor.finish();
    store.list('l').push(1);
    calls.push(store.compact());
  });
  overtake();
  await store.compact();
  isDone = true;
  await Promise.all(calls);
  store.close();
});

test('create gives up on a shelf whose next folder is always taken', () => {
  const root = newPath();
  const levels = [{ name: 'run', auto: 'counter' }];
  new Shelf(fastDisk(), root, { levels }).create();
  // The existing folder is hidden while the shelf picks a name, and visible once it holds the lock.
  let [ms, isLocked] = [0, false];
  const disk = fastDisk({
    now: () => ms,
    tryLock: limited(1000, (real, fd) => ((ms += 1000), (isLocked = true), real(fd))),
    remove: (real, path) => (path.endsWith('edit.lock') && (isLocked = false), real(path)),
    listKinds: (real, path) => real(path).filter(({ kind }) => isLocked || kind !== 'directory'),
  });
  assert.throws(() => new Shelf(disk, root).create(), coded('LOCK_TIMEOUT', 'Tried 100 times'));
});

test('a model stops reading a storage if each start asks for another path', async () => {
  const medium = new AsyncMedium({ read: limited(20_000, () => undefined) }, '');
  let count = 0;
  const step = () => medium.read(`${count++}.json`);
  await assert.rejects(medium.reading(step), coded('INVALID', 'asks for new paths'));
});

test("a server's lock that is always gone before it is claimed counts as not got", () => {
  const link = {
    config: { timeoutMs: 1000 },
    retrying: (steps) => steps(),
    sending: limited(100, () => immediately([])),
    claimGrant: () => false,
    forgoGrant() {},
  };
  const committer = new Committer(link, '1', { read: () => immediately() }, 1000);
  assert.equal(blocking(committer.lockInBackground(0)), false);
});

test("a task stops waiting for a connection's thread that answers nothing", async () => {
  const { port1 } = new MessageChannel();
  const replies = new Replies(port1, new BigInt64Array(new SharedArrayBuffer(8 * CELL_COUNT)));
  const timer = setTimeout(limited(0), PATIENCE_MS);
  await assert.rejects(awaited(replies.ask({ type: 'status' }, 1)), /does not answer/);
  clearTimeout(timer);
  port1.close();
});

test.run();
