/**
 * A value for which MessagePack has no exact type is stored as an array that starts with one of
 * these tags. If an array starts with a number of zero or more, that is the id of a shape, and the
 * array holds the fields of an object.
 */
export const Tag = {
  array: -1,
  object: -2,
  undefined: -3,
  bigint: -4,
  utf16: -5,
  map: -6,
  set: -7,
  binary: -8,
  bareObject: -9,
  instance: -10,
  wrapped: -11,
} as const;

export const MAX_DEPTH = 256;
export const MAX_VALUE_BYTES = 256 * 2 ** 20;
export const MAX_TRANSACTION_BYTES = 2 ** 30;
export const MAX_ELEMENTS = 16_000_000;

/** A value that is stored as it is, and the only kind that can be a key or a member of a set. */
export type Primitive = undefined | null | boolean | number | bigint | string;

/**
 * MessagePack bytes in a Latin-1 string, one byte for each character. A string is the cheapest
 * immutable byte sequence in V8: a `Buffer` for each entry would take several times the memory.
 */
export type Packed = string;

/** Stands for a missing element of an array, and for a vacant slot in memory. */
export const HOLE = Symbol('hole');

export function isPrimitive(value: unknown): value is Primitive {
  const type = typeof value;
  return value === null || (type !== 'object' && type !== 'function' && type !== 'symbol');
}

/** UTF-8 cannot hold a lone surrogate, and many decoders drop a leading U+FEFF. */
export function fitsUtf8(text: string): boolean {
  return text.charCodeAt(0) !== 0xfeff && text.isWellFormed();
}
