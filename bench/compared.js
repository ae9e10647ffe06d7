// Workloads that several engines run. Each checks its results, and returns an object of named figures.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { join } from 'node:path';
import { openEngine } from './engines.js';
import { apart, cityRows, millisecondsOf, prepared, seeded, start } from './tools.js';

/** The time limit. A slow engine stops early, and is measured on what it has done. */
const LONGEST_MS = 2000;

/** Calls `step` up to `count` times, awaiting it only if it gives a promise. */
async function repeat(count, step) {
  const begin = performance.now();
  let done = 0;
  while (done < count && (done % 8 !== 0 || performance.now() - begin < LONGEST_MS)) {
    const result = step(done++);
    if (result) await result;
  }
  return { done, perSecond: (1000 * done) / (performance.now() - begin) };
}

async function checkRows(name, path, rows) {
  if (name === 'bare') return;
  const engine = await openEngine(name, path, 'strict');
  for (const [key, value] of rows)
    assert.equal(JSON.stringify(engine.get(key)), JSON.stringify(value));
  await engine.close();
}

/** Measures `work`, after a warm-up run on a tenth of the rows, and then checks what it stored. */
async function measureWrites(name, path, durability, rows, work) {
  let result;
  for (const [folder, part] of [
    ['warm', rows.slice(0, rows.length / 10)],
    ['real', rows],
  ]) {
    const engine = await openEngine(name, join(path, folder), durability);
    globalThis.gc();
    result = await work(engine, part);
    await engine.close();
  }
  await checkRows(name, join(path, 'real'), rows.slice(0, result.done));
  return { perSecond: result.perSecond };
}

const setEach = (engine, rows) => repeat(rows.length, (i) => engine.set(rows[i][0], rows[i][1]));

/** The disk's speed drifts within seconds, so here the engines take turns in one process, in slices. */
export async function strictSet(names, path) {
  const rows = cityRows();
  const runs = [];
  for (const name of names) {
    runs.push({
      name,
      engine: await openEngine(name, join(path, name), 'strict'),
      done: 0,
      ms: 0,
      timed: 0,
    });
  }
  for (let slice = 0; slice < 50; slice++) {
    for (const run of runs) {
      const part = rows.slice(run.done, (run.done += run.name === 'lowdb' ? 10 : 150));
      const ms = await millisecondsOf(() => setEach(run.engine, part));
      if (slice >= 15) Object.assign(run, { ms: run.ms + ms, timed: run.timed + part.length });
    }
  }
  for (const { name, engine, done } of runs) {
    await engine.close();
    await checkRows(name, join(path, name), rows.slice(0, done));
  }
  return Object.fromEntries(
    runs.map(({ name, ms, timed }) => [name, { perSecond: (1000 * timed) / ms }]),
  );
}

export const relaxedSet = (name, path) => measureWrites(name, path, 'relaxed', cityRows(), setEach);

/** 64 tasks that each await one write after another. */
const inTasks = (method) => async (engine, rows) => {
  const begin = performance.now();
  let done = 0;
  const task = async () => {
    while (done < rows.length && performance.now() - begin < LONGEST_MS)
      await engine[method](...rows[done++]);
  };
  await Promise.all(Array.from({ length: 64 }, task));
  return { done, perSecond: (1000 * done) / (performance.now() - begin) };
};

export function flushingTasks(name, path) {
  const durability = name === 'perdure' ? 'relaxed' : 'flushed';
  return measureWrites(name, path, durability, cityRows(), inTasks('setAndFlush'));
}

/** Each write is a transaction, durable when its promise resolves. The variant `lmdb put` uses plain puts. */
export function asyncTransactions(variant, path) {
  const [name, isPut] = variant.split(' ');
  const work = inTasks(isPut ? 'setAndFlush' : 'setInAsyncTransaction');
  return measureWrites(name, path, name === 'perdure' ? 'strict' : 'flushed', cityRows(), work);
}

export function oneTransaction(name, path) {
  return measureWrites(name, path, 'strict', cityRows(), async (engine, rows) => ({
    done: rows.length,
    perSecond: (1000 * rows.length) / (await millisecondsOf(() => engine.setAll(rows))),
  }));
}

export async function fill(name, path) {
  const engine = await openEngine(name, path, 'strict');
  await engine.setAll(cityRows());
  await engine.tidy?.();
  await engine.close();
}

const filled = (name, path) => prepared(name, path, (at) => apart('compared.js', 'fill', name, at));

export async function randomGet(name, path) {
  await filled(name, path);
  const random = seeded();
  const rows = cityRows()
    .map((row) => [random(2 ** 30), ...row])
    .sort(([a], [b]) => a - b);
  const keys = JSON.parse(JSON.stringify(rows.map(([, key]) => key)));
  const expected = 3 * rows.splice(0).reduce((sum, [, , city]) => sum + city.name.length, 0);
  const engine = await openEngine(name, path, 'strict');
  globalThis.gc();
  let letters = 0;
  const ms = await millisecondsOf(() => {
    for (let pass = 0; pass < 3; pass++)
      for (const key of keys) letters += engine.get(key).name.length;
  });
  assert.equal(letters, expected);
  await engine.close();
  return { perSecond: (3000 * keys.length) / ms };
}

export async function openAndGet(name, path) {
  await filled(name, path);
  // Loads the engine's code first, so that this is not timed.
  await (await openEngine(name, join(path, 'other'), 'strict')).close();
  let engine;
  const ms = await millisecondsOf(async () => {
    engine = await openEngine(name, path, 'strict');
    assert.equal(engine.get('AD/0').country, 'AD');
  });
  await engine.close();
  return { perSecond: 1000 / ms };
}

const INCREMENTS = 2500;

export async function counter(name, path) {
  const first = await openEngine(name, path, 'strict');
  first.set('count', 0);
  await first.close();
  const workers = [1, 2, 3, 4].map(() => start('compared.js', 'increment', name, path));
  for (const worker of workers) await worker.next();
  const round = () => Promise.all(workers.map((worker) => (worker.send('go'), worker.next())));
  await round();
  let waits;
  const ms = await millisecondsOf(async () => {
    waits = await round();
  });
  for (const worker of workers) await (worker.send('end'), worker.exit);
  await checkRows(name, path, [['count', 8 * INCREMENTS]]);
  return { perSecond: (4000 * INCREMENTS) / ms, longestWaitMs: Math.max(...waits) };
}

export async function increment(name, path) {
  const engine = await openEngine(name, path, 'strict');
  process.send('ready');
  await once(process, 'message');
  for (let i = 0; i < INCREMENTS; i++) engine.increment('count');
  process.send('warm');
  await once(process, 'message');
  let longest = 0;
  for (let i = 0; i < INCREMENTS; i++) {
    const begin = performance.now();
    engine.increment('count');
    longest = Math.max(longest, performance.now() - begin);
  }
  process.send(longest);
  await once(process, 'message');
  await engine.close();
}

export async function pushInside(name, path) {
  const names = cityRows().map(([, city]) => city.name);
  let engine = await openEngine(name, path, 'strict');
  await engine.set('entry', { items: names.slice(0, 100_000) });
  const { done, perSecond } = await repeat(5000, (i) => engine.push('entry', names[100_000 + i]));
  await engine.close();
  await checkRows(name, path, [['entry', { items: names.slice(0, 100_000 + done) }]]);
  return { perSecond };
}
