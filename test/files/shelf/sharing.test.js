import assert from 'node:assert/strict';
import { toPlain } from 'perdure';
import { openShelf } from 'perdure/shelf';
import { test } from 'uvu';
import { startProcess } from '../../support/children.js';
import { coded, newPath } from '../../support/index.js';
import { allIn } from './support.js';

const ROUNDS = 12;

async function work({ say, pause, sleep, require }, path, id, rounds) {
  const shelf = require('perdure/shelf').openShelf(path);
  const shared = shelf.entry('shared');
  say('ready');
  pause();
  for (let i = 0; i < rounds; i++) {
    shared.meta[`${id}-${i}`] = true;
    shared.put(`${id}.txt`, `${i}`, { meta: { [`put-${id}`]: i } });
    shelf.create({ by: `${id}-${i}` });
    await shared.withLock(async () => {
      const count = shared.meta.count ?? 0;
      await sleep(1);
      shared.meta.count = count + 1;
    });
  }
}

for (const locking of ['flock', 'lockfile']) {
  test(`with ${locking}, processes lose no edit, share no number and take turns`, async () => {
    const shelf = openShelf(newPath(), { levels: [{ name: 'run', auto: 'counter' }], locking });
    const workers = ['a', 'b', 'c'].map((id) => startProcess(work, shelf.path, id, ROUNDS));
    for (const worker of workers) await worker.next();
    for (const worker of workers) worker.resume();
    for (const worker of workers) await worker.finish();
    const meta = toPlain(shelf.entry('shared').meta);
    assert.equal(Object.keys(meta).length, 3 * ROUNDS + 4);
    assert.deepEqual([meta.count, meta['put-b']], [3 * ROUNDS, ROUNDS - 1]);
    const makers = shelf.find((entry) => entry.name !== 'shared').map((entry) => entry.meta.by);
    assert.equal(new Set(makers).size, 3 * ROUNDS);
    assert.deepEqual(
      allIn(shelf.path).filter((name) => /perdure[-.](?!shelf)/.test(name)),
      [],
    );
  });
}

test('a lock needs no entry, holds only its own, and dies with its holder', async () => {
  const shelf = openShelf(newPath());
  const holder = startProcess(async ({ say, pause, require }, path) => {
    const entry = require('perdure/shelf').openShelf(path).entry('a', 'b');
    await entry.withLock(() => (say('held'), pause()));
  }, shelf.path);
  await holder.next();
  const attempt = (...names) => shelf.entry(...names).withLock(() => 'got it', { timeout: 0 });
  await assert.rejects(attempt('a', 'b'), coded('LOCK_TIMEOUT', 'a/b'));
  assert.equal(await attempt('a/b'), 'got it');
  await holder.kill();
  assert.deepEqual([await attempt('a', 'b'), shelf.entry('a').exists], ['got it', false]);
  const again = () => openShelf(shelf.path).withLock(() => {});
  await assert.rejects(shelf.withLock(again), coded('INVALID', 'already holds'));
});

test('a shelf that uses lock files cannot be opened with flock', () => {
  const { path } = openShelf(newPath(), { locking: 'lockfile' });
  assert.throws(() => openShelf(path, { locking: 'flock' }), coded('INVALID', 'locking'));
});

test.run();
