// Workloads that compare perdure with itself, with a native Map, or with a fixed bound.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { setImmediate as turn, setTimeout as sleep } from 'node:timers/promises';
import {
  apart,
  median,
  millisecondsOf,
  prepared,
  quantile,
  rowMaker,
  seeded,
  start,
} from './tools.js';

const perdure = () => import('../dist/index.js');
const relaxed = { durability: 'relaxed' };

/** `variant` is `top` or `nested`, a space, and the list's length. */
export async function queue(variant, path) {
  const { openStore } = await perdure();
  const [place, length] = [variant.split(' ')[0], Number(variant.split(' ')[1])];
  const store = openStore(path, relaxed);
  const list = place === 'top' ? store.list('l') : store.object('o', { list: [] }).list;
  store.transaction(() => {
    for (let i = 0; i < length; i++) list.push({ id: i });
  });
  globalThis.gc();
  const count = 100_000;
  const ms = await millisecondsOf(() => {
    for (let i = 0; i < count; i++) {
      list.push({ id: length + i });
      assert.equal(list.shift().id, i);
    }
  });
  store.close();
  return { perSecond: (1000 * count) / ms };
}

export async function fillRows(path, count) {
  const dict = new (await perdure()).PersistentDict(path);
  const row = rowMaker();
  for (let from = 0; from < count; from += 100_000) {
    dict.transaction(() => {
      for (let i = from; i < Math.min(from + 100_000, count); i++) dict.set(...row(i));
    });
  }
  await dict.store.compact();
  dict.close();
}

const million = (path) =>
  prepared('million', path, (at) => apart('alone.js', 'fillRows', at, 1_000_000));

/** Loads a million entries and never compacts. It then closes the store, or is killed while overwriting. */
export async function loadMillion(path, isKilled) {
  const dict = new (await perdure()).PersistentDict(path, relaxed);
  const row = rowMaker();
  for (let from = 0; from < 1_000_000; from += 1000) {
    dict.transaction(() => {
      for (let i = from; i < from + 1000; i++) dict.set(...row(i));
    });
  }
  if (!isKilled) return dict.close();
  // Not seeded, so that the rounds die at different distances from the last index file.
  for (let left = Math.floor(Math.random() * 200_000); left > 0; left--) dict.set(...row(left));
  process.kill(process.pid, 'SIGKILL');
}

/** Overwrites random entries: almost as many as possible without making `close` write a new index file. */
export async function overwriteSome(path) {
  const dict = new (await perdure()).PersistentDict(path, relaxed);
  const [row, random] = [rowMaker(), seeded()];
  for (let i = 0; i < 10; i++) dict.set(row(random(999_999))[0], row(i)[1]);
  dict.close();
}

/**
 * Times an open and one read. `variant` says what happened before: the store was `closed`, or it was
 * closed with its index file a few writes `behind`, or its writer was `killed`.
 */
export async function openMillion(variant, path) {
  const isKilled = variant === 'killed';
  const loading = start('alone.js', 'loadMillion', path, isKilled).exit;
  await (isKilled ? assert.rejects(loading) : loading);
  if (variant === 'behind') await apart('alone.js', 'overwriteSome', path);
  const { PersistentDict } = await perdure();
  // Loads the lock's native addon first, so that this is not timed.
  new PersistentDict(join(path, 'other')).close();
  let dict;
  const ms = await millisecondsOf(() => (dict = new PersistentDict(path)).get('city/999999').name);
  assert.deepEqual([dict.size, dict.get('city/999999').name], [1e6, rowMaker()(999_999)[1].name]);
  return { ms };
}

export async function usedBytes() {
  for (let i = 0; i < 3; i++) await turn(globalThis.gc());
  const { heapUsed, external } = process.memoryUsage();
  return heapUsed + external;
}

/** The source rows are garbage once this returns, so strings shared with them count as the Map's memory. */
function nativeMap(count) {
  const row = rowMaker();
  return new Map(Array.from({ length: count }, (_, i) => JSON.parse(JSON.stringify(row(i)))));
}

export async function memory(variant, path) {
  const count = 1_000_000;
  const { PersistentDict } = await perdure();
  if (variant === 'perdure') await million(path);
  const before = await usedBytes();
  const map = variant === 'perdure' ? new PersistentDict(path) : nativeMap(count);
  const megabytes = ((await usedBytes()) - before) / 1e6;
  const [key, { name }] = rowMaker()(7);
  assert.deepEqual([map.size, map.get(key).name], [count, name]);
  return { megabytes };
}

export async function overwrite(_variant, path) {
  const count = 1_000_000;
  await million(path);
  const dict = new (await perdure()).PersistentDict(path, relaxed);
  const [row, random] = [rowMaker(), seeded()];
  const times = new Float32Array(10 * count);
  const snapshots = new Set();
  const last = new Int32Array(count).map((_, i) => i);
  let done = 0;
  // Runs until three compactions have followed the first snapshot.
  while (snapshots.size < 4) {
    const index = random(count);
    const [[key], [, value]] = [row(index), row((last[index] = done))];
    const begin = performance.now();
    dict.set(key, value);
    times[done++] = performance.now() - begin;
    if (done % 100_000 === 1) snapshots.add(dict.store.stats().snapshotGeneration);
  }
  dict.close();
  const reopened = new (await perdure()).PersistentDict(path);
  for (let i = 0; i < count; i += 7) assert.equal(reopened.get(row(i)[0]).lat, row(last[i])[1].lat);
  const sample = times.subarray(0, done);
  return { p999Ms: quantile(sample, 0.999), longestMs: quantile(sample, 1) };
}

const MESSAGES = 300;
/** A clock that all processes of a machine share. */
const sharedNowMs = () => Number(process.hrtime.bigint()) / 1e6;

export async function notify(_variant, path) {
  const dict = new (await perdure()).PersistentDict(path);
  const listener = start('alone.js', 'listen', path);
  await listener.next();
  for (let i = 0; i < MESSAGES; i++) await sleep(5, dict.set(i, sharedNowMs()));
  const medianMs = await listener.next();
  await listener.exit;
  return { medianMs };
}

export async function listen(path) {
  const dict = new (await perdure()).PersistentDict(path);
  const delays = [];
  await new Promise((resolve) => {
    dict.store.subscribe(({ changes: [{ path }] }) => {
      assert.equal(path[0], delays.length);
      if (delays.push(sharedNowMs() - dict.get(path[0])) === MESSAGES) resolve();
    });
    process.send('ready');
  });
  dict.close();
  return median(delays);
}

export const importing = async () => ({ ms: await millisecondsOf(perdure) });

/** Streams 2 GiB in and out, and returns the process's peak resident memory. */
export async function bigAttachment(_variant, path) {
  const store = (await perdure()).openStore(path);
  async function* source() {
    for (let i = 0; i < 2 ** 15; i++) yield Buffer.alloc(2 ** 16, i);
  }
  const list = store.list('files');
  list.push(await store.attachStream(source()));
  let size = 0;
  for await (const chunk of list[0].stream()) {
    assert.equal(chunk[0], (size / 2 ** 16) % 256);
    size += chunk.length;
  }
  assert.equal(size, 2 ** 31);
  return { mebibytes: process.resourceUsage().maxRSS / 1024 };
}
