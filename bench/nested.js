// Workloads on nested records, which several engines run. Each checks its results.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { setImmediate as turn } from 'node:timers/promises';
import { usedBytes } from './alone.js';
import { openEngine } from './engines.js';
import { apart, millisecondsOf, prepared, seeded } from './tools.js';

const COUNT = 300_000;
const BATCH = 10_000;

/** The compatibility record of each feature in MDN's data (CC0), with about 20 containers in each. */
export function compatRecords() {
  const file = createRequire(import.meta.url).resolve('@mdn/browser-compat-data');
  const records = [];
  (function collect(feature) {
    for (const [name, part] of Object.entries(feature)) {
      if (name === '__compat') records.push(part);
      else if (typeof part === 'object' && name !== 'browsers') collect(part);
    }
  })(JSON.parse(fs.readFileSync(file, 'utf8')));
  return records;
}

/** The JSON round trip makes V8 store the keys as flat strings, like keys read from a file or socket. */
const keysOf = (numbers) => JSON.parse(JSON.stringify(numbers.map((i) => `feature/${i}`)));
const upTo = (count) => Array.from({ length: count }, (_, i) => i);

/** Reads a field at each of three depths. */
function score({ source_file: file, status, support }) {
  const chrome = support.chrome;
  const added = (Array.isArray(chrome) ? chrome[0] : chrome)?.version_added;
  return file.length + (status?.deprecated ? 1 : 0) + (added ? added.length : 0);
}

/** The sum that reading these records must give. The records themselves are not kept. */
function expectedFor(numbers) {
  const scores = compatRecords().map(score);
  return numbers.reduce((sum, i) => sum + scores[i % scores.length], 0);
}

/** Record numbers with a Zipfian distribution of exponent 0.99, scattered as in YCSB. */
function skewed(length) {
  const random = seeded(7);
  const sums = new Float64Array(COUNT);
  for (let i = 0, sum = 0; i < COUNT; i++) sums[i] = sum += (i + 1) ** -0.99;
  return Array.from({ length }, () => {
    const target = (random(2 ** 30) / 2 ** 30) * sums[COUNT - 1];
    let low = 0;
    for (let high = COUNT - 1; low < high;) {
      const middle = (low + high) >> 1;
      if (sums[middle] < target) low = middle + 1;
      else high = middle;
    }
    return (low * 104_729) % COUNT;
  });
}

const open = (name, path, durability = 'strict') =>
  openEngine(name, path, durability, { hasDefaultCache: true });

async function loadInto(engine, count) {
  const [records, keys] = [compatRecords(), keysOf(upTo(count))];
  globalThis.gc();
  return millisecondsOf(async () => {
    for (let from = 0; from < count; from += BATCH)
      await engine.setAll(
        upTo(BATCH).map((i) => [keys[from + i], records[(from + i) % records.length]]),
      );
  });
}

export async function fill(name, path) {
  const engine = await open(name, path);
  await loadInto(engine, COUNT);
  await engine.tidy?.();
  await engine.close();
}

const filled = (name, path) =>
  prepared(`nested-${name}`, path, (at) => apart('nested.js', 'fill', name, at));

export async function nestedLoad(name, path) {
  const warm = await open(name, join(path, 'warm'));
  await loadInto(warm, 2 * BATCH);
  await warm.close();
  const engine = await open(name, join(path, 'real'));
  const ms = await loadInto(engine, COUNT);
  const sample = upTo(COUNT / 100).map((i) => 100 * i);
  const total = keysOf(sample).reduce((sum, key) => sum + score(engine.get(key)), 0);
  assert.equal(total, expectedFor(sample));
  await engine.close();
  return { perSecond: (1000 * COUNT) / ms };
}

export async function nestedOpen(name, path) {
  await filled(name, path);
  const expected = expectedFor([7]);
  // Loads the engine's code first, so that this is not timed.
  await (await open(name, join(path, 'other'))).close();
  globalThis.gc();
  let engine;
  const ms = await millisecondsOf(async () => {
    engine = await open(name, path);
    assert.equal(score(engine.get('feature/7')), expected);
  });
  await engine.close();
  return { perSecond: 1000 / ms, ms };
}

async function measureReads(name, path, numbers, read) {
  await filled(name, path);
  const expected = expectedFor(numbers);
  const engine = await open(name, path);
  globalThis.gc();
  let total;
  const ms = await millisecondsOf(async () => (total = await read(engine)));
  assert.equal(total, expected);
  await engine.close();
  return { perSecond: (1000 * numbers.length) / ms };
}

function measureGets(name, path, numbers) {
  const keys = keysOf(numbers);
  return measureReads(name, path, numbers, (engine) => {
    let total = 0;
    for (const key of keys) total += score(engine.get(key));
    return total;
  });
}

function passOver(values) {
  let total = 0;
  for (const record of values) total += score(record);
  return total;
}

export const nestedPass = (name, path) =>
  measureReads(name, path, upTo(COUNT), (engine) => passOver(engine.values()));

export function nestedFirstReads(name, path) {
  const random = seeded();
  const shuffled = upTo(COUNT)
    .map((i) => [random(2 ** 30), i])
    .sort(([a], [b]) => a - b);
  return measureGets(
    name,
    path,
    shuffled.map(([, i]) => i),
  );
}

export const nestedSkewedReads = (name, path) => measureGets(name, path, skewed(1_000_000));

export async function nestedReadsAndEdits(name, path) {
  await filled(name, path);
  const keys = keysOf(skewed(100_000));
  const engine = await open(name, path, 'relaxed');
  const edited = new Map();
  globalThis.gc();
  const ms = await millisecondsOf(async () => {
    for (const [i, key] of keys.entries()) {
      if (i % 2 === 0) assert.ok(score(engine.get(key)) > 0);
      else await engine.setField(key, 'source_file', edited.set(key, `edit ${i}`).get(key));
      await turn();
    }
  });
  await engine.close();
  const reopened = await open(name, path);
  for (const [key, text] of edited) assert.equal(reopened.get(key).source_file, text);
  await reopened.close();
  return { perSecond: (1000 * keys.length) / ms };
}

/** The source records are garbage once this returns, so strings shared with them count as the Map's memory. */
function nativeMap() {
  const texts = compatRecords().map((record) => JSON.stringify(record));
  return new Map(keysOf(upTo(COUNT)).map((key, i) => [key, JSON.parse(texts[i % texts.length])]));
}

/** The memory in use, on and off the heap, after reading every record once. */
export async function nestedMemory(name, path) {
  if (name === 'perdure') await filled(name, path);
  const expected = expectedFor(upTo(COUNT));
  const before = await usedBytes();
  const engine = name === 'Map' ? nativeMap() : await open(name, path);
  assert.equal(passOver(engine.values()), expected);
  const mebibytes = ((await usedBytes()) - before) / 2 ** 20;
  assert.ok(engine.get('feature/7'));
  return { mebibytes };
}
