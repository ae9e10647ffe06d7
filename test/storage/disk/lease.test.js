import assert from 'node:assert/strict';
import fs from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { openStore } from 'perdure';
import { test } from 'uvu';
import { nodeFileSystem } from '../../../dist/storage/disk/node-file-system.js';
import { Lease, LEASE_MS } from '../../../dist/storage/disk/lease.js';
import { thisOwner } from '../../../dist/storage/disk/owner.js';
import { runProcess, startProcess } from '../../support/children.js';
import {
  apart,
  coded,
  diskWith,
  filesOf,
  newPath,
  PATIENCE_MS,
  systemError,
  until,
} from '../../support/index.js';

const STRANGER = 'elsewhere+1f+77+77+5+0a0a';
const HAS_PROC = fs.existsSync('/proc/thread-self') && process.platform === 'linux';
/** A token of this machine whose process has ended: no system gives out this id. */
const dead = () => `${thisOwner().split('+').slice(0, 2).join('+')}+2147483644+++0a0a`;
const leased = (path, disk, options) =>
  openStore(apart(path, disk), { locking: 'lockfile', ...options });
const commitLease = (path) => join(path, 'perdure.commit.lease');

/** Makes `token` the holder of a lease, whoever held it. */
function give(path, token) {
  fs.rmSync(path, { recursive: true, force: true });
  fs.mkdirSync(path);
  fs.writeFileSync(join(path, token), '');
  return path;
}

function steppedClock() {
  const clock = { ms: 0, disk: diskWith({ now: () => clock.ms }) };
  return clock;
}

test('the kind of lock is recorded: later opens follow it, and a contrary one is refused', () => {
  for (const [locking, contrary] of [
    ['lockfile', 'flock'],
    ['flock', 'lockfile'],
  ]) {
    const path = newPath();
    openStore(path, { locking }).close();
    assert.throws(() => openStore(path, { locking: contrary }), coded('INVALID', `'${locking}'`));
    const store = openStore(path);
    const isLeased = store.transaction(() => fs.existsSync(commitLease(path)));
    assert.equal(isLeased, locking === 'lockfile');
    store.close();
  }
});

test('a leased store never calls flock', async () => {
  const store = leased(newPath(), diskWith({ tryLock: () => assert.fail('flock was called') }));
  assert.equal(await store.withLock('x', () => store.list('l').push(1)), 1);
  await store.compact();
  store.close();
});

test('a commit locks, reopens the journal, writes, syncs and only then unlocks', () => {
  const steps = [];
  const noting =
    (step, ending) =>
    (real, ...args) => {
      if (!ending || args[0].endsWith(ending)) steps.push(step);
      return real(...args);
    };
  const disk = diskWith({
    now: () => 0,
    makeOneDirectory: noting('lock', 'commit.lease'),
    open: noting('reopen', '.journal'),
    write: noting('write'),
    sync: noting('sync'),
    removeDirectory: noting('unlock', 'commit.lease'),
  });
  const store = leased(newPath(), disk, { durability: 'relaxed' });
  const list = store.list('l');
  steps.length = 0;
  list.push(1);
  assert.deepEqual(steps, ['lock', 'reopen', 'write', 'sync', 'unlock']);
  store.close();
});

test("a holder who lost the lease appends nothing, and leaves its successor's alone", () => {
  const path = newPath();
  const store = leased(path);
  const list = store.list('l');
  const robbed = () => (list.push('lost'), give(commitLease(path), STRANGER));
  assert.throws(() => store.transaction(robbed), coded('WRITE_FAILED', 'taken away'));
  assert.deepEqual(fs.readdirSync(commitLease(path)), [STRANGER]);
  fs.rmSync(commitLease(path), { recursive: true });
  list.push('next');
  const other = leased(path);
  assert.deepEqual([[...list], [...other.list('l')]], [['next'], ['next']]);
  store.close();
  other.close();
});

test('a lease that is lost during the append makes the outcome unknown', () => {
  const path = newPath();
  let beforeSync;
  const store = leased(path, diskWith({ sync: (real, fd) => (beforeSync?.(), real(fd)) }));
  const list = store.list('l');
  beforeSync = () => give(commitLease(path), STRANGER);
  assert.throws(() => list.push(1), coded('OUTCOME_UNKNOWN', 'lease'));
  assert.throws(() => list.push(2), coded('OUTCOME_UNKNOWN'));
  store.close();
});

test("another machine's lease is taken only after it has gone unrenewed for its whole term", () => {
  const path = give(newPath(), STRANGER);
  const clock = steppedClock();
  // A new waiter each time, as each call of `withLock` is.
  const tryAt = (ms) => {
    clock.ms = ms;
    const lease = new Lease(clock.disk, path);
    const isTaken = lease.tryAcquire();
    lease.close();
    return isTaken;
  };
  fs.utimesSync(path, 1, 1);
  assert.deepEqual([0, LEASE_MS - 1].map(tryAt), [false, false]);
  assert.equal(new Lease(clock.disk, path).holder(), 'process 77 on elsewhere');
  fs.utimesSync(path, 2, 2);
  assert.deepEqual([LEASE_MS, 2 * LEASE_MS - 1, 2 * LEASE_MS].map(tryAt), [false, false, true]);
});

// Without /proc, beacons.test.js has this case.
(HAS_PROC ? test : () => {})(
  'a dead holder whose process id is in use again is not waited for',
  () => {
    const earlier = thisOwner().replace(/\d+$/, '1');
    const lease = new Lease(nodeFileSystem, give(newPath(), `${earlier}+0a0a`));
    assert.equal(lease.tryAcquire(), true);
    lease.close();
  },
);

test('a holder that cannot be looked up just now is not taken for dead', async () => {
  const path = give(newPath(), `${thisOwner()}+0a0a`);
  const said = await runProcess(({ require, say }, path) => {
    const fs = require('node:fs');
    const { nodeFileSystem } = require('../../dist/storage/disk/node-file-system.js');
    const lease = new (require('../../dist/storage/disk/lease.js').Lease)(nodeFileSystem, path);
    const { readFileSync } = fs;
    fs.readFileSync = (file, ...rest) => {
      if (!String(file).startsWith('/proc/')) return readFileSync(file, ...rest);
      throw Object.assign(new Error('too many open files'), { code: 'EMFILE' });
    };
    say(lease.tryAcquire());
  }, path);
  assert.deepEqual(said, [false]);
});

test('of two who take over an abandoned lease, wherever one is overtaken, just one has it', () => {
  const calls = ['list', 'remove', 'removeDirectory', 'makeOneDirectory', 'open', 'touch'];
  for (let callIndex = 0, wasReached = true; wasReached; callIndex++) {
    const path = give(newPath(), dead());
    const rival = new Lease(nodeFileSystem, path);
    let hasRivalWon = false;
    let count = 0;
    const interrupted = (real, ...args) => {
      if (count++ === callIndex) hasRivalWon = rival.tryAcquire();
      return real(...args);
    };
    const lease = new Lease(diskWith(Object.fromEntries(calls.map((c) => [c, interrupted]))), path);
    assert.equal(lease.tryAcquire(), !hasRivalWon, `at call ${callIndex}`);
    assert.deepEqual([lease.isIntact(), rival.isIntact()], [!hasRivalWon, hasRivalWon]);
    wasReached = count > callIndex;
    lease.close();
    rival.close();
  }
});

test('a thread does not wait for a token of its own that it failed to remove', () => {
  let isFailing = true;
  const remove = (real, path) => {
    if (isFailing) throw systemError('EIO');
    real(path);
  };
  const lease = new Lease(diskWith({ remove }), newPath());
  lease.tryAcquire();
  lease.release();
  isFailing = false;
  assert.equal(lease.tryAcquire(), true);
  lease.close();
});

test('a held lease is renewed even after a rival has touched it, and its loss is signalled', async () => {
  const path = newPath();
  let onTouch;
  const store = leased(path, diskWith({ touch: (real, ...args) => (real(...args), onTouch?.()) }));
  const soon = (start) =>
    Promise.race([new Promise(start), sleep(PATIENCE_MS, 'never', { ref: false })]);
  const alive = setInterval(() => {}, 100);
  const outcomes = await store.withLock('x', async (lost) => {
    const lease = join(
      path,
      fs.readdirSync(path).find((name) => name.endsWith('.lease')),
    );
    fs.utimesSync(lease, 1, 1);
    const renewed = await soon((resolve) => (onTouch = () => resolve('renewed')));
    give(lease, STRANGER);
    const reason = await soon((resolve) => (lost.onabort = () => resolve(lost.reason.code)));
    return [renewed, reason];
  });
  clearInterval(alive);
  assert.deepEqual(outcomes, ['renewed', 'PERDURE_WRITE_FAILED']);
  store.close();
});

test('a token that its holder failed to remove goes later, and stops none of its thread', async () => {
  let isFailing = true;
  const remove = (real, path) => {
    if (isFailing) throw systemError('EBUSY');
    real(path);
  };
  const [first, second] = [newPath(), newPath()];
  for (const path of [first, second]) {
    const lease = new Lease(diskWith({ remove }), path);
    assert.ok(lease.tryAcquire());
    lease.release();
    assert.deepEqual([lease.isIntact(), lease.tryAcquire()], [false, false]);
  }
  const other = new Lease(nodeFileSystem, first);
  assert.equal(other.tryAcquire(), true);
  isFailing = false;
  await until(() => !fs.existsSync(second));
  assert.equal(other.isIntact(), true);
  other.close();
});

test('a call that Windows refuses for a moment delays a takeover, and lets no two hold', () => {
  const calls = ['list', 'remove', 'removeDirectory', 'makeOneDirectory', 'open', 'touch', 'stat'];
  for (const code of ['EPERM', 'EBUSY', 'ENOTEMPTY']) {
    for (let callIndex = 0, wasReached = true; wasReached; callIndex++) {
      const path = give(newPath(), dead());
      let count = 0;
      const refused = (real, ...args) => {
        if (count++ === callIndex) throw systemError(code);
        return real(...args);
      };
      const lease = new Lease(diskWith(Object.fromEntries(calls.map((c) => [c, refused]))), path);
      const isTaken = lease.tryAcquire();
      wasReached = count > callIndex;
      assert.ok(isTaken || lease.tryAcquire(), `${code} at call ${callIndex}`);
      assert.equal(new Lease(nodeFileSystem, path).tryAcquire(), false);
      count = Infinity;
      lease.close();
      assert.equal(fs.existsSync(path), false);
    }
  }
});

test('a refusal that lasts is thrown, but not after a few attempts that a stall has spread out', () => {
  let ms = 0;
  const makeOneDirectory = () => {
    throw systemError('EPERM');
  };
  const lease = new Lease(diskWith({ now: () => (ms += 60_000), makeOneDirectory }), newPath());
  for (let i = 1; i < 20; i++) assert.equal(lease.tryAcquire(), false);
  assert.throws(() => lease.tryAcquire(), { code: 'EPERM' });
});

test("a hidden file in a lease's directory is no holder", () => {
  // macOS puts such a file beside each new one on a disk without extended attributes.
  const open = (real, file, ...rest) => {
    fs.writeFileSync(join(file, '..', '._token'), '');
    return real(file, ...rest);
  };
  const path = give(newPath(), '.DS_Store');
  const lease = new Lease(diskWith({ open }), path);
  assert.equal(lease.tryAcquire(), true);
  assert.match(lease.holder(), RegExp(`^process ${process.pid} `));
  assert.equal(new Lease(nodeFileSystem, path).tryAcquire(), false);
  lease.close();
});

test('a slow transaction keeps its lease from a waiter that is about to remove it', () => {
  const path = newPath();
  let [ms, seen] = [0, undefined];
  const write = (real, ...args) => {
    if (seen) fs.rmSync(join(commitLease(path), seen), { force: true });
    return real(...args);
  };
  const store = leased(path, diskWith({ now: () => ms, write }));
  const list = store.list('l');
  store.transaction(() => {
    list.push('slow');
    ms += LEASE_MS;
    [seen] = fs.readdirSync(commitLease(path));
  });
  seen = undefined;
  assert.deepEqual([...list], ['slow']);
  store.close();
});

test('leases change nothing about signals, and are released after the listeners of an exit', async () => {
  const job = async ({ openStore, require, say }, path, isOwnCopyFirst) => {
    const fs = require('node:fs');
    const signals = () => process.eventNames().filter((name) => /^SIG/.test(String(name)));
    const look = () => [
      ...signals().flatMap((name) => process.listeners(name)),
      ...[process.emit, process.reallyExit, fs.closeSync, process.__signal_exit_emitter__?.count],
    ];
    if (isOwnCopyFirst) require('proper-lockfile');
    process.on('SIGINT', () => {});
    const before = look();
    const store = openStore(path, { locking: 'lockfile' });
    store.list('l').push(1);
    const after = look();
    say(after.length === before.length && after.every((each, i) => each === before[i]));
    require('proper-lockfile');
    say(process.listenerCount('SIGTERM'));
    process.on('exit', () => say(fs.readdirSync(path).some((name) => name.endsWith('.lease'))));
    await store.withLock('x', () => process.exit(0));
  };
  for (const isOwnCopyFirst of [false, true]) {
    const path = newPath();
    assert.deepEqual(await runProcess(job, path, isOwnCopyFirst), [true, 1, true]);
    assert.deepEqual(filesOf(path, '.lease'), []);
  }
});

test('SIGTERM ends a process in a loop of writes', async () => {
  const writer = startProcess(
    ({ openStore, say }, path, patienceMs) => {
      const list = openStore(path, { locking: 'lockfile' }).list('l');
      say(list.push(0));
      for (const end = performance.now() + patienceMs; performance.now() < end;) list[0]++;
      process.exit(1);
    },
    newPath(),
    PATIENCE_MS,
  );
  await writer.next();
  writer.signal('SIGTERM');
  assert.equal(await writer.exit, 'SIGTERM');
});

test.run();
