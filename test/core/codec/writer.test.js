import assert from 'node:assert/strict';
import { test } from 'uvu';
import { readPrimitive, unpack } from '../../../dist/core/codec/reader.js';
import { Writer } from '../../../dist/core/codec/writer.js';

test('text comes back whole at each boundary of UTF-8 and of the short form', () => {
  const out = new Writer();
  const edges = [0, 0x7f, 0x80, 0x7ff, 0x800, 0xd7ff, 0xd800, 0xe000, 0xfeff, 0xffff, 0x1f600];
  for (const character of edges.map((code) => String.fromCodePoint(code))) {
    for (let length = 0; length < 35; length++) {
      for (const text of [character.repeat(length), character + 'a'.repeat(length)]) {
        out.reset();
        out.string(text);
        assert.equal(readPrimitive(unpack(out.toPacked())), text);
      }
    }
  }
});

test('packed bytes are copied as they are, short or long', () => {
  for (const length of [0, 1, 127, 128, 256, 40_000]) {
    const bytes = Buffer.from(Array.from({ length }, (_, i) => 255 - i));
    const out = new Writer();
    out.number(1);
    out.raw(bytes.toString('latin1'));
    assert.deepEqual(out.view(), Buffer.concat([Buffer.of(1), bytes]));
  }
});

test.run();
