// Real files behind calls that fail.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { PersistentList } from 'perdure';
import { test } from 'uvu';
import {
  apart,
  coded,
  collector,
  diskWith,
  filesOf,
  newPath,
  systemError,
} from '../../support/index.js';
import { needs } from '../../support/needs.js';

function listOn(replacements, options) {
  const path = newPath();
  const { onWarning, codes } = collector();
  const source = apart(path, diskWith(replacements));
  const list = new PersistentList(source, { onWarning, ...options });
  return { path, source, list, codes, onDisk: () => [...new PersistentList(apart(path))] };
}

test('a full disk fails an append, leaves memory equal to disk, and does no lasting harm', () => {
  let room = Infinity;
  const { path, list, onDisk } = listOn({
    write(write, fd, bytes, start, length, position) {
      if (room === 0) throw systemError('ENOSPC');
      const count = write(fd, bytes, start, Math.min(length, room), position);
      room -= count;
      return count;
    },
  });
  list.push('a');
  for (room of [0, 10, 30]) {
    assert.throws(() => list.push('b'), coded('WRITE_FAILED', path, 'ENOSPC'));
    assert.deepEqual([[...list], onDisk()], [['a'], ['a']]);
  }
  room = Infinity;
  list.push('c');
  assert.deepEqual(onDisk(), ['a', 'c']);
});

test('a full disk during a compaction warns, fails no write and leaves no file', async () => {
  let isFull = true;
  const opened = new Map();
  const { path, list, codes, onDisk } = listOn({
    open(open, file, ...rest) {
      const fd = open(file, ...rest);
      opened.set(fd, file);
      return fd;
    },
    write(write, fd, bytes, start, length, position) {
      const isSnapshot = opened.get(fd).endsWith('.tmp') && position > 0;
      if (isFull && isSnapshot) throw systemError('ENOSPC');
      return write(fd, bytes, start, length, position);
    },
  });
  for (let i = 0; i < 8; i++) list[0] = String(i).repeat(100_000);
  assert.deepEqual([codes(), filesOf(path, '.tmp')], [['COMPACTION_FAILED'], []]);
  await assert.rejects(list.store.compact(), coded('WRITE_FAILED', 'ENOSPC'));
  isFull = false;
  for (let i = 0; i < 10; i++) list[0] = String(i).repeat(100_000);
  assert.equal(filesOf(path, '.snapshot').length > 0, true);
  assert.deepEqual(onDisk(), ['9'.repeat(100_000)]);
});

test('reads and writes of seven bytes a call give complete files', async () => {
  const seven = (call, fd, bytes, start, length, position) =>
    call(fd, bytes, start, Math.min(length, 7), position);
  const { source, list, onDisk } = listOn({ write: seven, read: seven });
  await list.store.compact(list.push('a'.repeat(100)));
  list.push('b');
  list.close();
  for (const items of [onDisk(), [...new PersistentList(source)]]) {
    assert.deepEqual(items, ['a'.repeat(100), 'b']);
  }
});

test('after a failed sync every handle refuses writes, until the store is opened again', () => {
  let failures = 0;
  const { source, list, onDisk } = listOn({
    sync(sync, fd) {
      if (failures-- > 0) throw systemError('EIO');
      sync(fd);
    },
  });
  const second = new PersistentList(source);
  failures = 1;
  for (const handle of [list, list, second]) {
    assert.throws(() => handle.push('a'), coded('OUTCOME_UNKNOWN', 'EIO'));
  }
  new PersistentList(source).push('b');
  assert.deepEqual(onDisk(), ['a', 'b']);
  assert.throws(() => list.push('c'), coded('OUTCOME_UNKNOWN'));
});

test('a failed sync rejects all who wait for it, and all who come later', async () => {
  let failures = 1;
  const syncInBackground = (sync, fd, done) =>
    failures-- > 0 ? setImmediate(done, systemError('EIO')) : sync(fd, done);
  const { list } = listOn({ syncInBackground }, { durability: 'relaxed' });
  const rejects = () => assert.rejects(list.store.flush(), coded('OUTCOME_UNKNOWN'));
  await Promise.all([1, 2, 3].map((n) => rejects(list.push(n))));
  await rejects();
});

test('a rename that fails for a moment is tried again, and one that always fails is not', async () => {
  let failures = [];
  const { list, onDisk } = listOn({
    rename(rename, from, to) {
      if (failures.length > 0) throw systemError(failures.pop());
      rename(from, to);
    },
  });
  failures = ['EPERM', 'EPERM', 'EPERM'];
  await list.store.compact(list.push(1));
  failures = Array(1000).fill('EBUSY');
  await assert.rejects(list.store.compact(list.push(2)), coded('WRITE_FAILED', 'mount its folder'));
  assert.deepEqual(onDisk(), [1, 2]);
});

test('a file system that cannot sync a directory works', async () => {
  const syncDirectory = () => {
    throw systemError('EINVAL');
  };
  const { list, codes, onDisk } = listOn({ syncDirectory });
  await list.store.compact(list.push(1));
  assert.deepEqual([onDisk(), codes()], [[1], []]);
});

needs(test, 'deleteOpen')('a writer whose folder is deleted finds out within a second', () => {
  let nowMs = 0;
  const { path, list } = listOn({ now: () => nowMs });
  fs.rmSync(path, { recursive: true });
  const write = () => {
    for (; nowMs <= 1000; nowMs += 50) list.push(nowMs);
  };
  assert.throws(write, coded('WRITE_FAILED', 'deleted'));
  assert.throws(() => list.push(0), coded('WRITE_FAILED', 'deleted'));
});

test('a writer whose lock file is deleted takes the new one', () => {
  let nowMs = 0;
  const { path, list } = listOn({ now: () => nowMs });
  for (const lock of filesOf(path, '.lock')) fs.rmSync(lock);
  const other = new PersistentList(apart(path), { lockTimeout: 0 });
  nowMs = 1000;
  list.transaction(() => assert.throws(() => other.push(1), coded('LOCK_TIMEOUT')));
});

test.run();
