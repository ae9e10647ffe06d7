import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { PersistentDict, PersistentList } from 'perdure';
import { test } from 'uvu';
import { runProcess, startProcess } from '../../support/children.js';
import {
  apart,
  collector,
  diskWith,
  newPath,
  seeded,
  systemError,
  until,
} from '../../support/index.js';

/** A list whose writes and syncs are logged from now on, on a clock that the test moves. */
function logged(durability, path = newPath()) {
  const log = [];
  const clock = { nowMs: 0 };
  const noting =
    (name) =>
    (real, ...args) => (log.push(name), real(...args));
  const disk = diskWith({
    write: noting('write'),
    sync: noting('sync'),
    syncInBackground: noting('background'),
    now: () => clock.nowMs,
  });
  const list = new PersistentList(apart(path, disk), { durability, initial: [0] });
  return { list, clock, take: (log.splice(0), () => log.splice(0)) };
}

test('strict syncs each commit before it returns, and nothing when nothing changed', () => {
  const { list, take } = logged('strict');
  list.push(1);
  list.transaction(() => [list.push(2), list.push(3)]);
  list.splice(0, 0);
  assert.deepEqual(take(), ['write', 'sync', 'write', 'sync']);
});

test("a strict transaction that changes nothing syncs another's commit that it saw", () => {
  const path = newPath();
  const { list, take } = logged('strict', path);
  new PersistentList(apart(path), { durability: 'relaxed' }).push(1);
  assert.equal(
    list.transaction(() => list.length),
    2,
  );
  assert.deepEqual(take(), ['sync']);
});

test('relaxed writes at once, and syncs in the background', async () => {
  const { list, take } = logged('relaxed');
  list.push(1);
  assert.deepEqual(take(), ['write']);
  // Timers fire in the order in which they fall due, however late that is.
  await sleep(1000);
  assert.deepEqual(take(), ['background']);
});

test('relaxed syncs at a write when the event loop has been blocked, and at close', () => {
  const { list, clock, take } = logged('relaxed');
  clock.nowMs = 1000;
  list.push(1);
  list.push(2);
  assert.deepEqual(take(), ['write', 'sync', 'write']);
  list.close();
  assert.equal(take()[0], 'sync');
});

test('concurrent flushes share a sync, but never one that began before their commit', async () => {
  const { list, take } = logged('relaxed');
  const { store } = list;
  const first = [1, 2, 3].map((n) => store.flush(list.push(n)));
  await Promise.resolve();
  await store.flush(list.push(4));
  assert.equal(store.stats().syncedGeneration, store.generation);
  await Promise.all([...first, store.flush()]);
  assert.deepEqual(take(), ['write', 'write', 'write', 'background', 'write', 'background']);
});

test('a flush that is pending at close is kept', async () => {
  const { list, take } = logged('relaxed');
  const flushed = list.store.flush(list.push(1));
  list.close();
  await flushed;
  assert.ok(take().includes('sync'));
});

test('a background sync that nobody waits for warns when it fails', async () => {
  const { onWarning, codes } = collector();
  const disk = diskWith({ syncInBackground: (_, fd, done) => done(systemError('EIO')) });
  new PersistentList(apart(newPath(), disk), { durability: 'relaxed', onWarning }).push(1);
  await until(() => codes().length > 0);
  assert.deepEqual(codes(), ['SYNC_FAILED']);
});

test('relaxed syncs at a normal exit', async () => {
  const said = await runProcess(({ PersistentList, say, require }, path) => {
    // With the clock and timers stopped, only the exit can cause a sync.
    require('../../dist/storage/disk/node-file-system.js').nodeFileSystem.now = () => 0;
    globalThis.setTimeout = () => ({ unref() {} });
    const list = new PersistentList(path, { durability: 'relaxed' });
    list.push(1);
    require('node:fs').fdatasyncSync = () => say('synced');
  }, newPath());
  assert.deepEqual(said, ['synced']);
});

for (const durability of ['strict', 'relaxed']) {
  test(`${durability}: a commit survives an exit, an uncaught error and a kill`, async () => {
    for (const ending of ['exit', 'throw', 'kill']) {
      const path = newPath();
      const job = ({ PersistentList }, path, durability, ending) => {
        new PersistentList(path, { durability }).push('a');
        if (ending === 'exit') process.exit(3);
        if (ending === 'kill') process.kill(process.pid, 'SIGKILL');
        throw new Error('uncaught');
      };
      assert.notEqual(await startProcess(job, path, durability, ending).exit, 0);
      assert.deepEqual([...new PersistentList(path)], ['a']);
    }
  });

  test(`${durability}: kills at random moments lose no returned commit and split none`, async () => {
    const path = newPath();
    const random = seeded(1);
    const job = ({ PersistentDict, say }, path, durability) => {
      const dict = new PersistentDict(path, { durability, onWarning() {} });
      const { log } = dict.getOrInsert('job', { log: [] });
      for (;;) {
        dict.transaction(() => dict.set('last', `${log.push(log.length)}`.padEnd(50_000)));
        say(log.length);
      }
    };
    for (let round = 0; round < 10; round++) {
      const child = startProcess(job, path, durability);
      // Over all rounds, the commits awaited here are enough to trigger a compaction.
      for (let i = 0; i < 3; i++) await child.next();
      await sleep(random(40));
      await child.kill();
      const dict = new PersistentDict(path, { onWarning() {} });
      const log = [...dict.get('job').log];
      assert.ok([0, 1].includes(log.length - child.said.at(-1)));
      assert.deepEqual([log, Number(dict.get('last'))], [[...log.keys()], log.length]);
      dict.close();
    }
    assert.ok(new PersistentDict(path).store.stats().snapshotGeneration > 0);
  });
}

test.run();
