import { PerdureError } from '../../../errors.js';
import { asBuffer, copyRange } from '../../../storage/bytes/buffers.js';
import { isPrimitive, type Primitive } from '../../codec/format.js';
import { expect, readKey } from '../../codec/reader.js';
import { Writer } from '../../codec/writer.js';
import { type ColumnReader, type ColumnWriter, NO_WORDS, withRoom } from './columns.js';
import { type DeferringReader, NOTHING_DEFERRED } from './deferred.js';

/** The low bits of a bucket hold a row's number plus one. The rest hold the top bits of its key's hash. */
const ROW_MASK = 2 ** 27 - 1;
const MAX_KEY_BYTES = 2 ** 32 - 1;
const MAX_LOAD = 0.75;
const NO_FLAGS = new Uint8Array(0);
const NO_KEY = Symbol('no key');
const NO_BYTES = Buffer.alloc(0);

/** The key that was last looked up, encoded. */
const encoded = new Writer();
let encodedKey: unknown = NO_KEY;

function encode(key: Primitive): Writer {
  if (key === encodedKey) return encoded;
  encoded.reset();
  // As in a Map, the two zeros are one key, and so are all bit patterns of NaN.
  encoded.primitive(key === 0 ? 0 : Number.isNaN(key) ? NaN : key);
  encodedKey = key;
  return encoded;
}

/** The numbers that an index file stores for a `KeyIndex`, apart from its columns. */
export type SavedKeys = [
  seed: number,
  count: number,
  size: number,
  buckets: number,
  used: number,
  vacantBytes: number,
];

/**
 * The keys of a collection, stored as MessagePack outside the heap. Each key has a row, and rows
 * are numbered in insertion order. Removing a key only marks its row as vacant, so that undoing the
 * removal restores the order.
 */
export class KeyIndex {
  /** The number of rows, vacant ones included. */
  count = 0;
  /** The number of rows that are in use. */
  size = 0;
  /** The bytes of the keys of vacant rows. */
  vacantBytes = 0;
  /** All keys, one after another. Bytes that have been written never change. */
  bytes: Buffer = NO_BYTES;
  #ends = NO_WORDS;
  /** 1 for each vacant row. It grows only on removal, and rows past its end are in use. */
  #vacant: Uint8Array = NO_FLAGS;
  /** A hash table with linear probing, from a key to the latest row that had it. */
  #buckets: Uint32Array = new Uint32Array(8);
  #deferredBuckets = NOTHING_DEFERRED;
  #usedBuckets = 0;
  /**
   * The last key that was looked up, with its row (or -1) and hash. One write looks up its key
   * several times.
   */
  #lastKey: unknown = NO_KEY;
  #lastRow = -1;
  #lastHash = 0;
  /** Random, so that someone who cannot read the store cannot choose keys that collide. */
  #seed = (Math.random() * 2 ** 32) | 0;

  static load(saved: SavedKeys, read: ColumnReader, defer: DeferringReader): KeyIndex {
    const [seed, count, size, buckets, used, vacantBytes] = saved;
    const index = new KeyIndex();
    [index.#seed, index.count, index.size, index.#usedBuckets] = [seed, count, size, used];
    index.vacantBytes = vacantBytes;
    index.#ends = read(Uint32Array, count, true);
    index.#vacant = read(Uint8Array, size < count ? count : 0);
    // If a chunk of buckets is damaged, they are all rebuilt from the keys.
    [index.#buckets, index.#deferredBuckets] = defer(buckets, false, () => index.#rehash());
    index.bytes = asBuffer(read(Uint8Array, index.startOf(count), true));
    return index;
  }

  get memoryBytes(): number {
    return (
      this.bytes.length + this.#ends.byteLength + this.#vacant.length + this.#buckets.byteLength
    );
  }

  /** Whether so many rows or key bytes are vacant that `compacted` is worth its cost. */
  get isUntidy(): boolean {
    const { count, size } = this;
    return count > 1.5 * size + 256 || this.vacantBytes > this.startOf(count) / 2 + (64 << 10);
  }

  save(write: ColumnWriter): SavedKeys {
    const { count } = this;
    this.#deferredBuckets.readAll();
    write(this.#ends.subarray(0, count));
    if (this.size < count) write(withRoom(this.#vacant, count).subarray(0, count));
    write(this.#buckets);
    write(this.bytes.subarray(0, this.startOf(count)));
    return [
      this.#seed,
      count,
      this.size,
      this.#buckets.length,
      this.#usedBuckets,
      this.vacantBytes,
    ];
  }

  /** A copy that later changes do not affect. It has no hash table, so it cannot look up a key. */
  freeze(): KeyIndex {
    const copy = new KeyIndex();
    [copy.count, copy.size, copy.bytes, copy.#ends] = [
      this.count,
      this.size,
      this.bytes,
      this.#ends,
    ];
    copy.#vacant = this.#vacant.slice(0, this.count);
    return copy;
  }

  /** A new index of the rows that are in use, in the same order. */
  compacted(): KeyIndex {
    const index = new KeyIndex();
    for (let row = 0; row < this.count; row++) {
      if (this.has(row)) index.#append(this.bytes, this.startOf(row), this.#ends[row]);
    }
    index.#rehash();
    return index;
  }

  has(row: number): boolean {
    return row < this.#vacant.length ? this.#vacant[row] === 0 : row < this.count;
  }

  /** Where a row's key starts in `bytes`. It ends where the next one starts. */
  startOf(row: number): number {
    return row === 0 ? 0 : this.#ends[row - 1];
  }

  lengthOf(row: number): number {
    return this.#ends[row] - this.startOf(row);
  }

  keyAt(row: number): Primitive {
    return readKey(this.bytes, this.startOf(row), this.#ends[row]);
  }

  /** The row of a key, or -1. */
  find(key: unknown): number {
    if (key === this.#lastKey) return this.#lastRow;
    if (!isPrimitive(key)) return -1;
    const { bytes, length } = encode(key);
    this.#lastKey = key;
    this.#lastHash = hashOf(this.#seed, bytes, 0, length);
    return (this.#lastRow = this.#rowOf(this.#lastHash, bytes, 0, length));
  }

  /** The row that has the same key as a row of another index, or -1. */
  findSame(other: KeyIndex, row: number): number {
    return this.findBytes(other.bytes, other.startOf(row), other.#ends[row]);
  }

  findBytes(bytes: Buffer, start: number, end: number): number {
    return this.#rowOf(hashOf(this.#seed, bytes, start, end), bytes, start, end);
  }

  /** Adds a row for a key that is not present, and returns it. */
  add(key: Primitive): number {
    const { bytes, length } = encode(key);
    if (key !== this.#lastKey) this.#lastHash = hashOf(this.#seed, bytes, 0, length);
    const row = this.addBytes(bytes, 0, length, this.#lastHash);
    this.#lastKey = key;
    return (this.#lastRow = row);
  }

  addBytes(
    bytes: Buffer,
    start: number,
    end: number,
    hash = hashOf(this.#seed, bytes, start, end),
  ): number {
    const bucket = this.#bucketOf(hash, bytes, start, end);
    const earlier = (this.#buckets[bucket] & ROW_MASK) - 1;
    expect(earlier < 0 || !this.has(earlier), 'distinct keys');
    const row = this.#append(bytes, start, end);
    this.#link(bucket, hash, row);
    return row;
  }

  remove(row: number): void {
    this.#lastKey = NO_KEY;
    this.#vacant = withRoom(this.#vacant, row + 1);
    this.#vacant[row] = 1;
    this.size--;
    this.vacantBytes += this.lengthOf(row);
  }

  /** Undoes `remove`. */
  restore(row: number): void {
    const [start, end] = [this.startOf(row), this.#ends[row]];
    const hash = hashOf(this.#seed, this.bytes, start, end);
    this.#vacant[row] = 0;
    this.size++;
    this.vacantBytes -= end - start;
    this.#link(this.#bucketOf(hash, this.bytes, start, end), hash, row);
  }

  #rowOf(hash: number, bytes: Buffer, start: number, end: number): number {
    const bucket = this.#bucketOf(hash, bytes, start, end);
    const row = (this.#buckets[bucket] & ROW_MASK) - 1;
    return row >= 0 && this.has(row) ? row : -1;
  }

  #append(source: Buffer, start: number, end: number): number {
    const row = this.count;
    const at = this.startOf(row);
    if (at + end - start > this.bytes.length) this.#growBytes(at + end - start);
    if (row === this.#ends.length) this.#ends = withRoom(this.#ends, row + 1);
    copyRange(source, start, end, this.bytes, at);
    this.#ends[row] = at + end - start;
    this.size++;
    return this.count++;
  }

  #growBytes(length: number): void {
    if (length > MAX_KEY_BYTES) {
      throw new PerdureError(
        'PERDURE_LIMIT',
        'The keys of one collection take at most 4 GiB. Spread them over several, or use a hash of each as its key.',
      );
    }
    const longer = Math.max(length < 256 << 10 ? 2 * length : Math.ceil(1.2 * length), 64);
    const bytes = Buffer.allocUnsafeSlow(Math.min(longer, MAX_KEY_BYTES));
    bytes.set(this.bytes);
    this.bytes = bytes;
  }

  #link(bucket: number, hash: number, row: number): void {
    this.#lastKey = NO_KEY;
    if (this.#buckets[bucket] === 0) this.#usedBuckets++;
    this.#buckets[bucket] = (hash & ~ROW_MASK) | (row + 1);
    if (this.#usedBuckets > MAX_LOAD * this.#buckets.length) this.#rehash();
  }

  /** The bucket that has the key, or the empty one where it belongs. It may replace `#buckets`. */
  #bucketOf(hash: number, bytes: Buffer, start: number, end: number): number {
    if (this.#deferredBuckets.isPending) this.#readBucketsFor(hash);
    const buckets = this.#buckets;
    const mask = buckets.length - 1;
    for (let at = hash & mask, left = mask; ; at = (at + 1) & mask, left--) {
      expect(left >= 0, 'an empty bucket, at which a search ends');
      const bucket = buckets[at];
      if (bucket === 0) return at;
      const isAlike = ((bucket ^ hash) & ~ROW_MASK) === 0;
      if (isAlike && this.#holds((bucket & ROW_MASK) - 1, bytes, start, end)) return at;
    }
  }

  /** Loads from the index file the buckets that a search for this hash can reach. */
  #readBucketsFor(hash: number): void {
    const [buckets, deferred] = [this.#buckets, this.#deferredBuckets];
    const mask = buckets.length - 1;
    for (let at = hash & mask; deferred.isPending; at = (at + 1) & mask) {
      deferred.need(at);
      if (buckets[at] === 0) return;
    }
  }

  #holds(row: number, bytes: Buffer, start: number, end: number): boolean {
    const own = this.bytes;
    let at = this.startOf(row);
    if (this.#ends[row] - at !== end - start) return false;
    for (let from = start; from < end; from++) if (own[at++] !== bytes[from]) return false;
    return true;
  }

  /** Rebuilds the hash table without the vacant rows, and with room for at least a quarter more keys. */
  #rehash(): void {
    const length = 2 ** Math.ceil(Math.log2((1.25 * this.size) / MAX_LOAD + 8));
    const buckets = (this.#buckets = new Uint32Array(length));
    this.#deferredBuckets.cancel();
    for (let row = 0; row < this.count; row++) {
      if (!this.has(row)) continue;
      const hash = hashOf(this.#seed, this.bytes, this.startOf(row), this.#ends[row]);
      let at = hash & (length - 1);
      while (buckets[at] !== 0) at = (at + 1) & (length - 1);
      buckets[at] = (hash & ~ROW_MASK) | (row + 1);
    }
    this.#usedBuckets = this.size;
  }
}

function hashOf(seed: number, bytes: Buffer, start: number, end: number): number {
  let hash = seed;
  let at = start;
  // Three bytes at a time, not four: a difference in the top bit would pass through `mix` in the
  // same way for every seed, which would let an attacker construct collisions.
  for (; at + 3 <= end; at += 3)
    hash = mix(hash ^ (bytes[at] | (bytes[at + 1] << 8) | (bytes[at + 2] << 16)));
  for (; at < end; at++) hash = mix(hash ^ bytes[at]);
  return mix(mix(hash));
}

function mix(bits: number): number {
  const product = Math.imul(bits, 0x9e3779b1);
  return product ^ (product >>> 15);
}
