import { HOLE, type Packed } from '../codec/format.js';
import { expect, readArray, unpack } from '../codec/reader.js';
import type { Shapes } from '../codec/shapes.js';
import type { Writer } from '../codec/writer.js';
import { decodeAt } from './decode-lazily.js';
import { decode, malformed } from './decode.js';
import { valueOffset } from './packed.js';
import { CachedEntry, type Child, Node, nodesOf, type Value } from './node.js';
import { applyOrigins } from './origins.js';
import type { Origins } from '../codec/origin.js';
import { ENTRY_HEAP_BYTES, heapBytesOf } from './weigh.js';

export { CachedEntry } from './node.js';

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

/** Lets go of an entry that nothing uses, so that it takes no room in the cache. */
export function releaseEntry(entry: Child): void {
  if (entry instanceof CachedEntry && entry.parent && !entry.isInUse)
    entry.owner?.detach(entry.row);
}
