import type { File } from '../disk/file.js';
import {
  type Head,
  HEAD_BYTES,
  isPayloadOf,
  parseHead,
  parsePayload,
  recordBytes,
} from './record.js';

const FIRST_READ_BYTES = 256;
/** Reading this many extra bytes costs less than a second system call. */
const LOOK_BACK_BYTES = 16 << 10;
const LONGEST_READ_BYTES = 1 << 20;
const SCAN_BYTES = 64 << 10;
const ZEROS = Buffer.alloc(SCAN_BYTES);
/** Reused, because every open scans, and allocating a block takes longer than the scan. */
let spareBlock: Buffer | undefined;

export interface FoundRecord extends Head {
  /** Valid until the reader's next call. */
  payload: Buffer;
  /** The checksum of its head, which tells it from any other record. */
  checksum: number;
  /** The offset after it. */
  end: number;
}

/** Whether `found` is a valid record of this kind, and has this sequence number in its snapshot or index. */
export function isRecord(
  found: FoundRecord | string,
  kind: number,
  number: number,
): found is FoundRecord {
  return typeof found !== 'string' && found.kind === kind && found.generation === number;
}

/** What lies between an offset and the end of the file. */
export interface Remainder {
  /** Its length, without trailing zeros. */
  bytes: number;
  /** The highest generation that a record there says was synced. */
  vouched: number;
}

/** Reads the records of one file through a buffer, the window, which grows during a long read. */
export class RecordReader {
  readonly #file: File;
  readonly #salt: number;
  #small = Buffer.allocUnsafeSlow(2 * FIRST_READ_BYTES);
  #window = this.#small;
  #start = 0;
  #filled = 0;

  constructor(file: File, salt: number) {
    this.#file = file;
    this.#salt = salt;
  }

  /** Forgets what was read, since the file may have changed. */
  forget(): void {
    this.#window = this.#small;
    this.#filled = 0;
  }

  /**
   * The four bytes at an offset as a number, or -1 past the end of the file. If the offset `next`
   * comes shortly after, the same system call also reads the start of the record there.
   */
  wordAt(offset: number, next: number): number {
    const isLoaded = offset >= this.#start && offset + 4 <= this.#start + this.#filled;
    if (!isLoaded) {
      const isNear = next - offset <= LOOK_BACK_BYTES;
      const size = isNear ? next - offset + FIRST_READ_BYTES : 4;
      if (size > this.#small.length) this.#small = Buffer.allocUnsafeSlow(2 * size);
      this.forget();
      this.#start = offset;
      this.#filled = this.#file.read(this.#window, offset, 4, size);
      if (this.#filled < 4) return -1;
    }
    return this.#window.readUInt32LE(offset - this.#start);
  }

  /** `blank` is zeros or the end of the file. `bad` is anything else that is not a whole record. */
  at(offset: number): FoundRecord | 'blank' | 'bad' {
    const available = Math.min(this.#load(offset, HEAD_BYTES), HEAD_BYTES);
    const at = offset - this.#start;
    const head = available === HEAD_BYTES ? parseHead(this.#window, at, this.#salt) : undefined;
    if (!head) {
      for (let i = 0; i < available; i++) if (this.#window[at + i] !== 0) return 'bad';
      return 'blank';
    }
    const size = recordBytes(head.length);
    if (size > LONGEST_READ_BYTES && offset + size > this.#file.size()) return 'bad';
    if (this.#load(offset, size) < size) return 'bad';
    const payload = parsePayload(this.#window, offset - this.#start, head.length, this.#salt);
    if (!payload) return 'bad';
    return {
      kind: head.kind,
      generation: head.generation,
      synced: head.synced,
      payload,
      checksum: this.#window.readUInt32LE(offset - this.#start),
      end: offset + size,
    };
  }

  /**
   * As `at`, for a record whose payload has the length of `target`. The payload is read straight
   * into `target`.
   */
  into(offset: number, target: Buffer): FoundRecord | 'bad' {
    const edges = Buffer.alloc(HEAD_BYTES + 1);
    const end = offset + recordBytes(target.length);
    this.#file.read(edges.subarray(0, HEAD_BYTES), offset);
    this.#file.read(edges.subarray(HEAD_BYTES), end - 1);
    const head = parseHead(edges, 0, this.#salt);
    const isWhole =
      head?.length === target.length &&
      this.#file.read(target, offset + HEAD_BYTES) === target.length &&
      isPayloadOf(edges, 0, target, edges[HEAD_BYTES], this.#salt);
    return isWhole ? { ...head, payload: target, checksum: edges.readUInt32LE(0), end } : 'bad';
  }

  /**
   * Scans to the end of the file. It tries every offset for a head, since damage hides where records
   * begin.
   */
  remainderFrom(offset: number): Remainder {
    const remainder = { bytes: 0, vouched: 0 };
    const block = spareBlock ?? Buffer.allocUnsafe(SCAN_BYTES);
    spareBlock = undefined;
    for (let start = offset; ; start += SCAN_BYTES - HEAD_BYTES) {
      const filled = this.#file.read(block, start);
      const used = usedBytes(block, filled);
      if (used > 0) remainder.bytes = start + used - offset;
      for (let at = 0; at < used && at + HEAD_BYTES <= filled; at++) {
        // The top bytes of both generations are zero for the first 10^12 commits.
        if (block[at + 17] !== 0 || block[at + 23] !== 0) continue;
        const head = parseHead(block, at, this.#salt);
        if (head) remainder.vouched = Math.max(remainder.vouched, head.synced);
      }
      if (filled < SCAN_BYTES) break;
    }
    spareBlock = block;
    return remainder;
  }

  /** Brings `size` bytes at `offset` into the window, and returns how many are there. */
  #load(offset: number, size: number): number {
    const available = this.#start + this.#filled - offset;
    if (offset >= this.#start && available >= size) return available;
    const ahead = this.#filled > 0 ? Math.min(this.#window.length * 4, LONGEST_READ_BYTES) : 0;
    const wanted = Math.max(size, ahead);
    if (wanted > this.#window.length) this.#window = Buffer.allocUnsafeSlow(wanted);
    this.#start = offset;
    this.#filled = 0;
    return (this.#filled = this.#file.read(this.#window, offset, size));
  }
}

/** The length of `block[0..length]` without its trailing zeros, found by binary search. */
function usedBytes(block: Buffer, length: number): number {
  const isZero = (start: number, end: number) =>
    block.compare(ZEROS, 0, end - start, start, end) === 0;
  if (isZero(0, length)) return 0;
  let [last, zerosFrom] = [0, length];
  while (last + 1 < zerosFrom) {
    const middle = (last + zerosFrom) >> 1;
    if (isZero(middle, zerosFrom)) zerosFrom = middle;
    else last = middle;
  }
  return zerosFrom;
}
