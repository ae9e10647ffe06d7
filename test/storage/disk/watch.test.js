import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { openStore } from 'perdure';
import { test } from 'uvu';
import { nodeFileSystem } from '../../../dist/storage/disk/node-file-system.js';
import {
  apart,
  coded,
  collector,
  diskWith,
  newPath,
  patient,
  systemError,
  turn,
} from '../../support/index.js';

const FAULTS = {
  'cannot start': () => {
    throw systemError('ENOSPC');
  },
  'fails later': (real, path, changed, failed) => (setImmediate(failed), () => {}),
  'stays silent': () => () => {},
};
const timers = () => process.getActiveResourcesInfo().filter((kind) => kind === 'Timeout').length;

/** Gives what a waiter on this disk sees of a commit that is made once it is idle. */
async function hearThrough(disk, onIdle = () => {}) {
  const path = newPath();
  const [store, writer] = [openStore(apart(path, disk)), openStore(path)];
  const waiting = store.waitFor(() => store.names()[0], patient);
  // The watcher starts in the first turn, and one that fails later does so in the second.
  for (let i = 0; i < 2; i++) await turn();
  onIdle();
  writer.list('news');
  return waiting.finally(() => [store, writer].forEach((each) => each.close()));
}

test('the watcher alone brings a commit, with no polling', async () => {
  const { setInterval } = globalThis;
  globalThis.setInterval = () => undefined;
  const heard = hearThrough(nodeFileSystem, () => (globalThis.setInterval = setInterval));
  assert.equal(await heard, 'news');
});

for (const [fault, watch] of Object.entries(FAULTS)) {
  test(`polling brings a commit when the watcher ${fault}, and then stops`, async () => {
    const before = timers();
    assert.equal(await hearThrough(diskWith({ watch })), 'news');
    assert.equal(timers(), before);
  });
}

test('idle waiters share one watcher and a few reads a second', async () => {
  const calls = [];
  const names = Object.keys(nodeFileSystem).filter((name) => name !== 'now');
  const opened = performance.now();
  const counted = (name) => [name, (real, ...args) => (calls.push(name), real(...args))];
  const store = openStore(apart(newPath(), diskWith(Object.fromEntries(names.map(counted)))));
  const list = store.list('l');
  let tries = 0;
  calls.length = 0;
  const waits = Array.from({ length: 20 }, () => store.waitFor(() => (tries++, list[0])));
  await turn();
  await sleep(600);
  assert.equal(tries, 20);
  const count = (wanted) => calls.filter((name) => name === wanted).length;
  // Twice a second the store checks that it still exists. Each check starts with a call of `changed`.
  const looks = count('changed');
  assert.ok(looks <= (performance.now() - opened) / 500, String(calls));
  assert.equal(count('watch'), 1);
  assert.ok(calls.length <= 6 + 7 * looks, String(calls));
  store.close();
  await Promise.all(waits.map((waiting) => assert.rejects(waiting, coded('CLOSED'))));
});

test('a subscriber that cannot read is warned once, and then misses nothing', async () => {
  const path = newPath();
  let failures = Infinity;
  const read = (real, ...args) => {
    if (failures++ < 3) throw systemError('EIO');
    return real(...args);
  };
  const { onWarning, codes } = collector();
  const store = openStore(apart(path, diskWith({ read, watch: FAULTS['cannot start'] })), {
    onWarning,
  });
  const heard = new Promise((resolve) => store.subscribe(resolve));
  failures = 0;
  const writer = openStore(path);
  writer.list('l');
  assert.equal((await heard).generation, 1);
  assert.deepEqual(codes(), ['WATCH_FAILED']);
  store.close();
  writer.close();
});

test.run();
