import assert from 'node:assert/strict';
import { test } from 'uvu';
import { decodeFile, encodeFile } from '../../../dist/files/formats/registry.js';
import { assertSame, coded } from '../../support/index.js';

const read = (bytes) => decodeFile('a.msgpack', bytes);
const isExtension = (bytes) => bytes[0] === 0xc9 && bytes[5] === 80;
const withKeys = (count) => Object.fromEntries(Array.from({ length: count }, (_, i) => [i, 0]));

test('plain data is plain MessagePack', () => {
  assert.equal(encodeFile('a.msgpack', { a: 1 }).toString('hex'), '81a16101');
  for (const value of [
    [null, true, '', 'é😀\ufffd', [], {}, Buffer.of(), Buffer.of(1), JSON.parse('{"__proto__":1}')],
    [-0, NaN, -Infinity, 0.1, 80, -33, 2 ** 32, -(2 ** 31) - 1, 2 ** 53 - 1, 1 - 2 ** 53, 2 ** 53],
    [2n ** 53n, 2n ** 64n - 1n, -(2n ** 63n)],
    [0, -1, 1_700_000_000_123, 8.64e15, -8.64e15].map((time) => new Date(time)),
    new Map([[1, 'a']]).set('b', null),
    withKeys(16),
    withKeys(2 ** 16),
  ]) {
    const bytes = encodeFile('a.msgpack', value);
    assert.ok(!isExtension(bytes));
    assert.deepEqual(read(bytes), value);
  }
});

test('a value with a part that plain MessagePack would change keeps the extension', () => {
  for (const part of [
    ...[undefined, 1n, 2n ** 64n, -(2n ** 63n) - 1n, '\ud800', '\ufeffa', { '\ud800': 1 }],
    ...[new Map(), new Map([['a', 1]]), new Set(), [1, , 2], Object.create(null)],
    ...[Uint8Array.of(1), new Date(NaN), /a/],
  ]) {
    const bytes = encodeFile('a.msgpack', { a: [part] });
    assert.ok(isExtension(bytes));
    assertSame(read(bytes), { a: [part] });
  }
});

test('plain data in the extension, as the first release wrote it, is read', () => {
  assert.deepEqual(read(Buffer.from('c9000000055093fea16101', 'hex')), { a: 1 });
  assert.throws(() => read(Buffer.of()), coded('INVALID', 'empty'));
});

test.run();
