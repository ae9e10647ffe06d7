import assert from 'node:assert/strict';
import { crc32 } from 'node:zlib';
import { test } from 'uvu';
import { checksum } from '../../../dist/storage/bytes/checksum.js';
import { frame, Kind, parseHead } from '../../../dist/storage/directory/record.js';

test("the checksum is zlib's, at every length and offset", () => {
  const bytes = Buffer.from(Array.from({ length: 300 }, (_, i) => i * 167 + (i >> 3)));
  for (const salt of [0, 0x9e3779b1]) {
    for (let start = 0; start < 4; start++) {
      assert.equal(checksum(bytes, start, start, salt), salt);
      for (let end = start + 1; end <= bytes.length; end++)
        assert.equal(checksum(bytes, start, end, salt), crc32(bytes.subarray(start, end), salt));
    }
  }
});

test('a head holds generations of all six bytes', () => {
  for (const generation of [1, 2 ** 31, 2 ** 32, 2 ** 40 + 2 ** 32 - 1, 2 ** 48 - 1]) {
    const head = { kind: Kind.commit, generation, synced: generation - 1 };
    assert.deepEqual(parseHead(frame(head, Buffer.from('abc'), 7), 0, 7), { ...head, length: 3 });
  }
});

test.run();
