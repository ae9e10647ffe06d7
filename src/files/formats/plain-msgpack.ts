// Rewrites the store's encoding as plain MessagePack, which other programs can read.
import { Tag } from '../../core/codec/format.js';
import { readPrimitive, unpackAll } from '../../core/codec/reader.js';
import { Writer } from '../../core/codec/writer.js';

const [FIXMAP, MAP_16, MAP_32, UINT_64, INT_64] = [0x80, 0xde, 0xdf, 0xcf, 0xd3];
/** `ext 8`, twelve bytes, and the standard type for a point in time. */
const TIMESTAMP = '\xc7\x0c\xff';

/**
 * The same value in plain MessagePack, or undefined if that would be read back as a different value.
 * It starts from the codec's bytes, because the codec already checks values and reads live ones.
 */
export function asPlainMsgpack(packed: Buffer): Buffer | undefined {
  const out = new Writer();
  return write(out, unpackAll(packed)[0]) ? out.view() : undefined;
}

/** Returns false at the first part that plain MessagePack cannot hold exactly. */
function write(out: Writer, wire: unknown): boolean {
  if (Array.isArray(wire)) return writeTagged(out, wire);
  if (Buffer.isBuffer(wire)) out.binary(wire);
  else if (typeof wire === 'number' && isLongInteger(wire)) writeLong(out, BigInt(wire));
  else out.primitive(readPrimitive(wire));
  return true;
}

function writeTagged(out: Writer, wire: unknown[]): boolean {
  const items = wire.slice(1);
  switch (wire[0]) {
    case Tag.array:
      out.array(items.length);
      return items.every((item) => write(out, item));
    case Tag.object:
      return writeMap(out, items);
    case Tag.map:
      // With only strings for keys, it would be read back as an object.
      return items.some((key, i) => i % 2 === 0 && typeof key !== 'string') && writeMap(out, items);
    case Tag.bigint: {
      const value = readPrimitive(wire) as bigint;
      // A bigint in the range of safe integers would be read back as a number.
      const fits =
        !Number.isSafeInteger(Number(value)) && value >= -(2n ** 63n) && value < 2n ** 64n;
      if (fits) writeLong(out, value);
      return fits;
    }
    case Tag.wrapped:
      return items[0] === '$Date' && writeTime(out, Number(items[2]));
    default:
      return false;
  }
}

/**
 * Whether a number is an integer beyond 32 bits. The codec writes it as a float, which Python would
 * not read as an integer.
 */
function isLongInteger(number: number): boolean {
  return Number.isSafeInteger(number) && (number >= 2 ** 32 || number < -(2 ** 31));
}

function writeLong(out: Writer, value: bigint): void {
  out.raw(String.fromCharCode(value < 0n ? INT_64 : UINT_64) + bigEndian(value, 8));
}

function writeMap(out: Writer, keysAndValues: unknown[]): boolean {
  const size = keysAndValues.length / 2;
  if (size < 16) out.raw(String.fromCharCode(FIXMAP + size));
  else if (size < 2 ** 16) out.raw(String.fromCharCode(MAP_16) + bigEndian(size, 2));
  else out.raw(String.fromCharCode(MAP_32) + bigEndian(size, 4));
  return keysAndValues.every((item) => write(out, item));
}

function writeTime(out: Writer, timeMs: number): boolean {
  if (Number.isNaN(timeMs)) return false;
  const restMs = ((timeMs % 1000) + 1000) % 1000;
  out.raw(TIMESTAMP + bigEndian(restMs * 1e6, 4) + bigEndian((timeMs - restMs) / 1000, 8));
  return true;
}

/** A big-endian integer as a string with one character for each byte, as `Writer.raw` takes it. */
function bigEndian(value: number | bigint, size: number): string {
  const bytes = Buffer.alloc(8);
  bytes.writeBigUInt64BE(BigInt.asUintN(64, BigInt(value)));
  return bytes.toString('latin1', 8 - size);
}
