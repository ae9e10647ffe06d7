import { copyRange } from '../../storage/bytes/buffers.js';
import { fitsUtf8, type Packed, type Primitive, Tag } from './format.js';

const INITIAL_BYTES = 256;
const KEPT_BYTES = 1 << 20;
const SHORT_STRING = 32;
/** Below this, a loop over a string's characters is quicker than `latin1Write`. */
const SHORT_PACKED = 40;

/**
 * The undocumented methods behind a Buffer's `toString` and `write`. Calling them directly skips
 * argument checks that take as long as the work itself.
 */
export interface Latin1Buffer extends Buffer<ArrayBuffer> {
  latin1Slice(start: number, end: number): string;
  latin1Write(text: string, offset: number, length: number): number;
}

const allocate = (size: number) => Buffer.allocUnsafeSlow(size) as Latin1Buffer;

/**
 * Appends MessagePack to a growing buffer. msgpackr reads what this writes, but cannot write it:
 * it loses `-0` and lone surrogates, and checking a value first would mean a second walk and a copy.
 */
export class Writer {
  length = 0;
  #bytes = allocate(INITIAL_BYTES);

  /** Empties the writer, and lets go of the memory that one big value needed. */
  reset(): void {
    this.length = 0;
    if (this.#bytes.length > KEPT_BYTES) this.#bytes = allocate(INITIAL_BYTES);
  }

  /** The whole buffer, of which the first `length` bytes are written. Valid until the next write or reset. */
  get bytes(): Buffer {
    return this.#bytes;
  }

  /** What was written. Valid until the next write or reset. */
  view(): Buffer {
    return this.#bytes.subarray(0, this.length);
  }

  toPacked(): Packed {
    return this.#bytes.latin1Slice(0, this.length);
  }

  array(length: number): void {
    if (length < 16) this.#byte(0x90 | length);
    else if (length < 0x10000) this.#head(0xdc, length, 2);
    else this.#head(0xdd, length, 4);
  }

  /** Starts an array of a tag and `length` more items. */
  tagged(tag: number, length: number): void {
    this.array(length + 1);
    this.number(tag);
  }

  primitive(value: Primitive): void {
    if (typeof value === 'string') this.string(value);
    else if (typeof value === 'number') this.number(value);
    else if (typeof value === 'boolean') this.#byte(value ? 0xc3 : 0xc2);
    else if (value === null) this.#byte(0xc0);
    else if (value === undefined) this.tagged(Tag.undefined, 0);
    else {
      // Hexadecimal, because converting to and from decimal takes more than linear time.
      this.tagged(Tag.bigint, 1);
      this.string(value.toString(16));
    }
  }

  number(value: number): void {
    if (value >>> 0 === value && !Object.is(value, -0)) {
      if (value < 0x80) this.#byte(value);
      else this.#sized(0xcc, value);
    } else if ((value | 0) === value && value < 0) {
      if (value >= -32) this.#byte(value & 0xff);
      else this.#head(0xd2, value >>> 0, 4);
    } else {
      this.#reserve(9);
      this.#bytes[this.length] = 0xcb;
      this.length = this.#bytes.writeDoubleBE(value, this.length + 1);
    }
  }

  string(value: string): void {
    if (value.length < SHORT_STRING && this.#shortText(value)) return;
    const size = Buffer.byteLength(value);
    const isAscii = size === value.length;
    if (!isAscii && !fitsUtf8(value)) {
      this.tagged(Tag.utf16, 1);
      this.#sized(0xc4, value.length * 2);
      this.#text(value, value.length * 2, 'utf16le');
    } else {
      if (size < 32) this.#byte(0xa0 | size);
      else this.#sized(0xd9, size);
      if (isAscii) this.raw(value);
      else this.#text(value, size, 'utf8');
    }
  }

  binary(bytes: Uint8Array): void {
    this.binaryHead(bytes.length);
    this.#reserve(bytes.length);
    this.#bytes.set(bytes, this.length);
    this.length += bytes.length;
  }

  /** Starts a binary value, whose bytes the caller then writes with `raw`. */
  binaryHead(size: number): void {
    this.#sized(0xc4, size);
  }

  raw(packed: Packed): void {
    this.#reserve(packed.length);
    const bytes = this.#bytes;
    const at = this.length;
    if (packed.length >= SHORT_PACKED) bytes.latin1Write(packed, at, packed.length);
    else for (let i = 0; i < packed.length; i++) bytes[at + i] = packed.charCodeAt(i);
    this.length += packed.length;
  }

  /** Like `raw`, for a range of a buffer. */
  copy(source: Buffer, start: number, end: number): void {
    this.#reserve(end - start);
    copyRange(source, start, end, this.#bytes, this.length);
    this.length += end - start;
  }

  /**
   * A fast path for a string of under 32 bytes with no code unit from U+D800 up. For any other it
   * returns false, and `length` is unchanged.
   */
  #shortText(value: string): boolean {
    this.#reserve(3 * SHORT_STRING);
    const bytes = this.#bytes;
    let at = this.length + 1;
    for (let i = 0; i < value.length; i++) {
      const code = value.charCodeAt(i);
      if (code < 0x80) bytes[at++] = code;
      else if (code >= 0xd800) return false;
      else {
        if (code < 0x800) bytes[at++] = 0xc0 | (code >> 6);
        else {
          bytes[at++] = 0xe0 | (code >> 12);
          bytes[at++] = 0x80 | ((code >> 6) & 0x3f);
        }
        bytes[at++] = 0x80 | (code & 0x3f);
      }
    }
    const size = at - this.length - 1;
    if (size >= SHORT_STRING) return false;
    bytes[this.length] = 0xa0 | size;
    this.length = at;
    return true;
  }

  #text(value: string, size: number, encoding: BufferEncoding): void {
    this.#reserve(size);
    this.length += this.#bytes.write(value, this.length, size, encoding);
  }

  /**
   * Writes the shortest header for `value`, for MessagePack types whose 8, 16 and 32-bit forms have
   * consecutive type bytes.
   */
  #sized(type8: number, value: number): void {
    if (value < 0x100) this.#head(type8, value, 1);
    else if (value < 0x10000) this.#head(type8 + 1, value, 2);
    else this.#head(type8 + 2, value, 4);
  }

  #head(type: number, value: number, width: number): void {
    this.#reserve(5);
    this.#bytes[this.length++] = type;
    for (let shift = 8 * (width - 1); shift >= 0; shift -= 8) {
      this.#bytes[this.length++] = value >>> shift;
    }
  }

  #byte(value: number): void {
    this.#reserve(1);
    this.#bytes[this.length++] = value;
  }

  #reserve(size: number): void {
    if (this.length + size > this.#bytes.length) this.#grow(size);
  }

  #grow(size: number): void {
    const grown = allocate(Math.max(this.length + size + 64, this.length * 2));
    this.#bytes.copy(grown, 0, 0, this.length);
    this.#bytes = grown;
  }
}
