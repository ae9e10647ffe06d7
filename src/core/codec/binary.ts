import { endianness } from 'node:os';
import { types } from 'node:util';
import { PerdureError } from '../../errors.js';
import { expect } from './reader.js';

/** Every binary class, with the size of its elements. */
const ELEMENT_BYTES = new Map(
  Object.entries({
    Buffer: 1,
    ArrayBuffer: 1,
    DataView: 1,
    Int8Array: 1,
    Uint8Array: 1,
    Uint8ClampedArray: 1,
    Int16Array: 2,
    Uint16Array: 2,
    Float16Array: 2,
    Int32Array: 4,
    Uint32Array: 4,
    Float32Array: 4,
    Float64Array: 8,
    BigInt64Array: 8,
    BigUint64Array: 8,
  }),
);
const IS_BIG_ENDIAN = endianness() === 'BE';

/** Turns the machine's byte order into little-endian, or back. */
function reorder(className: string, bytes: Buffer): Buffer {
  const width = ELEMENT_BYTES.get(className);
  if (!IS_BIG_ENDIAN || width === 1) return bytes;
  const copy = Buffer.from(bytes);
  return width === 2 ? copy.swap16() : width === 4 ? copy.swap32() : copy.swap64();
}

/**
 * The bytes to store for an instance of a built-in binary class, or else undefined. They may share
 * memory with the value.
 */
export function bytesOf(className: string, value: object): Buffer | undefined {
  if (!ELEMENT_BYTES.has(className)) return undefined;
  if (types.isArrayBuffer(value)) return Buffer.from(value);
  if (!ArrayBuffer.isView(value)) return undefined;
  return reorder(className, Buffer.from(value.buffer, value.byteOffset, value.byteLength));
}

export function expectBinary(className: string, bytes: Buffer): void {
  expect(bytes.length % (ELEMENT_BYTES.get(className) ?? NaN) === 0, 'a whole binary value');
}

/** A new binary value that shares no memory with `bytes` or with anything else. */
export function binaryFrom(className: string, bytes: Buffer): object {
  const { buffer } = new Uint8Array(reorder(className, bytes));
  if (className === 'ArrayBuffer') return buffer;
  if (className === 'Buffer') return Buffer.from(buffer);
  // `expectBinary` has confined the name to the table above.
  const View = Reflect.get(globalThis, className) as
    (new (buffer: ArrayBuffer) => object) | undefined;
  if (View) return new View(buffer);
  throw new PerdureError(
    'PERDURE_UNKNOWN_TYPE',
    `This value is a ${className}, which Node ${process.version} lacks. Read it with a newer Node.`,
  );
}
