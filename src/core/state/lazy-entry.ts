import { HOLE, type Packed } from '../codec/format.js';
import type { Origins } from '../codec/origin.js';
import { expect, readArray, unpack } from '../codec/reader.js';
import type { Shapes } from '../codec/shapes.js';
import type { Writer } from '../codec/writer.js';
import { decode, malformed } from './decode.js';
import { decodeAt } from './decode-lazily.js';
import { CachedEntry, type Child, Node, nodesOf, type Value } from './node.js';
import { applyOrigins } from './origins.js';
import { valueOffset } from './packed.js';
import { ENTRY_HEAP_BYTES, heapBytesOf } from './size-estimates.js';

// A packed entry is `[generation, ordinal, value]`. The first two numbers are its birth, a creation
// stamp: the commit that stored the entry, and the entry's number within that commit. No two
// entries ever have the same birth.

/** Starts a packed entry. The caller writes the value next. */
export function writeBirth(out: Writer, generation: number, ordinal: number): void {
  out.array(3);
  out.number(generation);
  out.number(ordinal);
}

/** The bytes of a packed entry that come before its value. */
export function birthOf(packed: Packed): Packed {
  return packed.slice(0, valueOffset(packed));
}

/** The one concrete {@link CachedEntry}. It keeps the packed bytes, and decodes them on first use. */
export class LazyEntry extends CachedEntry {
  #birth: Packed | undefined = undefined;
  #value: Value | typeof HOLE = HOLE;

  constructor(packed: Packed) {
    super(packed, ENTRY_HEAP_BYTES + packed.length);
  }

  get birth(): Packed {
    return (this.#birth ??= birthOf(this.packed ?? ''));
  }

  get isOpen(): boolean {
    return this.#value !== HOLE;
  }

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

  receiveOrigins(origins: Origins): void {
    if (this.isOpen) applyOrigins(nodesOf(this.decoded), origins, this.owner?.isList);
    else this.origins = origins;
  }

  beforeEdit(): void {
    this.#birth = this.birth;
    this.packed = undefined;
    this.editCount++;
  }
}

function decodeLazily(packed: Packed, shapes: Shapes): Value {
  // 0x93 starts an array of three. The full decoder handles any other start, or rejects it.
  if (packed.charCodeAt(0) !== 0x93) return decodeEntry(packed, shapes);
  try {
    return decodeAt(packed, valueOffset(packed), shapes.all, 0);
  } catch (error) {
    throw malformed(error);
  }
}

/** Decodes the whole value of a packed entry at once, which also validates it. */
export function decodeEntry(packed: Packed, shapes: Shapes): Value {
  try {
    const wire = readArray(unpack(packed));
    expect(wire.length === 3, 'a birth and a value');
    return decode(wire[2], shapes, 0);
  } catch (error) {
    throw malformed(error);
  }
}

/** Drops an entry from memory if nothing uses it, so that it takes no room in the cache. */
export function releaseEntry(entry: Child): void {
  if (entry instanceof CachedEntry && entry.parent && !entry.isInUse)
    entry.owner?.detach(entry.row);
}
