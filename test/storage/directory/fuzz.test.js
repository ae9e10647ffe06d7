// Malformed bytes, even with valid checksums, must give a value or a `PerdureError`, and do no lasting harm.
import assert from 'node:assert/strict';
import { PerdureError, toPlain } from 'perdure';
import { test } from 'uvu';
import { frame, HEAD_BYTES, recordBytes } from '../../../dist/storage/directory/record.js';
import { SimulatedDisk } from '../../simulation/disk.js';
import { discard, open, PATH } from '../../simulation/workload.js';
import { describe, seeded } from '../../support/index.js';

const RUNS = Number(process.env.RUNS ?? 3000);
const random = seeded(Number(process.env.SEED ?? 1));
const text = (string) => [0xa0 | string.length, ...Buffer.from(string)];

/** Huge lengths, deep nesting, MessagePack's maps and extensions, and names that reach prototypes. */
const TOKENS = [
  ...[0xc6, 0xc9, 0xce, 0xdb, 0xdd, 0xdf].map((type) => [type, 0x7f, 0xff, 0xff, 0xff]),
  Array(2000).fill([0xdd, 0, 0xff, 0xff, 0xff]).flat(),
  Array(2000).fill([0xdc, 0x0f, 0xff]).flat(),
  Array(20_000).fill([0x92, 0xff]).flat(),
  [0xd4, 0x72, 0x40, 0x91, ...text('__proto__'), 1],
  [0x81, ...text('__proto__'), 0x81, ...text('polluted'), 1],
  ...[0x00, 0x42, 0x62, 0x65, 0x69, 0x70, 0x73, 0x74, 0x78, 0xff].map((id) => [
    0xd6,
    id,
    0,
    0,
    0,
    1,
  ]),
  ...['__proto__', 'constructor', 'prototype', 'length', '$Date', 'Function'].map(text),
  ...[0xc0, 0xc1, 0x90, 0x00, 0x7f].map((byte) => [byte]),
  ...Array.from({ length: 13 }, (_, tag) => [0xff - tag]),
].map((bytes) => Buffer.from(bytes));

function mutated(bytes) {
  const at = random(bytes.length);
  const replace = (count, part) =>
    Buffer.concat([bytes.subarray(0, at), part, bytes.subarray(at + count)]);
  const token = TOKENS[random(TOKENS.length)];
  const result = [
    () => replace(1, Buffer.of(random(256))),
    () => replace(1, Buffer.of(bytes[at] + 1 - 2 * random(2))),
    // Of the same length, so that what surrounds it stays well formed.
    () => replace(token.length, token).subarray(0, bytes.length),
    () => replace(1, token),
    () => replace(1 + random(8), Buffer.alloc(0)),
    () => replace(0, bytes.subarray(random(bytes.length)).subarray(0, random(40))),
  ][random(6)]();
  return random(4) === 0 && result.length > 0 ? mutated(result) : result;
}

const samples = () => [
  [1, , -0.5, 2n ** 70n, '\ud800', undefined, 64],
  { date: new Date(5), url: new URL('a:b'), pattern: /a/g, bytes: Buffer.of(1) },
  [new Map([[1, new Set(['a'])]]), Object.create(null), Float32Array.of(1)],
  Object.assign(new RangeError('e'), { stack: '' }),
  [{ a: 1 }, { a: 2 }, { a: 3 }],
];

async function makeStore(isCompacted) {
  const disk = new SimulatedDisk();
  const store = open(disk.mount(), { history: 0, migrations: [{ name: 'm', run() {} }] });
  const [dict, list] = [store.dict('dict'), store.list('list')];
  for (const [key, value] of samples().entries()) dict.set(key, value);
  store.transaction(() => {
    list.push(3, 1, {}, 2);
    list.sort().reverse().length = 6;
    dict.get(0).splice(1, 1, 'x');
    dict.get(1).date.setTime(6);
    dict.get(2)[0].get(1).add(2).clear();
    delete dict.get(4)[0].a;
    store.set('set').add('a');
    store.object('object', { a: 1 });
    store.drop(store.dict('dropped') && 'dropped');
  });
  if (isCompacted) await store.compact();
  store.close();
  return disk.afterCut(random, 100);
}

/** A file's bytes with one record changed, and its checksums made right again. */
function forged(bytes, first) {
  const records = [];
  for (let at = first; bytes[at + 24]; at += recordBytes(bytes.readUInt32LE(at + 8)))
    records.push(at);
  const length = (at) => bytes.readUInt32LE(at + 8);
  const at = records.findLast(
    (start) => start <= first + random(records.at(-1) + length(records.at(-1)) - first),
  );
  const head = { kind: bytes[at + 24], generation: bytes.readUIntLE(at + 12, 6), synced: 0 };
  const payload = bytes.subarray(at + HEAD_BYTES, at + HEAD_BYTES + length(at));
  const isHeadForged = payload.length === 0 || random(20) === 0;
  if (isHeadForged) head[Object.keys(head)[random(3)]] = random(9);
  const record = frame(head, isHeadForged ? payload : mutated(payload), bytes.readUInt32LE(40));
  return Buffer.concat([
    bytes.subarray(0, at),
    record,
    bytes.subarray(at + recordBytes(length(at))),
  ]);
}

/** Reads every entry, live and as a copy. */
function contents(disk) {
  const process = disk.mount();
  const orCode = (read) => {
    try {
      return read();
    } catch (error) {
      if (error instanceof PerdureError) return error.code;
      throw error;
    }
  };
  let store;
  const readAll = () =>
    (store = open(process, { readOnly: true })).stats().collections.map(({ name, kind, size }) => {
      // An array may really be this long, and reading it would only take time.
      if (size > 1000) return size;
      return [
        orCode(() => describe(store[kind](name))),
        orCode(() => describe(toPlain(store[kind](name)))),
      ];
    });
  const result = orCode(readAll);
  discard(process, store);
  return result;
}

const CLASSES = [Object, Array, Function, Map, Set, Error, RangeError, Date];
/** As pairs, since Node 24 compares an object's own `Symbol.toStringTag` by identity. */
const prototypes = () =>
  CLASSES.map(({ prototype }) =>
    Reflect.ownKeys(prototype).map((key) => [key, Object.getOwnPropertyDescriptor(prototype, key)]),
  );

for (const [ending, first] of [
  ['.journal', 96],
  ['.snapshot', 64],
]) {
  test(`a malformed ${ending} file`, async () => {
    const original = await makeStore(ending === '.snapshot');
    const name = [...original.find(PATH).entries.keys()].find((each) => each.endsWith(ending));
    const before = [prototypes(), contents(original)];
    const seen = new Set();
    for (let run = 0; run < RUNS; run++) {
      const disk = original.afterCut(random, 100);
      const file = disk.find(`${PATH}/${name}`);
      const used = file.durable.subarray(0, file.durable.findLastIndex((byte) => byte !== 0) + 1);
      const data = random(10) === 0 ? mutated(used) : forged(used, first);
      file.change({ size: 0 });
      file.change({ data, position: 0 });
      const result = contents(disk);
      seen.add(typeof result === 'string' ? result : 'opened');
    }
    assert.deepEqual([...seen].sort(), ['PERDURE_CORRUPT', 'opened']);
    assert.deepEqual([prototypes(), contents(original)], before);
    assert.ok(process.resourceUsage().maxRSS < 400 << 10, `${process.resourceUsage().maxRSS} KiB`);
  });
}

test.run();
