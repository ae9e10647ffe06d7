import { HOLE, type Packed, type Primitive } from '../codec/format.js';
import type { Shape } from '../codec/shapes.js';
import { entryOf } from './ancestry.js';
import { malformed } from './decode.js';
import { decodeAt } from './decode-lazily.js';
import { type Cell, type Child, Container, Node, setParent, type Value } from './node.js';
import { skip } from './packed.js';
import { heapBytesOf } from './size-estimates.js';
import { Table, type TableKind } from './table.js';

/** After this many single fields have been decoded, the whole object is unpacked. */
const MAX_PACKED_READS = 16;

/** The longest string that is remembered as the last field read. */
const MAX_REMEMBERED_LENGTH = 64;
const NO_SHAPES: readonly Shape[] = [];

/** The keys of a table, in the order of its slots. */
interface Keys {
  keys: Primitive[];
  index: Map<unknown, number>;
}

/**
 * An object, Map or Set inside an entry. An object that has a shape may stay packed, and then
 * decodes each field when it is read. It is unpacked before any edit.
 */
export class ValueTable extends Table {
  /** The table's keys. A table with a shape shares that shape's keys, until a key is added or deleted. */
  #keys: Keys | Shape;
  /** Undefined while it is packed. */
  #cells: Cell[] | undefined;
  // While it is packed: its bytes, the offset of its first field, and the shapes of its parts.
  #packed: Packed = '';
  #start = 0;
  #shapes: readonly Shape[] = NO_SHAPES;
  #reads = 0;
  /**
   * The last primitive field read. It is remembered because the packed bytes are rarely in the
   * CPU's cache.
   */
  #lastSlot = -1;
  #lastValue: Primitive = undefined;
  /** While packed: the child node that was decoded last. Earlier ones are linked through `sibling`. */
  #child: Node | undefined = undefined;

  constructor(kind: TableKind, shape?: Shape, cells?: Cell[]) {
    super(kind);
    this.#keys = shape ?? { keys: [], index: new Map() };
    this.#cells = shape ? cells : [];
    if (cells) for (let slot = 0; slot < cells.length; slot++) setParent(this, cells[slot], slot);
  }

  static packed(shape: Shape, packed: Packed, start: number, shapes: readonly Shape[]): ValueTable {
    const table = new ValueTable('object', shape);
    table.#packed = packed;
    table.#start = start;
    table.#shapes = shapes;
    return table;
  }

  get size(): number {
    return this.#keys.index.size;
  }

  get endSlot(): number {
    return this.#keys.keys.length;
  }

  get isPacked(): boolean {
    return this.#cells === undefined;
  }

  get shape(): Shape | undefined {
    return 'id' in this.#keys ? this.#keys : undefined;
  }

  /** Whether so many slots are vacant that `tidy` is worth its cost. */
  get isUntidy(): boolean {
    return this.endSlot > 2 * this.size + 16;
  }

  keyOf(child: Child): Primitive {
    return this.keyAt(child.slot);
  }

  keyAt(slot: number): Primitive {
    return this.#keys.keys[slot];
  }

  slotOf(key: unknown): number {
    const index: Map<unknown, number> = this.#keys.index;
    return index.get(key) ?? -1;
  }

  isVacant(slot: number): boolean {
    return this.#cells !== undefined && this.#cells[slot] === HOLE;
  }

  valueAt(slot: number): Value {
    return this.#cells ? (this.#cells[slot] as Value) : this.#readField(slot);
  }

  peekAt(slot: number): Value {
    return this.cellAt(slot) as Value;
  }

  cellAt(slot: number): Cell {
    return this.cells()[slot];
  }

  cells(): Cell[] {
    return this.#cells ?? this.#unpack();
  }

  /**
   * The packed bytes of all its fields. Undefined once it is unpacked or has decoded a child node,
   * since the bytes may then be out of date.
   */
  untouchedFields(): Packed | undefined {
    if (this.#cells || this.#child) return undefined;
    return this.#packed.slice(this.#start, skip(this.#packed, this.#start, this.endSlot));
  }

  /** Makes a vacant slot at the end, for a key that is not present. */
  reserve(key: Primitive): number {
    this.#ownKeys().keys.push(key === 0 ? 0 : key);
    return this.cells().push(HOLE) - 1;
  }

  /** Fills, overwrites or vacates a slot, and returns what it held. */
  fill(slot: number, cell: Cell): Cell {
    const cells = this.cells();
    const old = cells[slot];
    if (cell === HOLE) this.#ownKeys().index.delete(this.keyAt(slot));
    else if (old === HOLE) {
      this.#indexSlot(slot);
      this.noteFilled(slot);
    }
    cells[slot] = cell;
    setParent(this, cell, slot);
    return old;
  }

  /** Drops the vacant slots. Never call it inside a transaction, whose undo steps refer to slots. */
  tidy(): void {
    const [{ keys }, cells] = [this.#keys, this.cells()];
    this.noteRenumbered((slot) => cells[slot] !== HOLE);
    this.#keys = { keys: [], index: new Map() };
    this.#cells = [];
    for (let slot = 0; slot < cells.length; slot++) {
      if (cells[slot] !== HOLE) this.fill(this.reserve(keys[slot]), cells[slot]);
    }
  }

  #readField(slot: number): Value {
    if (slot === this.#lastSlot) return this.#lastValue;
    for (let child = this.#child; child; child = child.sibling)
      if (child.slot === slot) return child;
    if (this.#reads++ >= MAX_PACKED_READS) return this.peekAt(slot);
    let value: Value;
    try {
      value = this.#decodeAt(skip(this.#packed, this.#start, slot));
    } catch (error) {
      throw malformed(error);
    }
    if (typeof value !== 'object' || value === null) return this.#keepField(slot, value);
    setParent(this, value, slot);
    value.sibling = this.#child;
    entryOf(this)?.charge(heapBytesOf(value));
    return (this.#child = value);
  }

  #keepField(slot: number, value: Primitive): Primitive {
    // Remembering a long string would keep it in memory twice, packed and decoded.
    if (typeof value === 'string' && value.length > MAX_REMEMBERED_LENGTH) return value;
    this.#lastSlot = slot;
    return (this.#lastValue = value);
  }

  #unpack(): Cell[] {
    const cells = new Array<Cell>(this.endSlot);
    let bytes = heapBytesOf(null) * cells.length;
    for (let child = this.#child; child; child = child.sibling) cells[child.slot] = child;
    try {
      for (let slot = 0, at = this.#start; slot < cells.length; slot++) {
        if (cells[slot] === undefined) bytes += heapBytesOf((cells[slot] = this.#decodeAt(at)));
        at = skip(this.#packed, at, 1);
      }
    } catch (error) {
      throw malformed(error);
    }
    for (let slot = 0; slot < cells.length; slot++) {
      const cell = cells[slot];
      setParent(this, cell, slot);
      if (cell instanceof Node) cell.sibling = undefined;
    }
    this.#packed = '';
    this.#child = this.#lastValue = undefined;
    entryOf(this)?.charge(bytes);
    return (this.#cells = cells);
  }

  #decodeAt(at: number): Value {
    let depth = 1;
    for (let { parent } = this; parent instanceof Container && !parent.collection; depth++)
      parent = parent.parent;
    return decodeAt(this.#packed, at, this.#shapes, depth);
  }

  #indexSlot(slot: number): void {
    const own = this.#ownKeys();
    try {
      own.index.set(this.keyAt(slot), slot);
    } catch {
      // Near its maximum size a Map refuses new keys, even if deleted ones take up the room.
      own.index = this.#newMap().set(this.keyAt(slot), slot);
    }
  }

  #ownKeys(): Keys {
    if ('id' in this.#keys) this.#keys = { keys: [...this.#keys.keys], index: this.#newMap() };
    return this.#keys;
  }

  #newMap(): Map<unknown, number> {
    const index = new Map<unknown, number>();
    this.cells().forEach((cell, slot) => cell !== HOLE && index.set(this.keyAt(slot), slot));
    return index;
  }
}
