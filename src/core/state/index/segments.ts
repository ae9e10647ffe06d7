import { ignoreErrors } from '../../../errors.js';
import { asBuffer } from '../../../storage/bytes/buffers.js';
import { checksum } from '../../../storage/bytes/checksum.js';
import type { StoredFile } from '../../../storage/bytes/stored-file.js';
import { expect } from '../../codec/reader.js';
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
import { type ByteRange, forgetLastRead, Segment } from './segment.js';

/** A buffer grows to this size before the next is started. A bigger value gets a buffer to itself. */
const BUFFER_BYTES = 4 << 20;

/** One system call takes about as long as reading this many extra bytes. */
const BYTES_PER_READ = 2 << 10;
/** After this many single reads of a file, `#readWholeIfDue` considers loading all of it. */
const READS_PER_CHECK = 1024;

/** A buffer of encoded values, such as a commit's payload, and its segment and offset on disk. */
export interface Payload {
  bytes: Buffer;
  /** Undefined if the payload is in no file. Any bytes that rows point to must then be copied. */
  segment: Segment | undefined;
  offset: number;
}

/** What an index file stores for each segment. The length of a file is given as -1. */
export type SavedSegment = [id: number, generation: number, length: number];

/** The segments that the extents of one state point into. */
export class Segments {
  /** The total size of the segments that are memory buffers. */
  bufferBytes = 0;
  /** The first generation of the current journal. New buffers get it as their `generation`. */
  generation = 1;
  readonly #cache: Cache;
  #byId: (Segment | undefined)[] = [undefined];
  #lastFile: Segment | undefined = undefined;
  /** By generation, the buffers that are being filled. */
  readonly #openBuffers = new Map<number, Segment>();
  /**
   * True for a copy made by `freeze`. It shares its segments with the `Segments` it was copied
   * from, and only that one counts their bytes in the cache.
   */
  #isFrozen = false;

  constructor(cache: Cache) {
    this.#cache = cache;
  }

  /** Loads the segments that an index file lists. */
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

  /** The files among the segments, in the order that `load` expects. */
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

  /** Copies a payload that has just been checked or written into the cache, if there is room. */
  remember({ bytes, segment, offset }: Payload, length: number): void {
    if (!segment || segment.isFull) return;
    const { heldStart, heldEnd, held } = segment;
    const needed = heldEnd === 0 ? length : offset + length - heldStart;
    const most = needed <= held.length ? needed : held.length + this.#cache.roomForNewBytes(needed);
    if ((segment.isFull = needed > most)) return;
    segment.hold(offset, bytes, 0, length, most);
    this.#cache.fileBytes += segment.held.length - held.length;
  }

  /**
   * Points the extent at `words[at]` to a range of a payload. If the payload is in no file, the
   * range is copied to a buffer.
   */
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

  /**
   * Starts to free the segments that no row needs. From here on, `keep` copies into
   * new buffers, so that `keepOnly` can drop the old ones.
   */
  beginFreeing(): void {
    this.#openBuffers.clear();
  }

  /**
   * While freeing: moves an extent's bytes to a new buffer unless they are in a file, and returns
   * their segment.
   */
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

  /**
   * Loads a whole file if it fits into the cache, and single reads have already taken as long as
   * loading it would.
   */
  #readWholeIfDue(segment: Segment): void {
    const { file } = segment;
    segment.singleReads = 0;
    segment.readCostBytes += READS_PER_CHECK * BYTES_PER_READ;
    if (!file || segment.wholeBytes > 0) return;
    // If this fails, the single read that follows will meet the same failure and report it.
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
