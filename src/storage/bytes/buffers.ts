/** Below this size, a JavaScript loop is faster than a native call. */
const SHORT_BYTES = 64;

/** The same memory, as a Buffer. */
export function asBuffer(bytes: ArrayBufferView): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

/** Copies a range of `from` to an offset of `to`, which must have room for it. */
export function copyRange(from: Buffer, start: number, end: number, to: Buffer, at: number): void {
  if (end - start >= SHORT_BYTES) from.copy(to, at, start, end);
  else for (let i = start; i < end; i++) to[at++] = from[i];
}
