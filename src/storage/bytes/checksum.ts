import { crc32 } from 'node:zlib';

/** Below this size, a JavaScript loop is faster than a call into zlib. */
const SHORT_BYTES = 192;

/** Four tables of 256: the effect of a byte that has 0, 1, 2 or 3 more bytes after it. */
const TABLES = new Int32Array(1024);
for (let byte = 0; byte < 256; byte++) TABLES[byte] = ~crc32(Buffer.of(byte), 0xffffffff);
for (let at = 256; at < 1024; at++) {
  TABLES[at] = TABLES[TABLES[at - 256] & 0xff] ^ (TABLES[at - 256] >>> 8);
}

/** The CRC-32 of a range, continued from `salt`. */
export function checksum(bytes: Buffer, start: number, end: number, salt: number): number {
  // An empty range must not reach zlib, which on Node 20 and 22 returns 0 for it whatever the salt.
  if (end - start >= SHORT_BYTES) return crc32(bytes.subarray(start, end), salt);
  let crc = ~salt;
  let at = start;
  for (; at + 4 <= end; at += 4) {
    crc =
      TABLES[768 + ((crc ^ bytes[at]) & 0xff)] ^
      TABLES[512 + (((crc >>> 8) ^ bytes[at + 1]) & 0xff)] ^
      TABLES[256 + (((crc >>> 16) ^ bytes[at + 2]) & 0xff)] ^
      TABLES[(crc >>> 24) ^ bytes[at + 3]];
  }
  for (; at < end; at++) crc = TABLES[(crc ^ bytes[at]) & 0xff] ^ (crc >>> 8);
  return ~crc >>> 0;
}
