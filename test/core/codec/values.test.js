import assert from 'node:assert/strict';
import fs from 'node:fs';
import vm from 'node:vm';
import { PersistentDict, PersistentList, PersistentSet, toPlain } from 'perdure';
import { test } from 'uvu';
import { apart, assertSame, coded, newPath } from '../../support/index.js';

/** What a dict gives back: from memory, from the journal, from a snapshot, and as a plain copy. */
async function roundTrips(entries) {
  const path = newPath();
  const dict = new PersistentDict(path, { initial: entries });
  const replayed = new PersistentDict(apart(path));
  await dict.store.compact();
  const restored = new PersistentDict(apart(path));
  return [dict, replayed, restored, toPlain(restored)];
}

const bare = Object.assign(Object.create(null), { a: 1 });
const VALUES = {
  constants: [undefined, null, true, false],
  numbers: [
    0,
    -0,
    NaN,
    Infinity,
    -Infinity,
    127,
    128,
    65536,
    -32,
    -33,
    2 ** 32,
    -(2 ** 31) - 1,
    0.1,
    5e-324,
    2 ** 53,
  ],
  bigints: [0n, -1n, 2n ** 64n, -(7n ** 900n)],
  strings: [
    '',
    'é',
    '\0',
    '\ud800',
    'a\udc00b',
    '\ufeff',
    `\ufeff${'x'.repeat(999)}`,
    '😀'.repeat(20_000),
  ],
  objects: [
    {},
    bare,
    JSON.parse('{"__proto__":{"x":1},"constructor":2,"toJSON":3}'),
    { __keys__: 1 },
    { '\ud800': 1 },
  ],
  'objects of one shape': [1, 2, 3].map((n) => JSON.parse(`{"b":${n},"__proto__":${n},"1":${n}}`)),
  arrays: [[], [,], [1, , undefined, ,], [[[]]], new Array(70_000).fill(1)],
  maps: [
    new Map(),
    new Map([
      [1, { a: new Set([1n, NaN]) }],
      ['1', undefined],
    ]),
    new Set(),
  ],
  'a Date and its ISO string': [new Date(5), new Date(5).toISOString(), new Date(NaN)],
  'RegExp and URL': [/a\/b/giu, new URL('https://example.com/a?b=1#c')],
  errors: [
    Object.assign(new TypeError('outer', { cause: new RangeError('inner') }), { code: 'E1' }),
    new AggregateError([new Error('one')], 'many'),
  ],
  binary: [
    Buffer.from('abc'),
    Buffer.alloc(0),
    new Uint8Array([1, 2]).buffer,
    new DataView(new Uint8Array([1, 2, 3]).buffer, 1),
    new Float64Array([1, -0, 3]).subarray(1),
    new BigInt64Array([-1n]),
    ...[
      Int8Array,
      Uint8Array,
      Uint8ClampedArray,
      Int16Array,
      Uint32Array,
      Float32Array,
      globalThis.Float16Array,
    ]
      .filter(Boolean)
      .map((View) => new View([1, 2])),
  ],
  'an object with 70,000 keys': [
    Object.fromEntries(Array.from({ length: 70_000 }, (_, i) => [`k${i}`, i])),
  ],
};

for (const [name, values] of Object.entries(VALUES)) {
  test(`stores exactly: ${name}`, async () => {
    const expected = new Map([...values.entries(), ['nested', { values }]]);
    for (const dict of await roundTrips(expected)) assertSame(dict, expected);
  });
}

test('keys keep their types and their order', async () => {
  const keys = ['b', 2, 1, '1', 1n, NaN, undefined, 'a.b'];
  for (const dict of await roundTrips(keys.map((key) => [key, 0]))) {
    assert.deepEqual([...dict.keys()], keys);
  }
});

test('values from another realm are stored like those of this one', async () => {
  const source = `({ list: [1, , { a: 2 }], map: new Map([[1, new Set([2])]]), date: new Date(3),
    pattern: /a/g, bytes: new Uint16Array([4]), buffer: new ArrayBuffer(2) })`;
  const foreign = [
    ['x', vm.runInNewContext(source)],
    ['e', vm.runInNewContext('new TypeError("t")')],
  ];
  for (const dict of await roundTrips(foreign)) {
    assertSame(dict.get('x'), vm.runInThisContext(source));
    assert.ok(dict.get('e') instanceof TypeError && dict.get('e').message === 't');
  }
});

test("Node's own errors keep their class, code and message", async () => {
  for (const fail of [() => fs.readFileSync(newPath()), () => Buffer.alloc(-1)]) {
    const error = await Promise.resolve()
      .then(fail)
      .catch((thrown) => thrown);
    for (const dict of await roundTrips([['e', error]])) {
      const { code, message, stack, name } = dict.get('e');
      assert.deepEqual(
        [code, message, stack, name],
        [error.code, error.message, error.stack, error.name],
      );
    }
  }
});

test('no stored key reaches a prototype', async () => {
  const [dict] = await roundTrips([['o', JSON.parse('{"__proto__":{"a":1}}')]]);
  dict.get('o').__proto__.polluted = true;
  assert.equal({}.polluted, undefined);
  assert.equal(toPlain(dict.get('o')).polluted, undefined);
  assert.deepEqual(Object.keys(dict.get('o').__proto__), ['a', 'polluted']);
});

const cycle = { inner: [] };
cycle.inner.push(cycle);
const nest = (depth) => Array.from({ length: depth }).reduce((inner) => [inner], 1);
const REFUSED = {
  'a function': [{ a: [() => {}] }, 'default.k.a[0]', 'function'],
  'a symbol': [new Map([['s', Symbol()]]), 'default.k.s', 'symbol'],
  'a symbol key': [{ [Symbol('s')]: 1 }, 'Symbol(s)'],
  'a promise': [Promise.resolve(), 'Await'],
  'a cycle': [cycle, 'default.k.inner[0]', 'contains itself'],
  'an unregistered class': [
    { at: new (class Point {})() },
    'default.k.at',
    'registerType',
    'Point',
  ],
  'a subclass of Map': [new (class Tally extends Map {})(), 'Tally'],
  'a subclass of a typed array': [new (class Pixels extends Uint8Array {})(1), 'Pixels'],
  'a WeakMap': [new WeakMap(), 'WeakMap'],
  'a boxed number': [Object(1), 'Number'],
  'an object key in a Map': [new Map([[{}, 1]]), 'identity'],
  'an object in a Set': [new Set([[]]), 'identity'],
  'an extra property of an array': [Object.assign([1], { extra: 1 }), 'extra'],
  'an extra property of a Date': [Object.assign(new Date(), { zone: 1 }), 'zone'],
  'a hidden property': [Object.defineProperty({}, 'secret', { value: 1 }), 'secret'],
};

for (const [name, [value, ...parts]] of Object.entries(REFUSED)) {
  test(`refuses ${name}, and changes nothing`, () => {
    const dict = new PersistentDict(newPath(), { initial: [['k', 'old']] });
    assert.throws(() => dict.set('k', value), coded('UNSUPPORTED', ...parts));
    assert.deepEqual([dict.get('k'), dict.store.generation], ['old', 1]);
  });
}

test('one refused value among several stores none of them', () => {
  const list = new PersistentList(newPath());
  assert.throws(() => list.push({ a: 1 }, { a: 2 }, () => {}), coded('UNSUPPORTED', 'default[2]'));
  list.push({ a: 3 }, { a: 4 });
  assertSame(new PersistentList(apart(list.store.location)), [{ a: 3 }, { a: 4 }]);
});

test('an object key is refused, and looking one up finds nothing', () => {
  const [dict, set] = [new PersistentDict(newPath()), new PersistentSet(newPath())];
  for (const key of [{}, () => {}, Symbol()]) {
    assert.throws(() => dict.set(key, 1), coded('UNSUPPORTED', 'Use a string'));
    assert.throws(() => set.add(key), coded('UNSUPPORTED'));
    assert.deepEqual(
      [dict.get(key), dict.has(key), dict.delete(key), set.has(key)],
      [undefined, false, false, false],
    );
  }
});

test('a message escapes control characters in a key', () => {
  const dict = new PersistentDict(newPath());
  assert.throws(() => dict.set('\x1b[2J', Symbol()), coded('UNSUPPORTED', "default['\\x1B[2J']"));
});

test('nesting stops at 256, also when it is built up in steps', async () => {
  const [dict, ...others] = await roundTrips([['deep', nest(256)]]);
  for (const other of others) assert.deepEqual(toPlain(other.get('deep')), nest(256));
  assert.throws(() => dict.set('k', nest(257)), coded('LIMIT', '256 deep'));
  assert.throws(() => dict.set('k', nest(100_000)), coded('LIMIT'));
  let innermost = dict.get('deep');
  while (Array.isArray(innermost[0])) innermost = innermost[0];
  assert.throws(() => innermost.push([]), coded('LIMIT'));
  innermost.push(2);
  await dict.store.compact();
  assert.deepEqual(toPlain(new PersistentDict(apart(dict.store.location))), toPlain(dict));
});

test('a container stops at 16 million elements', () => {
  const list = new PersistentList(newPath(), { initial: [[]] });
  for (const grow of [
    () => (list.length = 16_000_001),
    () => (list[16_000_000] = 1),
    () => (list[0][4_000_000_000] = 1),
    () => list.push(new Array(16_000_001)),
  ]) {
    assert.throws(grow, coded('LIMIT', '16 million'));
  }
  assert.throws(() => (list.length = -1), RangeError);
  assertSame(list, [[]]);
});

test('a value stops at 256 MiB, and a transaction at 1 GiB', () => {
  const dict = new PersistentDict(newPath(), { lateEdits: 'off' });
  assert.throws(() => dict.set('k', Buffer.allocUnsafe(2 ** 28 + 1)), coded('LIMIT', '256 MiB'));
  assert.throws(() => dict.set('x'.repeat(2 ** 28 + 1), 1), coded('LIMIT', '256 MiB'));
  const part = Buffer.alloc(2 ** 27 + 1);
  const grow = () => dict.getOrInsert('k', [part]).push(part);
  assert.throws(() => dict.transaction(grow), coded('LIMIT', '256 MiB'));
  const fill = () => [1, 2, 3, 4, 5, 6, 7, 8].forEach(() => dict.set('k', part));
  assert.throws(() => dict.transaction(fill), coded('LIMIT', '1 GiB'));
  assert.deepEqual([dict.size, dict.store.generation], [0, 1]);
});

test.run();
