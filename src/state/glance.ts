import { HOLE, type Packed, type Primitive } from '../codec/format.js';
import type { Shape, Shapes } from '../codec/shapes.js';

// Most reads want a field or two of a flat record. Taking those straight from the packed entry
// spares the nodes, and their garbage collection. Whatever is not that simple is left to `decode`.

const float = new DataView(new ArrayBuffer(8));
/** By type byte, the size of a primitive that has a fixed one. Zero for anything else. */
const SIZES = new Uint8Array(256).fill(1, 0, 0x80).fill(1, 0xe0);
for (let length = 0; length < 32; length++) SIZES[0xa0 + length] = 1 + length;
Object.assign(SIZES, { 0xc0: 1, 0xc2: 1, 0xc3: 1, 0xcb: 9, 0xcc: 2, 0xcd: 3, 0xce: 5, 0xd2: 5 });
const STRING_8 = 0xd9;

/** The offset after the short primitive at `at`. If there is none, it is past the end. */
function skip(packed: Packed, at: number): number {
  const type = packed.charCodeAt(at);
  return (
    at + (type === STRING_8 ? 2 + packed.charCodeAt(at + 1) : SIZES[type] || packed.length + 1)
  );
}

/** The offset of a packed entry's value, after its birth. */
export function valueOffset(packed: Packed): number {
  return skip(packed, skip(packed, 1));
}

/** As `valueOffset`, for an entry in a range of a buffer. */
export function birthEnd(bytes: Buffer, start: number, end: number): number {
  const ordinalAt = start + 1 + (SIZES[bytes[start + 1]] || end);
  return ordinalAt < end ? Math.min(ordinalAt + (SIZES[bytes[ordinalAt]] || end), end) : end;
}

/** The shape of an entry that is an object with one. */
export function shapeIn(packed: Packed, shapes: Shapes): Shape | undefined {
  const at = valueOffset(packed);
  const tagAt = tagOffset(packed, at);
  const id = primitiveAt(packed, tagAt);
  if (typeof id !== 'number' || id < 0) return undefined;
  const shape = shapes.all[id] as Shape | undefined;
  const length = tagAt === at + 1 ? packed.charCodeAt(at) & 0x0f : unsigned(packed, at + 1, tagAt);
  return shape?.keys.length === length - 1 ? shape : undefined;
}

/** A field of such an entry, if it and those before it are short primitives. `HOLE` if not. */
export function fieldIn(packed: Packed, slot: number): Primitive | typeof HOLE {
  let at = tagOffset(packed, valueOffset(packed));
  for (let i = 0; i <= slot && at < packed.length; i++) at = skip(packed, at);
  return primitiveAt(packed, at);
}

function tagOffset(packed: Packed, at: number): number {
  const type = packed.charCodeAt(at);
  return type >> 4 === 0x9 ? at + 1 : type === 0xdc ? at + 3 : packed.length;
}

function primitiveAt(packed: Packed, at: number): Primitive | typeof HOLE {
  const end = at < packed.length ? skip(packed, at) : Infinity;
  if (!(end <= packed.length)) return HOLE;
  const type = packed.charCodeAt(at);
  if (type < 0x80) return type;
  if (type >= 0xe0) return type - 0x100;
  if (type < 0xc0 || type === STRING_8) return text(packed, at + (type < 0xc0 ? 1 : 2), end);
  if (type <= 0xc3) return type === 0xc0 ? null : type === 0xc3;
  if (type !== 0xcb)
    return type === 0xd2 ? unsigned(packed, at + 1, end) | 0 : unsigned(packed, at + 1, end);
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
  for (let at = start; at < end; at++) bits |= scratch[at - start] = packed.charCodeAt(at);
  // A longer slice would share the memory of its whole chunk, and keep that alive.
  if (bits < 0x80 && end - start < 13) return packed.slice(start, end);
  return scratch.toString('utf8', 0, end - start);
}
