import assert from 'node:assert/strict';
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { constants } from 'node:os';
import { join } from 'node:path';
import { openStore } from 'perdure';
import { test } from 'uvu';
import { nodeFileSystem } from '../../../dist/storage/disk/node-file-system.js';
import { loadSystemLock } from '../../../dist/storage/disk/flock.js';
import { loadPackage } from '../../../dist/storage/disk/packages.js';
import { TransientLock } from '../../../dist/storage/disk/transient-lock.js';
import { runProcess, startThread } from '../../support/children.js';
import { coded, newPath, systemError } from '../../support/index.js';
import { needs } from '../../support/needs.js';

const FS_EXT = 'fs-ext-extra-prebuilt';
// fs-ext has no binary for the newest versions of Node.
const PROVIDERS = parseInt(process.versions.node) <= 25 ? [FS_EXT, 'koffi'] : ['koffi'];

const lockFrom = (provider) =>
  loadSystemLock((name) => (name === provider ? loadPackage(name) : assert.fail('left out')));
const isFreeForFlock1 = (path) => spawnSync('flock', ['-n', path, 'true']).status === 0;

for (const provider of PROVIDERS) {
  test(`${provider} excludes every provider, until it unlocks or closes`, () => {
    for (const rival of PROVIDERS) {
      const [path, ours, theirs] = [newPath(), lockFrom(provider), lockFrom(rival)];
      const [first, second] = [fs.openSync(path, 'w'), fs.openSync(path, 'r')];
      assert.deepEqual([ours.tryLock(first), theirs.tryLock(second)], [true, false]);
      theirs.unlock(second);
      assert.equal(theirs.tryLock(second), false, 'only the holder can unlock');
      ours.unlock(first);
      ours.unlock(first);
      assert.deepEqual([theirs.tryLock(second), ours.tryLock(first)], [true, false]);
      fs.closeSync(second);
      assert.equal(ours.tryLock(first), true);
      fs.closeSync(first);
      assert.throws(() => ours.tryLock(first), { code: 'EBADF' });
    }
  });

  needs(test, 'flockCommand')(`${provider} and flock(1) exclude each other`, async () => {
    const [path, lock] = [newPath(), lockFrom(provider)];
    const fd = fs.openSync(path, 'w');
    lock.tryLock(fd);
    assert.equal(isFreeForFlock1(path), false);
    lock.unlock(fd);
    assert.equal(isFreeForFlock1(path), true);
    const holder = spawn('flock', [path, 'sh', '-c', 'echo held; cat']);
    await once(holder.stdout, 'data');
    const wasTaken = lock.tryLock(fd);
    holder.stdin.end();
    await once(holder, 'exit');
    assert.deepEqual([wasTaken, lock.tryLock(fd)], [false, true]);
    fs.closeSync(fd);
  });

  test(`${provider} survives threads that are terminated while they call it`, async () => {
    const job = ({ require, say }, provider, path) => {
      const { loadSystemLock } = require('../../dist/storage/disk/flock.js');
      const lock = loadSystemLock((name) => require(name === provider ? name : './absent'));
      const [first, second] = [1, 2].map(() => require('node:fs').openSync(path, 'w'));
      say(lock.tryLock(first));
      for (;;) lock.tryLock(second);
    };
    const path = newPath();
    for (let round = 0; round < 8; round++) {
      const thread = startThread(job, provider, path);
      assert.equal(await thread.next(), true);
      await thread.kill();
    }
  });
}

needs(test, 'flockCommand')("flock(1) sees a store's lock", () => {
  const store = openStore(newPath());
  const isFree = () => isFreeForFlock1(join(store.location, 'perdure.commit.lock'));
  assert.deepEqual([store.transaction(isFree), isFree()], [false, true]);
  store.close();
});

test(`a store uses ${PROVIDERS[0]} on this Node`, async () => {
  const [addons] = await runProcess(({ openStore, require, say }, path) => {
    openStore(path).list('l');
    say(Object.keys(require.cache).filter((file) => /(fs-ext|koffi).*\.node$/.test(file)));
  }, newPath());
  assert.deepEqual(
    addons.map((file) => file.includes(PROVIDERS[0])),
    [true],
  );
});

test('with no provider a write is refused, and reading and lockfile still work', async () => {
  const [existing, fresh] = [newPath(), newPath()];
  const store = openStore(existing);
  store.list('l').push('kept');
  store.close();
  const said = await runProcess(
    ({ openStore, require, say }, existing, fresh) => {
      process.dlopen = () => {
        throw new Error('no addons here');
      };
      for (const path of [existing, fresh]) {
        require('node:assert').throws(
          () => openStore(path).list('l').push('lost'),
          (error) => {
            say(`${error.code} ${error.message}`);
            return true;
          },
        );
      }
      say([...openStore(existing, { readOnly: true }).list('l')]);
      say(openStore(fresh, { locking: 'lockfile' }).list('l').push(1));
    },
    existing,
    fresh,
  );
  for (const message of said.slice(0, 2)) {
    assert.match(message, /^PERDURE_UNSUPPORTED No file lock .* or koffi.*locking: 'lockfile'/);
  }
  assert.deepEqual(said.slice(2), [['kept'], 1]);
});

test('a busy lock is told from a file system that has none', () => {
  const failingWith = (code) =>
    loadSystemLock(() => ({
      flockSync: () => {
        throw systemError(code);
      },
    }));
  for (const code of ['EAGAIN', 'EWOULDBLOCK', 'EINTR']) {
    assert.equal(failingWith(code).tryLock(0), false);
  }
  for (const code of ['ENOLCK', 'ENOSYS', 'ENOTSUP', 'EOPNOTSUPP', 'EINVAL']) {
    assert.throws(() => failingWith(code).tryLock(0), coded('UNSUPPORTED', code, 'lockfile'));
  }
});

/** Loads a platform's lock through a fake koffi, which provides `functions` as the C functions. */
function lockOverFunctions(platform, functions) {
  const func = (signature) => functions[/(\w+)\(/.exec(signature)[1]] ?? assert.fail(signature);
  const koffi = { load: () => ({ func }), errno: functions.errno };
  return loadSystemLock((name) => (name === 'koffi' ? koffi : assert.fail('left out')), platform);
}

test("koffi's errors are known by their numbers", () => {
  const failingWith = (code) =>
    lockOverFunctions('darwin', { flock: () => -1, errno: () => constants.errno[code] });
  for (const code of ['EAGAIN', 'EWOULDBLOCK', 'EINTR']) {
    assert.equal(failingWith(code).tryLock(0), false);
  }
  for (const code of ['ENOLCK', 'ENOSYS', 'ENOTSUP', 'EOPNOTSUPP']) {
    assert.throws(() => failingWith(code).tryLock(0), coded('UNSUPPORTED', 'lockfile'));
  }
  assert.throws(() => failingWith('EIO').tryLock(0), { errno: constants.errno.EIO });
});

/** Only the descriptor 3 is open, with the handle 300. Each call fails with `error`, unless that is 0. */
function windowsLock(error, calls = []) {
  const call = (...args) => (calls.push(args), error ? 0 : 1);
  return lockOverFunctions('win32', {
    uv_get_osfhandle: (fd) => (fd === 3 ? 300 : -1),
    LockFileEx: call,
    UnlockFileEx: call,
    GetLastError: () => error,
  });
}

test('on Windows, koffi locks the bytes that fs-ext does, without waiting', () => {
  const source = new URL('../fs-ext.cc', import.meta.resolve(FS_EXT));
  const bytes = Number(/#define LK_LEN +(\w+)/.exec(fs.readFileSync(source, 'utf8'))[1]);
  const calls = [];
  const lock = windowsLock(0, calls);
  assert.equal(lock.tryLock(3), true);
  lock.unlock(3);
  assert.throws(() => lock.tryLock(4), { code: 'EBADF' });
  assert.deepEqual(calls, [
    [300, 3, 0, bytes, 0, Buffer.alloc(32)],
    [300, 0, bytes, 0, Buffer.alloc(32)],
  ]);
});

test("Windows' errors mean what those of flock do", () => {
  const [LOCK_VIOLATION, NOT_LOCKED, IO_DEVICE] = [33, 158, 1117];
  assert.equal(windowsLock(LOCK_VIOLATION).tryLock(3), false);
  for (const error of [LOCK_VIOLATION, NOT_LOCKED]) windowsLock(error).unlock(3);
  for (const error of [1, 50, 87, 120]) {
    assert.throws(() => windowsLock(error).tryLock(3), coded('UNSUPPORTED', 'lockfile'));
  }
  assert.throws(() => windowsLock(IO_DEVICE).tryLock(3), /EIO: LockFileEx .* 1117/);
  assert.throws(() => windowsLock(IO_DEVICE).unlock(3), /EIO: UnlockFileEx .* 1117/);
});

test('a waiter never keeps a lock file that its holder has removed', () => {
  const path = newPath();
  const [holder, waiter, newcomer] = [1, 2, 3].map(() => new TransientLock(nodeFileSystem, path));
  assert.deepEqual([holder.tryAcquire(), waiter.tryAcquire()], [true, false]);
  holder.release();
  assert.deepEqual([newcomer.tryAcquire(), waiter.tryAcquire()], [true, false]);
  waiter.close();
  assert.equal(newcomer.isIntact(), true);
  newcomer.close();
  assert.equal(fs.existsSync(path), false);
});

test.run();
