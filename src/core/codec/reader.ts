import { Unpackr } from 'msgpackr/unpack-no-eval';
import { type Packed, type Primitive, Tag } from './format.js';
import type { Latin1Buffer } from './writer.js';

// Reads MessagePack. A parameter called `wire` is unvalidated output of msgpackr, and the `read...`
// functions check its type.

// The format uses no maps and no extensions, so nothing that the host application registers with a
// shared copy of msgpackr can change what is read. Binary values are views of the input.
const unpackr = new Unpackr({ useRecords: false, mapsAsObjects: false, int64AsType: 'number' });
const scratch = Buffer.allocUnsafeSlow(64 << 10);

/** Asserts that stored bytes, which have passed their checksum, also follow the format. */
export function expect(condition: boolean, what: string): asserts condition {
  if (!condition) throw new Error(`expected ${what}`);
}

/** Reads one MessagePack value. Binary values in it are valid until the next call. */
export function unpack(packed: Packed): unknown {
  const bytes = packed.length <= scratch.length ? scratch : Buffer.allocUnsafeSlow(packed.length);
  return unpackr.unpack(bytes, bytes.write(packed, 'latin1'));
}

/** Reads MessagePack values that follow each other. Binary values in them are views of `bytes`. */
export function unpackAll(bytes: Buffer): unknown[] {
  return unpackr.unpackMultiple(bytes) as unknown[];
}

/**
 * Like `unpackAll`, for at most `count` values from offset `start`. `ends` receives the offset
 * after each. msgpackr can unpack nothing else while this runs, so a caller reads a long payload in
 * batches.
 */
export function unpackSome(bytes: Buffer, start: number, count: number, ends: number[]): unknown[] {
  const values: unknown[] = [];
  unpackr.unpackMultiple(start === 0 ? bytes : bytes.subarray(start), (value, _start, end = 0) => {
    ends[values.length] = start + end;
    return values.push(value) < count;
  });
  return values;
}

/** Copies a range of a buffer into a packed string. */
export function packedFrom(bytes: Buffer, start: number, end: number): Packed {
  return (bytes as Latin1Buffer).latin1Slice(start, end);
}

/** The primitive that a range of a buffer holds. */
export function readKey(bytes: Buffer, start: number, end: number): Primitive {
  const type = bytes[start];
  if (type < 0x80) return type;
  if (type >= 0xa0 && type < 0xc0) return bytes.toString('utf8', start + 1, end);
  return readPrimitive(unpackr.unpack(bytes, { start, end }));
}

export function readArray(wire: unknown): unknown[] {
  expect(Array.isArray(wire), 'an array');
  return wire;
}

export function readCount(wire: unknown): number {
  expect(typeof wire === 'number' && Number.isSafeInteger(wire) && wire >= 0, 'a whole number');
  return wire;
}

export function readBytes(wire: unknown): Buffer {
  expect(Buffer.isBuffer(wire), 'binary data');
  return wire;
}

export function readString(wire: unknown): string {
  const value = readPrimitive(wire);
  expect(typeof value === 'string', 'a string');
  return value;
}

export function readPrimitive(wire: unknown): Primitive {
  if (typeof wire === 'string' || typeof wire === 'number' || typeof wire === 'boolean')
    return wire;
  if (wire === null) return null;
  const [tag, content] = readArray(wire);
  if (tag === Tag.undefined) return undefined;
  if (tag === Tag.utf16) return readBytes(content).toString('utf16le');
  expect(tag === Tag.bigint && typeof content === 'string', 'a primitive value');
  return content.startsWith('-') ? -BigInt(`0x${content.slice(1)}`) : BigInt(`0x${content}`);
}

/** The version of a registered type, which is stored as nil if there is none. */
export function readVersion(wire: unknown): number | undefined {
  return wire === null ? undefined : readCount(wire);
}
