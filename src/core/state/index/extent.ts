// An extent says where some bytes lie, in four words of a column:
//
//   0  the low 32 bits of their offset                    2  their length
//   1  the segment's id, and above it the offset's rest   3  their checksum
//
// Segment 0 stands for no bytes, as a set's member has.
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

/** Says that the same bytes now lie elsewhere. */
export function moveExtent(words: Uint32Array, at: number, segment: number, offset: number): void {
  words[at] = offset;
  words[at + 1] = ((offset / 2 ** 32) << 16) | segment;
}

/** Makes an extent that has no bytes, and whose checksum no read can match. */
export function markLost(words: Uint32Array, at: number, segment: number): void {
  moveExtent(words, at, segment, 1);
  describeBytes(words, at, 0, 1);
}

export function describeBytes(words: Uint32Array, at: number, length: number, sum: number): void {
  words[at + 2] = length;
  words[at + 3] = sum;
}
