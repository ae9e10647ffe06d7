// An extent locates a range of bytes in a segment. It takes four 32-bit words of a column:
//
//   0  the low 32 bits of the offset
//   1  the segment's id in the low 16 bits, and the offset's high bits above it
//   2  the length
//   3  the checksum
//
// Segment 0 means that there are no bytes, as for a member of a set.
export const EXTENT_WORDS = 4;
export const MAX_SEGMENTS = 2 ** 16;

export function segmentOf(words: Uint32Array, at: number): number {
  return words[at + 1] & 0xffff;
}

export function offsetOf(words: Uint32Array, at: number): number {
  return (words[at + 1] >>> 16) * 2 ** 32 + words[at];
}

export function lengthOf(words: Uint32Array, at: number): number {
  return words[at + 2];
}

export function checksumOf(words: Uint32Array, at: number): number {
  return words[at + 3];
}

/** Points an extent to another copy of the same bytes. */
export function moveExtent(words: Uint32Array, at: number, segment: number, offset: number): void {
  words[at] = offset;
  words[at + 1] = ((offset / 2 ** 32) << 16) | segment;
}

/** Sets an extent that cannot be read: it is empty, and has a checksum that no empty range has. */
export function markLost(words: Uint32Array, at: number, segment: number): void {
  moveExtent(words, at, segment, 1);
  describeBytes(words, at, 0, 1);
}

export function describeBytes(words: Uint32Array, at: number, length: number, sum: number): void {
  words[at + 2] = length;
  words[at + 3] = sum;
}
