// Leases as they work without /proc. Each test keeps its beacons in a folder of its own.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { join } from 'node:path';
import { openStore } from 'perdure';
import { test } from 'uvu';
import { Beacons } from '../../../dist/storage/disk/beacons.js';
import { nodeFileSystem } from '../../../dist/storage/disk/node-file-system.js';
import { Lease, LEASE_MS } from '../../../dist/storage/disk/lease.js';
import { Owners } from '../../../dist/storage/disk/owner.js';
import { SimulatedDisk } from '../../simulation/disk.js';
import { startProcess, startThread } from '../../support/children.js';
import { apart, coded, diskWith, filesOf, newPath, systemError } from '../../support/index.js';

function newFolder() {
  const path = newPath();
  fs.mkdirSync(path);
  return path;
}

const made = [];
test.after.each(() => made.splice(0).forEach((beacons) => beacons.close()));

/** The disk as another thread of this process sees it. Its clock advances by `LEASE_MS` at each reading. */
function threadWith(folder, local = nodeFileSystem) {
  const beacons = new Beacons(local, [folder]);
  let ms = 0;
  made.push(beacons);
  return { ...diskWith({ now: () => (ms += LEASE_MS) }), owners: new Owners(beacons) };
}

/** A disk that locks as Linux does. Windows locks a beacon as it opens it, and the test could not delete it. */
const withAddon = (replacements = {}) => ({ ...diskWith(replacements), locksAtOpen: false });

const tries = (lease) => [1, 2, 3].some(() => lease.tryAcquire());

async function holdBlocked({ openStore, require, say, block }, path, folder) {
  const { nodeFileSystem } = require('../../dist/storage/disk/node-file-system.js');
  const { Beacons } = require('../../dist/storage/disk/beacons.js');
  const { Owners } = require('../../dist/storage/disk/owner.js');
  const { directory } = require('../../dist/storage/directory/directory.js');
  const disk = { ...nodeFileSystem, owners: new Owners(new Beacons(nodeFileSystem, [folder])) };
  const store = openStore(directory(path, disk), { locking: 'lockfile' });
  const list = store.list('l');
  await store.withLock('x', () => store.transaction(() => (say(list.push('lost')), block())));
}

for (const [kind, start] of Object.entries({ thread: startThread, process: startProcess })) {
  test(`a blocked ${kind} keeps its leases, and loses them once it is ended`, async () => {
    const [path, folder] = [newPath(), newFolder()];
    const holder = start(holdBlocked, path, folder);
    let store;
    try {
      await holder.next();
      store = openStore(apart(path, threadWith(folder)), { lockTimeout: 5 * LEASE_MS });
      assert.throws(() => store.list('l').push('early'), coded('LOCK_TIMEOUT'));
      assert.deepEqual(await store.heldLocks(['x']), ['x']);
    } finally {
      await holder.kill();
    }
    // Give the lease a running process's id, as when the dead holder's id is reused or it is a zombie.
    for (const file of filesOf(path, '.lease').flatMap((lease) => filesOf(lease)))
      fs.renameSync(file, file.replace(`+${holder.pid}+`, `+${process.pid}+`));
    store.list('l').push('next');
    assert.deepEqual([[...store.list('l')], await store.heldLocks(['x'])], [['next'], []]);
    store.close();
  });
}

test('a token has no start time, so a release without beacons goes by its process id', () => {
  const [, , pid, thread, start] = threadWith(newFolder()).owners.self().split('+');
  assert.deepEqual([Number(pid), thread.length, start], [process.pid, 17, '']);
});

test('a living holder keeps its lease if its beacon is deleted, or if it can have none', () => {
  const noFlock = () => {
    throw systemError('ENOTSUP');
  };
  for (const replacements of [{}, { tryLock: noFlock }, { tryLock: () => true }]) {
    const [path, folder] = [newPath(), newFolder()];
    const holder = new Lease(threadWith(folder, withAddon(replacements)), path);
    assert.ok(holder.tryAcquire());
    assert.equal(filesOf(folder).length, replacements.tryLock ? 0 : 1);
    for (const file of filesOf(folder)) nodeFileSystem.remove(file);
    assert.equal(tries(new Lease(threadWith(folder, withAddon()), path)), false);
    holder.close();
  }
});

test('a beacon needs no addon where opening a file can lock it', () => {
  const disk = new SimulatedDisk();
  const withoutAddon = ({ fs }) => {
    const open = (path, mode) => {
      const fd = fs.open(path, { readAlone: 'read', createAlone: 'create' }[mode]);
      if (fs.tryLock(fd)) return fd;
      fs.close(fd);
      throw systemError('EBUSY');
    };
    return new Beacons({ ...fs, locksAtOpen: true, open, tryLock: assert.fail }, ['/']);
  };
  const [holder, waiter] = [disk.mount(), withoutAddon(disk.mount())];
  const id = withoutAddon(holder).own();
  assert.equal(waiter.isHeld(id), true);
  holder.kill();
  assert.equal(waiter.isHeld(id), false);
});

test('a thread whose beacon was deleted makes a new one', () => {
  const folder = newFolder();
  const { owners } = threadWith(folder, withAddon());
  const first = owners.self();
  assert.equal(owners.self(), first);
  nodeFileSystem.remove(filesOf(folder)[0]);
  assert.notEqual(owners.self(), first);
  assert.equal(threadWith(folder, withAddon()).owners.isAlive(owners.self()), true);
});

test('a new beacon sweeps away only those that are both free and a month old', () => {
  const folder = newFolder();
  threadWith(folder).owners.self();
  const [held] = filesOf(folder);
  const [old, recent] = ['0', '1'].map((n) => join(folder, `perdure.b${n.repeat(16)}.beacon`));
  const foreign = join(folder, 'other.beacon');
  for (const file of [old, recent, foreign]) fs.writeFileSync(file, '');
  for (const file of [held, old, foreign]) fs.utimesSync(file, 1e9, 1e9);
  threadWith(folder).owners.self();
  assert.deepEqual([held, old, recent, foreign].map(fs.existsSync), [true, false, true, true]);
});

test('simulated processes tell each other by their beacons', () => {
  const [local, path] = [new SimulatedDisk(), newPath()];
  local.mount().fs.makeDirectory('/tmp');
  const [first, second] = [local.mount(), local.mount()];
  const [holder, waiter] = [first, second].map(({ fs }) => new Lease(threadWith('/tmp', fs), path));
  assert.deepEqual([holder.tryAcquire(), tries(waiter)], [true, false]);
  first.kill();
  assert.deepEqual([waiter.tryAcquire(), holder.isIntact()], [true, false]);
  holder.close();
  waiter.close();
});

test.run();
