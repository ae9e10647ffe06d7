import { Unpackr } from 'msgpackr/unpack-no-eval';
import { type Packed, type Primitive, Tag } from './format.js';

// The format uses no maps and no extensions, so nothing that the host application registers with a
// shared copy of msgpackr can change what is read. Binary values are views of the input.
const unpackr = new Unpackr({ useRecords: false, mapsAsObjects: false, int64AsType: 'number' });
const scratch = Buffer.allocUnsafeSlow(64 << 10);

/** Throws unless bytes that passed their checksum also follow the format. */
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
