import { HOLE, type Packed } from '../codec/format.js';
import { expect, readArray, unpack } from '../codec/reader.js';
import type { Shapes } from '../codec/shapes.js';
import type { Writer } from '../codec/writer.js';
import { messageOf, PerdureError } from '../errors.js';
import { decode } from './decode.js';
import { valueOffset } from './glance.js';
import { Child, Container, type Holder, Node, type Value } from './node.js';

// A packed entry is `[generation, ordinal, value]`. The first two are its birth: the commit that
// stored it and its number among that commit's entries. No other entry ever has the same birth.

/** Starts a packed entry. Its value follows. */
export function writeBirth(out: Writer, generation: number, ordinal: number): void {
  out.array(3);
  out.number(generation);
  out.number(ordinal);
}

/** What a packed entry holds before its value. */
export function birthOf(entry: Packed | Entry): Packed {
  return typeof entry === 'string' ? entry.slice(0, valueOffset(entry)) : entry.birth;
}

/** A top-level entry that has been used. One that has not is only its packed string. */
export class Entry extends Child {
  /** Undefined while the value differs from it. */
  packed: Packed | undefined;
  /** About how many bytes it takes: the packed length, and from its first change on its weight. */
  size: number;
  /** How often its value has been edited, undone edits included. */
  editCount = 0;
  /** Origins that wait for the value to be decoded: see {@link applyOrigins}. */
  origins: number[] | undefined = undefined;
  /** The value's holder, for as long as that has done without the decoded value. */
  holder: Holder | undefined = undefined;
  #birth: Packed | undefined = undefined;
  #value: Value | typeof HOLE = HOLE;

  constructor(packed: Packed) {
    super();
    this.packed = packed;
    this.size = packed.length;
  }

  get birth(): Packed {
    return (this.#birth ??= birthOf(this.packed ?? ''));
  }

  /** Whether anything in memory may refer to the value or its parts. */
  get isInUse(): boolean {
    return this.isOpen || (this.origins ?? this.holder ?? this.link ?? this.watches) !== undefined;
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
    const value = decodeEntry(this.packed ?? '', shapes);
    if (value instanceof Node) {
      value.parent = this;
      value.holder = this.holder;
    }
    if (this.origins) applyOrigins(nodesOf(value), this.origins);
    this.origins = this.holder = undefined;
    this.#value = value;
    this.link?.opened(value);
    return value;
  }

  /** Forgets the packed form, because the value is about to change. */
  unpin(): void {
    this.#birth = this.birth;
    this.packed = undefined;
  }
}

function decodeEntry(packed: Packed, shapes: Shapes): Value {
  try {
    const wire = readArray(unpack(packed));
    expect(wire.length === 3, 'a birth and a value');
    return decode(wire[2], shapes, 0);
  } catch (error) {
    throw new PerdureError(
      'PERDURE_CORRUPT',
      `A stored entry passes its checksum but is malformed (${messageOf(error)}). Delete or overwrite it.`,
      error,
    );
  }
}

/** The entry in a slot of a collection's root. */
export function entryAt(root: Container, slot: number): Entry {
  const cell = root.cells[slot];
  if (cell instanceof Entry) return cell;
  const entry = new Entry(cell as Packed);
  root.put(slot, entry);
  return entry;
}

/** Puts the packed string back in the place of an entry that nothing uses, since that takes less memory. */
export function releaseEntry(entry: Child): void {
  if (!(entry instanceof Entry) || entry.isInUse) return;
  const { parent, slot } = entry;
  if (!(parent instanceof Container) || parent.cells[slot] !== entry) return;
  parent.put(slot, entry.packed);
  entry.parent = undefined;
}

/** The value in a slot that is in use, decoded if need be, and kept. */
export function valueAt(container: Container, slot: number): Value {
  const { collection } = container;
  if (!collection) return container.cells[slot] as Value;
  return entryAt(container, slot).open(collection.shapes);
}

/** As `valueAt`, but keeps nothing that it decodes: for one pass over a whole collection. */
export function peekAt(container: Container, slot: number): Value {
  const cell = container.cells[slot];
  const { collection } = container;
  return collection && typeof cell === 'string'
    ? decodeEntry(cell, collection.shapes)
    : valueAt(container, slot);
}

/** A value's nodes, in the order in which the encoder numbers them. */
export function nodesOf(value: unknown, into: Node[] = []): Node[] {
  if (value instanceof Node) into.push(value);
  if (value instanceof Container) for (const cell of value.cells) nodesOf(cell, into);
  return into;
}

/** `origins` holds pairs of an ordinal and an origin. */
export function applyOrigins(nodes: Node[], origins: number[]): void {
  for (let i = 0; i < origins.length; i += 2) nodes[origins[i]].origin = origins[i + 1];
}
