import { HOLE, type Packed, type Primitive } from '../codec/format.js';
import { expect, packedFrom } from '../codec/reader.js';

// Navigates packed MessagePack without decoding it, and reads the commonest primitives directly.

const float = new DataView(new ArrayBuffer(8));
/** Indexed by MessagePack type byte: the total size of a fixed-size value, or 0 for other types. */
const SIZES = new Uint8Array(256).fill(1, 0, 0x80).fill(1, 0xe0);
for (let length = 0; length < 32; length++) SIZES[0xa0 + length] = 1 + length;
Object.assign(SIZES, { 0xc0: 1, 0xc2: 1, 0xc3: 1, 0xca: 5, 0xcb: 9 });
for (let i = 0; i < 4; i++) SIZES[0xcc + i] = SIZES[0xd0 + i] = 1 + 2 ** i;
/** Indexed by type byte: the width of the length field of a string, binary value or array. */
const WIDTHS = new Uint8Array(256);
Object.assign(WIDTHS, { 0xc4: 1, 0xc5: 2, 0xc6: 4, 0xd9: 1, 0xda: 2, 0xdb: 4, 0xdc: 2, 0xdd: 4 });
const STRING_8 = 0xd9;
const ARRAY_16 = 0xdc;

/** Skips `count` values that start at offset `at`, and returns the offset after them. */
export function skip(packed: Packed, at: number, count: number): number {
  for (let left = count; left > 0; left--) {
    expect(at < packed.length, 'as many values as an array announces');
    const type = packed.charCodeAt(at);
    if (SIZES[type] > 0) at += SIZES[type];
    else if (type >> 4 === 0x9) {
      left += type & 0x0f;
      at++;
    } else {
      const width = WIDTHS[type];
      expect(width > 0, 'a type that the format uses');
      const length = unsigned(packed, at + 1, (at += 1 + width));
      if (type >= ARRAY_16) left += length;
      else at += length;
    }
  }
  expect(at <= packed.length, 'as many bytes as a value announces');
  return at;
}

/** The length of the array at an offset, or -1 if something else is there. */
export function arrayLength(packed: Packed, at: number): number {
  const type = packed.charCodeAt(at);
  if (type >> 4 === 0x9) return type & 0x0f;
  return type >> 1 === ARRAY_16 >> 1 ? unsigned(packed, at + 1, at + 1 + WIDTHS[type]) : -1;
}

/** The offset of the first element of the array at an offset. */
export function firstElement(packed: Packed, at: number): number {
  return at + 1 + WIDTHS[packed.charCodeAt(at)];
}

/** The offset of a packed entry's value, after its birth. */
export function valueOffset(packed: Packed): number {
  const ordinalAt = 1 + (SIZES[packed.charCodeAt(1)] || packed.length);
  return ordinalAt + (SIZES[packed.charCodeAt(ordinalAt)] || packed.length);
}

/** Like `valueOffset`, for an entry in a range of a buffer. */
export function birthEnd(bytes: Buffer, start: number, end: number): number {
  const ordinalAt = start + 1 + (SIZES[bytes[start + 1]] || end);
  return ordinalAt < end ? Math.min(ordinalAt + (SIZES[bytes[ordinalAt]] || end), end) : end;
}

/**
 * The value at an offset, if it is null, a boolean, or a number or short string in the form that
 * perdure writes. Otherwise `HOLE`, and the caller must use the full decoder.
 */
export function primitiveAt(packed: Packed, at: number): Primitive | typeof HOLE {
  const type = packed.charCodeAt(at);
  const end = at + (type === STRING_8 ? 2 + packed.charCodeAt(at + 1) : SIZES[type]);
  if (!(end > at && end <= packed.length)) return HOLE;
  if (type < 0x80) return type;
  if (type >= 0xe0) return type - 0x100;
  if (type < 0xc0 || type === STRING_8) return text(packed, at + (type < 0xc0 ? 1 : 2), end);
  if (type <= 0xc3) return type === 0xc0 ? null : type === 0xc3;
  if (type >= 0xcc && type <= 0xce) return unsigned(packed, at + 1, end);
  if (type !== 0xcb) return type === 0xd2 ? unsigned(packed, at + 1, end) | 0 : HOLE;
  for (let i = 0; i < 8; i++) float.setUint8(i, packed.charCodeAt(at + 1 + i));
  return float.getFloat64(0);
}

function unsigned(packed: Packed, start: number, end: number): number {
  let value = 0;
  for (let at = start; at < end; at++) value = value * 256 + packed.charCodeAt(at);
  return value;
}

const scratch = Buffer.allocUnsafeSlow(256);

function text(packed: Packed, start: number, end: number): string {
  let bits = 0;
  // V8 makes a slice of 13 or more characters a view, which would keep the whole entry alive.
  if (end - start < 13) {
    for (let at = start; at < end; at++) bits |= packed.charCodeAt(at);
    if (bits < 0x80) return packed.slice(start, end);
  }
  for (let at = start; at < end; at++) bits |= scratch[at - start] = packed.charCodeAt(at);
  return bits < 0x80
    ? packedFrom(scratch, 0, end - start)
    : scratch.toString('utf8', 0, end - start);
}
