import { asBuffer } from '../../../storage/bytes/buffers.js';
import { checksum } from '../../../storage/bytes/checksum.js';
import type { StoredFile } from '../../../storage/bytes/stored-file.js';
import { expect } from '../../codec/reader.js';
import { ignoreErrors } from '../../../errors.js';
import type { Cache } from '../cache.js';
import type { ColumnReader, ColumnWriter } from './columns.js';
import {
  checksumOf,
  describeBytes,
  lengthOf,
  MAX_SEGMENTS,
  moveExtent,
  offsetOf,
  segmentOf,
} from './extent.js';
import { forgetLastRead, Segment, type ByteRange } from './segment.js';

/** A buffer grows to this size, or to that of one bigger value, and then the next is begun. */
const BUFFER_BYTES = 4 << 20;

/** One system call takes about as long as reading so many bytes more. */
const BYTES_PER_READ = 2 << 10;
const READS_PER_CHECK = 1024;

/** A buffer of encoded values, such as a commit's payload, and where it lies or will lie. */
export interface Payload {
  bytes: Buffer;
  /** Undefined if it is in no file, so that what is kept of it must be copied. */
  segment: Segment | undefined;
  offset: number;
}

/** What `save` tells of each segment. One that is a file has a length of -1. */
export type SavedSegment = [id: number, generation: number, length: number];

/** The segments that the extents of one state point into. */
export class Segments {
  /** The bytes in those that are no file. */
  bufferBytes = 0;
  /** The first generation of the journal in use, which new buffers get as theirs. */
  generation = 1;
  readonly #cache: Cache;
  #byId: (Segment | undefined)[] = [undefined];
  #lastFile: Segment | undefined = undefined;
  /** By generation, the buffers that are being filled. */
  readonly #openBuffers = new Map<number, Segment>();
  /** A frozen copy shares its segments, and does not answer for the cache's copies of them. */
  #isFrozen = false;

  constructor(cache: Cache) {
    this.#cache = cache;
  }

  /** Takes the segments of an index file. */
  load(saved: SavedSegment[], files: StoredFile[], read: ColumnReader): void {
    const left = [...files];
    for (const [id, generation, length] of saved) {
      expect(id > 0 && id < MAX_SEGMENTS && (length >= 0 || left.length > 0), 'a segment');
      const segment = new Segment(id, generation, length < 0 ? left.shift() : undefined);
      this.#byId[id] = segment;
      segment.file?.retain();
      if (segment.file) continue;
      segment.held = asBuffer(read(Uint8Array, length));
      this.bufferBytes += segment.heldEnd = length;
    }
  }

  save(write: ColumnWriter): SavedSegment[] {
    return this.#all().map(({ id, generation, file, held, heldEnd }) => {
      if (!file) write(held.subarray(0, heldEnd));
      return [id, generation, file ? -1 : heldEnd];
    });
  }

  /** In the order in which `load` takes them. */
  files(): StoredFile[] {
    return this.#all().flatMap(({ file }) => file ?? []);
  }

  /** A copy for reading, which keeps the files open until it is closed. */
  freeze(): Segments {
    const copy = new Segments(this.#cache);
    copy.#byId = [...this.#byId];
    copy.#isFrozen = true;
    for (const file of this.files()) file.retain();
    return copy;
  }

  close(): void {
    this.keepOnly(() => false);
  }

  /** The segment of a file, which is kept open from now on. */
  ofFile(file: StoredFile): Segment {
    if (this.#lastFile?.file === file) return this.#lastFile;
    const known = this.#all().find((segment) => segment.file === file);
    if (!known) file.retain();
    return (this.#lastFile = known ?? this.#add(file.generation, file));
  }

  /** Copies a payload that has been checked or written into the cache, while that has room for it. */
  remember({ bytes, segment, offset }: Payload, length: number): void {
    if (!segment || segment.isFull) return;
    const { heldStart, heldEnd, held } = segment;
    const needed = heldEnd === 0 ? length : offset + length - heldStart;
    const most = needed <= held.length ? needed : held.length + this.#cache.roomForNewBytes(needed);
    if ((segment.isFull = needed > most)) return;
    segment.hold(offset, bytes, 0, length, most);
    this.#cache.fileBytes += segment.held.length - held.length;
  }

  /** Fills in an extent for a part of a payload. */
  place(
    words: Uint32Array,
    at: number,
    payload: Payload,
    start: number,
    end: number,
    sum = checksum(payload.bytes, start, end, 0),
  ): void {
    const { bytes, segment } = payload;
    if (segment) moveExtent(words, at, segment.id, payload.offset + start);
    else this.#copy(words, at, this.generation, bytes, start, end);
    describeBytes(words, at, end - start, sum);
  }

  /** The bytes of an extent, valid until the next read. Throws `BadRead`. */
  read(words: Uint32Array, at: number): ByteRange {
    const segment = this.at(words, at);
    if (segment.singleReads === READS_PER_CHECK && !this.#isFrozen) this.#readWholeIfDue(segment);
    return segment.read(offsetOf(words, at), lengthOf(words, at), checksumOf(words, at));
  }

  /** The segment of an extent. */
  at(words: Uint32Array, at: number): Segment {
    const segment = this.#byId[segmentOf(words, at)];
    expect(segment !== undefined, 'an extent in a known segment');
    return segment;
  }

  /** From now on `keep` copies to new buffers, so that `keepOnly` can drop the present ones. */
  beginSweep(): void {
    this.#openBuffers.clear();
  }

  /** Gives the segment that holds an extent after a sweep. */
  keep(words: Uint32Array, at: number): Segment {
    const segment = this.at(words, at);
    if (segment.file) return segment;
    const { bytes, start, end } = this.read(words, at);
    return this.#copy(words, at, segment.generation, bytes, start, end);
  }

  keepOnly(isKept: (segment: Segment) => boolean): void {
    for (const segment of this.#all()) {
      if (isKept(segment)) continue;
      this.#byId[segment.id] = undefined;
      segment.file?.release();
      if (!segment.file) this.bufferBytes -= segment.heldEnd;
      else if (!this.#isFrozen) this.#cache.fileBytes -= segment.held.length + segment.wholeBytes;
    }
    this.#lastFile = undefined;
    forgetLastRead();
  }

  /** A file that fits is read whole, once single reads have taken as long as that would. */
  #readWholeIfDue(segment: Segment): void {
    const { file } = segment;
    segment.singleReads = 0;
    segment.readCostBytes += READS_PER_CHECK * BYTES_PER_READ;
    if (!file || segment.wholeBytes > 0) return;
    // The read that follows meets any failure again, and reports it.
    ignoreErrors(() => {
      const size = file.size();
      if (size > segment.readCostBytes || size > this.#cache.roomForFiles(size)) return;
      segment.readWhole(file, size);
      this.#cache.fileBytes += size;
    });
  }

  #copy(
    words: Uint32Array,
    at: number,
    generation: number,
    bytes: Buffer,
    start: number,
    end: number,
  ): Segment {
    let buffer = this.#openBuffers.get(generation);
    if (!buffer || buffer.heldEnd + end - start > BUFFER_BYTES)
      this.#openBuffers.set(generation, (buffer = this.#add(generation)));
    moveExtent(words, at, buffer.id, buffer.heldEnd);
    buffer.hold(buffer.heldEnd, bytes, start, end, BUFFER_BYTES);
    this.bufferBytes += end - start;
    return buffer;
  }

  #add(generation: number, file?: StoredFile): Segment {
    let id = 1;
    while (this.#byId[id]) id++;
    expect(id < MAX_SEGMENTS, 'fewer than 65,536 files and buffers');
    return (this.#byId[id] = new Segment(id, generation, file));
  }

  #all(): Segment[] {
    return this.#byId.filter((segment) => segment !== undefined);
  }
}
