import assert from 'node:assert/strict';
import { test } from 'uvu';
import { linesOf } from '../../dist/formats/text.js';
import { coded } from '../support/index.js';

function read(bytes, size = 1 << 16, options = {}) {
  const chunks = [];
  for (let at = 0; at < bytes.length; at += size) chunks.push(bytes.subarray(at, at + size));
  return [...linesOf(chunks, 'the.txt', options)];
}

const ENCODERS = [
  (text) => Buffer.from(text),
  (text) => Buffer.from(text, 'utf16le'),
  (text) => Buffer.from(text, 'utf16le').swap16(),
];

test('every encoding and line end gives the same lines, wherever the chunks end', () => {
  const lines = ['aé😀', '', '\ufeffb\u2028\u0a0d', 'c'];
  for (const encode of ENCODERS)
    for (const mark of ['', '\ufeff'])
      for (const end of ['\n', '\r\n', '\r'])
        for (const size of [1, 2, 3, 100]) {
          assert.deepEqual(read(encode(mark + lines.join(end)), size), lines);
          assert.deepEqual(read(encode(mark + lines.join(end) + end), size), lines);
        }
  assert.deepEqual([read(Buffer.from('')), read(Buffer.from('1'))], [[], ['1']]);
});

test('bytes of another encoding are refused by line, until it is named', () => {
  const bytes = Buffer.from('one\ntwo\n\x80 caf\xe9\n', 'latin1');
  assert.throws(() => read(bytes), coded('INVALID', 'the.txt, line 3', 'encoding'));
  assert.equal(read(bytes, 100, { encoding: 'windows-1252' })[2], '€ café');
  assert.throws(() => read(bytes, 100, { encoding: 'runes' }), coded('INVALID', "'runes'"));
  assert.throws(() => read(Buffer.from('abcd€').subarray(0, -1)), coded('INVALID', 'line 1'));
  assert.throws(() => read(Buffer.from('fffe000061000000', 'hex')), coded('INVALID', 'UTF-32'));
});

test.run();
