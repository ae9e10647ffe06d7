import { copyRange } from '../../../storage/bytes/buffers.js';
import { checksum } from '../../../storage/bytes/checksum.js';
import type { StoredFile } from '../../../storage/bytes/stored-file.js';
import type { Writer } from '../../codec/writer.js';

const NO_BYTES = Buffer.alloc(0);
/** The size of the read-ahead buffer, which is called the window. */
const WINDOW_BYTES = 64 << 10;
/** A read that starts within this distance after the previous one counts as sequential. */
const NEAR_BYTES = 4 << 10;
/** After this many sequential reads in a row, the segment starts to read ahead. */
const READS_BEFORE_WINDOW = 2;
const scratch = Buffer.allocUnsafeSlow(WINDOW_BYTES);

/** A range of a buffer. */
export interface ByteRange {
  bytes: Buffer;
  start: number;
  end: number;
}

const lastRead: ByteRange = { bytes: NO_BYTES, start: 0, end: 0 };

/** Thrown when bytes of a file cannot be read, or do not match their checksum. */
export class BadRead extends Error {
  readonly file: StoredFile;
  readonly offset: number;

  constructor(file: StoredFile, offset: number, cause: unknown) {
    super('a value could not be read', { cause });
    this.file = file;
    this.offset = offset;
  }

  toError(): Error {
    return this.file.explain(this.offset, this.cause);
  }
}

/**
 * Something that extents point into: a snapshot or journal file, or a memory buffer for bytes that
 * are in no file.
 */
export class Segment {
  readonly id: number;
  /** Snapshots of this generation and later include its changes. Earlier snapshots do not. */
  readonly generation: number;
  readonly file: StoredFile | undefined;
  /**
   * The bytes from offset `heldStart` to `heldEnd`. For a file, this is a copy that grows while the
   * cache has room.
   */
  held: Buffer = NO_BYTES;
  heldStart = 0;
  heldEnd = 0;
  /**
   * Whether the cache ran out of room for the copy. The copy must have no gaps, so it then stops
   * growing for good.
   */
  isFull = false;
  /** The payload of the open commit, which will be written to the file at `pendingStart`. */
  pending: Writer | undefined = undefined;
  pendingStart = Infinity;
  /** How many reads have needed their own system call since `Segments` last checked. */
  singleReads = 0;
  /**
   * The time spent on all earlier single reads, given as the bytes that one big read would get in
   * that time.
   */
  readCostBytes = 0;
  /** The size of `#window` if it holds the whole file, and otherwise 0. */
  wholeBytes = 0;
  #window: Buffer = NO_BYTES;
  #windowStart = 0;
  #windowEnd = 0;
  #lastEnd = 0;
  #nearReads = 0;

  constructor(id: number, generation: number, file?: StoredFile) {
    this.id = id;
    this.generation = generation;
    this.file = file;
  }

  /** Copies a range of `bytes` into `held`, at the segment's `offset`, which must not be before `heldEnd`. */
  hold(offset: number, bytes: Buffer, start: number, end: number, maxBytes: number): void {
    if (this.heldEnd === 0) this.heldStart = this.heldEnd = offset;
    const at = offset - this.heldStart;
    const length = at + end - start;
    if (length > this.held.length) {
      const longer = Buffer.allocUnsafeSlow(Math.max(Math.min(2 * length, maxBytes), length));
      this.held.copy(longer, 0, 0, this.heldEnd - this.heldStart);
      this.held = longer;
    }
    copyRange(bytes, start, end, this.held, at);
    this.heldEnd = this.heldStart + length;
  }

  /** The bytes of an extent, valid until the next read of any segment. Throws `BadRead`. */
  read(offset: number, length: number, sum: number): ByteRange {
    const { file, pending } = this;
    const end = offset + length;
    // Bytes in `held` were checked when they were put there.
    if (!file || (offset >= this.heldStart && end <= this.heldEnd))
      return sharedRange(this.held, offset - this.heldStart, length);
    if (pending && offset >= this.pendingStart)
      return sharedRange(pending.bytes, offset - this.pendingStart, length);
    try {
      if (this.#readAhead(file, offset, end)) {
        // The window may have been filled before these bytes were written, so a mismatch is not yet damage.
        const { bytes, start } = sharedRange(this.#window, offset - this.#windowStart, length);
        if (checksum(bytes, start, start + length, 0) === sum) return lastRead;
        if (this.wholeBytes === 0) this.#windowEnd = 0;
      }
      this.singleReads++;
      const bytes = length <= scratch.length ? scratch : Buffer.allocUnsafeSlow(length);
      const isWhole = file.read(bytes, offset, length, length) === length;
      if (isWhole && checksum(bytes, 0, length, 0) === sum) return sharedRange(bytes, 0, length);
    } catch (error) {
      throw new BadRead(file, offset, error);
    }
    throw new BadRead(file, offset, undefined);
  }

  /** Copies all of the file into memory. Each value is still checked when it is read. */
  readWhole(file: StoredFile, size: number): void {
    const bytes = Buffer.allocUnsafeSlow(size);
    this.#windowEnd = file.read(bytes, 0, size, size);
    this.#windowStart = 0;
    this.#window = bytes;
    this.wholeBytes = size;
  }

  /** Returns whether the window contains a range. If reads are sequential, it refills the window first. */
  #readAhead(file: StoredFile, offset: number, end: number): boolean {
    const isNear = offset >= this.#lastEnd && offset - this.#lastEnd <= NEAR_BYTES;
    this.#nearReads = isNear ? this.#nearReads + 1 : 0;
    this.#lastEnd = end;
    if (offset >= this.#windowStart && end <= this.#windowEnd) return true;
    if (
      this.wholeBytes > 0 ||
      this.#nearReads <= READS_BEFORE_WINDOW ||
      end - offset > WINDOW_BYTES / 4
    )
      return false;
    if (this.#window.length === 0) this.#window = Buffer.allocUnsafeSlow(WINDOW_BYTES);
    this.#windowStart = this.#windowEnd = offset;
    this.#windowEnd += file.read(this.#window, offset, end - offset, WINDOW_BYTES);
    return end <= this.#windowEnd;
  }
}

/** Fills in and returns the one shared range object, so that a read allocates nothing. */
function sharedRange(bytes: Buffer, start: number, length: number): ByteRange {
  lastRead.bytes = bytes;
  lastRead.start = start;
  lastRead.end = start + length;
  return lastRead;
}

/** Drops the reference to the buffer of the last read, which may be big. */
export function forgetLastRead(): void {
  lastRead.bytes = NO_BYTES;
}
