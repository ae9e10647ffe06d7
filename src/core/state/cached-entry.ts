import { HOLE, type Packed, type Primitive } from '../codec/format.js';
import { expect, readArray, unpack } from '../codec/reader.js';
import type { Shapes } from '../codec/shapes.js';
import type { Writer } from '../codec/writer.js';
import { messageOf, PerdureError } from '../../errors.js';
import { decodeAt } from './decode-lazily.js';
import { decode } from './decode.js';
import type { Entries } from './entries.js';
import { valueOffset } from './packed.js';
import { Child, Node, nodesOf, type Value } from './node.js';
import { applyOrigins, type Origins } from './origins.js';
import { ENTRY_HEAP_BYTES, heapBytesOf } from './weigh.js';

// A packed entry is `[generation, ordinal, value]`. The first two are its birth: the commit that
// stored it and its number among that commit's entries. No other entry ever has the same birth.

/** Starts a packed entry. Its value follows. */
export function writeBirth(out: Writer, generation: number, ordinal: number): void {
  out.array(3);
  out.number(generation);
  out.number(ordinal);
}

/** What a packed entry holds before its value. */
export function birthOf(packed: Packed): Packed {
  return packed.slice(0, valueOffset(packed));
}

/**
 * A top-level entry while it is in memory. Each of its parts leads to it through `parent`, so a program
 * that holds one keeps them all.
 */
export class CachedEntry extends Child {
  /** Undefined once the value differs from it. */
  packed: Packed | undefined;
  /** About how many bytes it takes when it is packed. */
  size: number;
  /** How often its value has been edited since it was read, undone edits included. */
  editCount = 0;
  /** About what its row's patches cost to apply, counted in small patches. */
  patchCost = 0;
  /** Origins that wait for the value to be decoded. */
  origins: Origins | undefined = undefined;
  /** Whether its nodes may have other origins than its row says. */
  hasNewOrigins = false;

  /** The collection that has or had it, and its row there. */
  owner: Entries | undefined = undefined;
  row = -1;
  /** Its key in a table, once that has been asked for. */
  key: Primitive = undefined;
  /** What its row said of the position guard when it was read: see `guard.ts`. */
  inheritedGuard = 0;

  /** About how much of the heap it takes. */
  heapBytes: number;
  isCached = false;
  /** Whether it has been used since the cache last looked at it. */
  isRecent = false;
  /** Whether the open commit has edited it, which keeps it out of the cache until that ends. */
  isPinned = false;
  /** False as long as only the replay of commits has used it, so that nothing can hold a part of it. */
  mayBeHeld = false;
  /** Whether one of its holders has had state of its own. */
  mayHaveOwnState = false;
  /** Its neighbours in the cache. */
  older: CachedEntry | undefined = undefined;
  newer: CachedEntry | undefined = undefined;

  #birth: Packed | undefined = undefined;
  #value: Value | typeof HOLE = HOLE;

  constructor(packed: Packed) {
    super();
    this.packed = packed;
    this.size = packed.length;
    this.heapBytes = ENTRY_HEAP_BYTES + packed.length;
  }

  get birth(): Packed {
    return (this.#birth ??= birthOf(this.packed ?? ''));
  }

  /** Whether anything in memory may refer to the value or its parts. */
  get isInUse(): boolean {
    return this.isOpen || this.hasNewOrigins || (this.link ?? this.watches) !== undefined;
  }

  get isOpen(): boolean {
    return this.#value !== HOLE;
  }

  /** The value, if it has been decoded. */
  get decoded(): Value {
    return this.#value === HOLE ? undefined : this.#value;
  }

  open(shapes: Shapes): Value {
    if (this.#value !== HOLE) return this.#value;
    const value = decodeLazily(this.packed ?? '', shapes);
    this.charge(heapBytesOf(value));
    if (value instanceof Node) value.parent = this;
    if (this.origins) applyOrigins(nodesOf(value), this.origins, this.owner?.isList);
    this.origins = undefined;
    this.#value = value;
    this.link?.opened(value);
    return value;
  }

  /** Gives its nodes their origins, now or when they are made. */
  receiveOrigins(origins: Origins): void {
    if (this.isOpen) applyOrigins(nodesOf(this.decoded), origins, this.owner?.isList);
    else this.origins = origins;
  }

  /** Counts heap that it has come to take, or has given up. */
  charge(bytes: number): void {
    this.heapBytes += bytes;
    if (this.isCached && this.owner) this.owner.cache.entryBytes += bytes;
  }

  beforeEdit(): void {
    this.#birth = this.birth;
    this.packed = undefined;
    this.editCount++;
  }
}

function decodeLazily(packed: Packed, shapes: Shapes): Value {
  // Whatever is odd about it is for the whole decoding to read, or to refuse.
  if (packed.charCodeAt(0) !== 0x93) return decodeEntry(packed, shapes);
  try {
    return decodeAt(packed, valueOffset(packed), shapes.all, 0);
  } catch (error) {
    throw malformed(error);
  }
}

/** Decodes all of a packed entry's value, and so checks it. */
export function decodeEntry(packed: Packed, shapes: Shapes): Value {
  try {
    const wire = readArray(unpack(packed));
    expect(wire.length === 3, 'a birth and a value');
    return decode(wire[2], shapes, 0);
  } catch (error) {
    throw malformed(error);
  }
}

export function malformed(error: unknown): PerdureError {
  return new PerdureError(
    'PERDURE_CORRUPT',
    `A stored entry passes its checksum but is malformed (${messageOf(error)}). Delete or overwrite it.`,
    error,
  );
}

/** Lets go of an entry that nothing uses, so that it takes no room in the cache. */
export function releaseEntry(entry: Child): void {
  if (entry instanceof CachedEntry && entry.parent && !entry.isInUse)
    entry.owner?.detach(entry.row);
}
