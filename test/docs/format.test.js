// Checks docs/reference/store-format.md against the files that perdure writes, with a reader based on
// that page.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { basename, join } from 'node:path';
import { crc32 } from 'node:zlib';
import { openStore } from 'perdure';
import { test } from 'uvu';
import {
  assertSame,
  collector,
  copyOf,
  filesOf,
  flip,
  newPath,
  patch,
  usedBytes,
} from '../support/index.js';
import { readStore } from './format-reader.js';

class Point {
  x = 1;
}

class Box {
  constructor(content, version = 7) {
    Object.assign(this, { content, version });
  }
  fill(content) {
    this.content = content;
  }
}

const types = [
  { name: 'Point', class: Point, version: 2 },
  {
    name: 'Box',
    class: Box,
    version: 7,
    encode: (box) => box.content,
    decode: (content, version) => new Box(content, version),
    mutators: ['fill'],
  },
];
const PRIMITIVES = [
  [undefined, null, true, false, 0n, -255n, 2n ** 80n],
  [0, -1, -33, 200, 70_000, -(2 ** 31), 2 ** 32 - 1, 2 ** 53, 0.1, NaN, -Infinity],
  ['', 'ü€😀', 'x'.repeat(70_000), '\ud800', '\ufeffmark'],
].flat();
const ERRORS = [new RangeError('outer', { cause: new Error('inner') }), new AggregateError([1])];
const everyValue = () => [
  ...PRIMITIVES,
  ...ERRORS,
  ...[-0, [1, , undefined], {}, { n: 1, '\udc00': 2 }, { n: 3, '\udc00': 4 }],
  ...[JSON.parse('{"__proto__":1}'), Object.assign(Object.create(null), { a: 1 })],
  ...[new Map(PRIMITIVES.map((key) => [key, [key]])), new Set(PRIMITIVES)],
  ...[new Date(1e12), new Date(NaN), Object.assign(/a+/gu, { lastIndex: 2 }), new URL('a:b?c')],
  ...[Buffer.from('bytes'), new ArrayBuffer(3), new DataView(new ArrayBuffer(2))],
  ...[Float64Array.of(1.5, -2), BigInt64Array.of(-1n), Uint16Array.of(258)],
  ...[new Point(), new Point(), new Box({ deep: [1] })],
];

/** Makes every kind of edit, to persistent collections or to native ones. */
function edit({ dict, list, set, object }) {
  dict.set('gone', 1).clear();
  for (const key of PRIMITIVES) dict.set(key, { key });
  dict.delete(null);
  dict.set(true, 'keeps its place').set(null, 'comes last');
  for (const key of [undefined, -255n, NaN, '\ud800']) dict.get(key).nested = [key];
  for (const member of PRIMITIVES) set.add(member);
  set.delete(0n);
  object.inner = { list: [], map: new Map([[1, 2]]), set: new Set([1]), gone: 1 };
  for (const each of [list, object.inner.list]) {
    each.push(3, 1, 4, 15, 9, 2);
    each[8] = 6;
    delete each[1];
    each.sort((a, b) => a - b);
    each.length = 8;
    each.reverse();
    each.copyWithin(2, 0, 1);
    each.length = 10;
    each.splice(3, 1, ...everyValue());
  }
  delete object.inner.gone;
  object.inner.map.clear();
  object.inner.set.add(2n).delete(1);
  Object.assign(object, { date: new Date(0), point: new Point(), box: new Box(1) });
  object.date.setUTCFullYear(2000);
  object.point.y = [];
  object.point.y.push(2);
  object.box.fill(new Map([[1, 'new']]));
}

test('the reader finds every kind of value and operation, in a journal and in a snapshot', async () => {
  const path = newPath();
  const migrations = [{ name: 'first', run() {} }];
  const store = openStore(path, { types, migrations, history: 9, durability: 'relaxed' });
  const expected = { dict: new Map(), list: [], set: new Set(), object: {} };
  const live = Object.fromEntries(Object.keys(expected).map((kind) => [kind, store[kind](kind)]));
  store.list('dropped').push(1);
  store.drop('dropped');
  [expected, live].forEach(edit);
  const check = (at, base, steps) => {
    const read = readStore(at, { Point, Box });
    assertSame(read.collections, new Map(Object.entries(expected)));
    assert.deepEqual(
      [read.verdict, read.base, read.generation, read.migrations, read.nextId],
      ['clean', base, store.generation, ['first'], 5],
    );
    const tags = Array.from({ length: 11 }, (_, i) => -1 - i);
    assert.deepEqual(read.seen, new Set(['shape', ...tags, ...steps]));
  };
  await store.compact();
  check(path, store.generation, [9, 11, 12, 32, 33]);

  const journalsOnly = copyOf(path);
  for (const file of filesOf(journalsOnly, '.snapshot')) fs.rmSync(file);
  check(journalsOnly, 0, Array(13).keys());

  for (const { list } of [expected, live]) list.reverse();
  check(path, store.generation - 1, [6, 9, 11, 12, 32, 33]);
  store.close();
});

test('the reader finds each attachment, and when it went', async () => {
  const path = newPath();
  const store = openStore(path, { history: 9 });
  const list = store.list('list');
  const attach = (text, options) => store.attach(text, { name: 'note.txt', ...options });
  list.push(attach('first'), attach('second', { folder: 'notes', autoClean: false }));
  const [first, second] = readStore(path).collections.get('list');
  assert.match(first.id, /^[0-9a-f]{32}$/);
  assert.deepEqual(
    [first, second].map(({ file, size, checksum, name }) => {
      const bytes = fs.readFileSync(join(path, 'attachments', file));
      return [file, name, String(bytes), size === bytes.length, checksum === crc32(bytes)];
    }),
    [
      [`${first.id}-note.txt`, 'note.txt', 'first', true, true],
      [`notes/${second.id}+note.txt`, 'note.txt', 'second', true, true],
    ],
  );
  const listed = ({ id, file, size, checksum }, gone) => [id, { file, size, checksum, gone }];
  const check = (gone) =>
    assert.deepEqual(
      readStore(path).attachments,
      new Map([listed(first, gone), listed(second, 0)]),
    );
  check(0);
  await store.compact();
  check(0);
  list.shift();
  await store.compact();
  check(store.generation);
  store.close();
});

/** A store with generations 1 and 2 in its first journal, a snapshot, and 3 to 5 in its second. */
async function smallStore() {
  const path = newPath();
  const store = openStore(path);
  const list = store.list('list');
  list.push(2);
  await store.compact();
  const ends = [3, 4, 5].map((n) => (list.push(n), usedBytes(filesOf(path, '.journal')[1])));
  const unclosed = copyOf(path);
  store.close();
  return { closed: path, unclosed, ends };
}

function verdictOfPerdure(path) {
  const { codes, onWarning } = collector();
  try {
    const store = openStore(path, { onWarning });
    const { generation } = store;
    store.close();
    return [codes().includes('DISCARDED_TAIL') ? 'torn' : 'clean', generation];
  } catch (error) {
    assert.equal(error.code, 'PERDURE_CORRUPT');
    return ['corrupt', undefined];
  }
}

test('the reader and perdure agree on each row of the recovery table', async () => {
  const { closed, unclosed, ends } = await smallStore();
  const CORRUPT = ['corrupt', undefined];
  const loseSeal = ({ first, snapshot }) => (
    fs.rmSync(snapshot),
    flip(first, usedBytes(first) - 1)
  );
  for (const [source, harm, expected] of [
    [closed, () => {}, ['clean', 5]],
    [closed, ({ second }) => patch(second, ends[2], [1]), ['torn', 5]],
    [closed, ({ second }) => flip(second, ends[2] - 2), CORRUPT],
    [closed, ({ second }) => flip(second, 70), ['clean', 5]],
    [unclosed, ({ second }) => flip(second, ends[2] - 2), ['torn', 4]],
    [unclosed, ({ second }) => flip(second, ends[1] - 2), CORRUPT],
    [closed, ({ snapshot }) => flip(snapshot, 90), ['clean', 5]],
    [closed, ({ first, snapshot }) => (flip(snapshot, 90), fs.rmSync(first)), CORRUPT],
    [closed, loseSeal, ['clean', 5]],
    [closed, (files) => (loseSeal(files), flip(files.first, usedBytes(files.first) - 28)), CORRUPT],
  ]) {
    const path = copyOf(source);
    const [first, second] = filesOf(path, '.journal');
    harm({ first, second, snapshot: filesOf(path, '.snapshot')[0] });
    const { verdict, generation } = readStore(path);
    assert.deepEqual([verdict, generation], expected, String(harm));
    assert.deepEqual(verdictOfPerdure(path), expected, String(harm));
  }
});

test('files and locks have the names and the flag that the page gives', async () => {
  const hash = createHash('sha256').update('näme', 'utf16le').digest('hex').slice(0, 32);
  const path = (await smallStore()).closed;
  const store = openStore(path);
  assert.deepEqual(
    await store.withLock('näme', () => filesOf(path).map((file) => basename(file))),
    [
      ...['0000000000000001.journal', '0000000000000002.snapshot', '0000000000000003.journal'],
      ...['commit', 'compaction', 'gate', hash].map((name) => `perdure.${name}.lock`),
      'perdure.store',
    ].sort(),
  );
  store.close();

  const leased = openStore(newPath(), { locking: 'lockfile' });
  const inLeased = (name) => join(leased.location, name);
  const [token] = leased.transaction(() => fs.readdirSync(inLeased('perdure.commit.lease')));
  assert.deepEqual([token.split('+').length, token.split('+')[2]], [6, String(process.pid)]);
  assert.equal(fs.readFileSync(inLeased('perdure.store')).readUInt32LE(12), 1);
  leased.close();
});

test.run();
