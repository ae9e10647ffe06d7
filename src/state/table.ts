import { HOLE, type Primitive } from '../codec/format.js';
import { KeyIndex, type SlotIndex } from './key-index.js';
import { type Cell, type Child, Container } from './node.js';

/** The registered class of an object that is stored field by field. */
export interface InstanceType {
  name: string;
  version: number | undefined;
  /** The keys that are not enumerable, such as an error's `stack`. */
  hidden: string[];
}

/** A `bare` object has no prototype. */
export type TableKind = 'object' | 'bare' | 'map' | 'set';

/** Gives each slot in use, then -1. With `stay`, the next call gives the same slot again. */
export type Cursor = (options?: { stay: boolean }) => number;

/** Tells a cursor how the slots were renumbered while it was not looking. */
interface Numbering {
  ended?: { cells: Cell[]; next: Numbering };
}

/**
 * An object, a Map or a Set. Slots are in insertion order, and a deletion leaves its slot vacant
 * until the next `tidy`, so that undoing it restores the order in constant time.
 */
export class Table extends Container {
  readonly kind: TableKind;
  type: InstanceType | undefined = undefined;
  keys: Primitive[];
  #index: SlotIndex;
  /** Whether `keys` and the index are a shape's, and must be copied before they change. */
  #isShared: boolean;
  #firstSlot = 0;
  #numbering: Numbering | undefined = undefined;

  constructor(
    kind: TableKind,
    shape?: { keys: string[]; index: Map<string, number> },
    cells: Cell[] = [],
  ) {
    super(cells);
    this.kind = kind;
    this.keys = shape?.keys ?? [];
    this.#index = shape?.index ?? new Map<unknown, number>();
    this.#isShared = shape !== undefined;
  }

  /** An empty table that is fit to be a collection's root. */
  static root(kind: TableKind): Table {
    const table = new Table(kind);
    table.#index = new KeyIndex(table.keys);
    return table;
  }

  get size(): number {
    return this.#index.size;
  }

  get firstSlot(): number {
    while (this.#firstSlot < this.cells.length && this.cells[this.#firstSlot] === HOLE)
      this.#firstSlot++;
    return this.#firstSlot;
  }

  get isUntidy(): boolean {
    return this.cells.length > 2 * this.size + 16;
  }

  keyOf(child: Child): Primitive {
    return this.keys[child.slot];
  }

  slotOf(key: unknown): number {
    return this.#index.get(key) ?? -1;
  }

  /** The keys that are present, in order. */
  presentKeys(): Primitive[] {
    return this.keys.filter((_, slot) => this.cells[slot] !== HOLE);
  }

  /** Makes a vacant slot at the end, for a key that is not present. */
  reserve(key: Primitive): number {
    this.#own();
    this.keys.push(key === 0 ? 0 : key);
    return this.cells.push(HOLE) - 1;
  }

  /** Adds packed entries to a root, which cannot be used until `indexLoaded` has been called. */
  load(keys: Primitive[], cells: Cell[]): void {
    for (let i = 0; i < keys.length; i++) {
      this.keys.push(keys[i]);
      this.cells.push(cells[i]);
    }
  }

  /** An index that is made at its full size is made twice as fast. */
  indexLoaded(): void {
    // Copies have none of the spare room that pushing left.
    this.keys = this.keys.slice();
    this.moveTo(this.cells.slice());
    this.#index = new KeyIndex(this.keys);
    for (let slot = 0; slot < this.keys.length; slot++) this.#index.set(this.keys[slot], slot);
  }

  /** Fills, overwrites or vacates a slot, and returns what it held. */
  fill(slot: number, cell: Cell): Cell {
    const old = this.cells[slot];
    if (cell === HOLE) {
      this.#own();
      this.#index.delete(this.keys[slot]);
    } else if (old === HOLE) {
      this.#indexSlot(slot);
      if (slot < this.#firstSlot) this.#firstSlot = slot;
    }
    this.put(slot, cell);
    return old;
  }

  /** Drops the vacant slots. Not inside a transaction, whose undo steps refer to them. */
  tidy(): void {
    const { keys, cells } = this;
    const next = {};
    if (this.#numbering) this.#numbering.ended = { cells, next };
    this.#numbering = next;
    this.keys = [];
    this.#index = this.collection ? new KeyIndex(this.keys) : new Map();
    this.#firstSlot = 0;
    this.moveTo([]);
    for (let slot = 0; slot < cells.length; slot++) {
      if (cells[slot] !== HOLE) this.fill(this.reserve(keys[slot]), cells[slot]);
    }
  }

  /** It follows changes as a Map's iterator does. */
  cursor(): Cursor {
    let numbering = (this.#numbering ??= {});
    let slot = 0;
    return (options) => {
      for (; numbering.ended; numbering = numbering.ended.next) {
        slot = countPresent(numbering.ended.cells, slot);
      }
      slot = Math.max(slot, this.firstSlot);
      while (slot < this.cells.length && this.cells[slot] === HOLE) slot++;
      if (slot >= this.cells.length) return -1;
      return options?.stay ? slot : slot++;
    };
  }

  #indexSlot(slot: number): void {
    try {
      this.#index.set(this.keys[slot], slot);
    } catch {
      // Near its greatest size a Map refuses to grow, even if deleted entries are what fills it.
      this.#index = this.#newMap().set(this.keys[slot], slot);
    }
  }

  #own(): void {
    if (!this.#isShared) return;
    this.keys = [...this.keys];
    this.#index = this.#newMap();
    this.#isShared = false;
  }

  #newMap(): Map<unknown, number> {
    const index = new Map<unknown, number>();
    this.cells.forEach((cell, slot) => cell !== HOLE && index.set(this.keys[slot], slot));
    return index;
  }
}

function countPresent(cells: Cell[], end: number): number {
  let count = 0;
  for (let slot = 0; slot < end; slot++) if (cells[slot] !== HOLE) count++;
  return count;
}
