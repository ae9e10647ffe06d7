import { HOLE, type Primitive } from '../codec/format.js';
import { adopt, type Cell, type Child, type Value } from './node.js';
import { Table, type TableKind } from './table.js';

/** A table inside an entry, all of which is in memory. */
export class ValueTable extends Table {
  #keys: Primitive[];
  #cells: Cell[];
  #index: Map<unknown, number>;
  /** Whether the keys and the index are a shape's, and must be copied before they change. */
  #isShared: boolean;

  constructor(
    kind: TableKind,
    shape?: { keys: string[]; index: Map<string, number> },
    cells: Cell[] = [],
  ) {
    super(kind);
    this.#keys = shape?.keys ?? [];
    this.#cells = cells;
    this.#index = shape?.index ?? new Map<unknown, number>();
    this.#isShared = shape !== undefined;
    for (let slot = 0; slot < cells.length; slot++) adopt(this, cells[slot], slot);
  }

  get size(): number {
    return this.#index.size;
  }

  get endSlot(): number {
    return this.#cells.length;
  }

  get hasShape(): boolean {
    return this.#isShared;
  }

  get isUntidy(): boolean {
    return this.endSlot > 2 * this.size + 16;
  }

  keyOf(child: Child): Primitive {
    return this.#keys[child.slot];
  }

  keyAt(slot: number): Primitive {
    return this.#keys[slot];
  }

  slotOf(key: unknown): number {
    return this.#index.get(key) ?? -1;
  }

  isVacant(slot: number): boolean {
    return this.#cells[slot] === HOLE;
  }

  valueAt(slot: number): Value {
    return this.#cells[slot] as Value;
  }

  peekAt(slot: number): Value {
    return this.valueAt(slot);
  }

  cellAt(slot: number): Cell {
    return this.#cells[slot];
  }

  cells(): readonly Cell[] {
    return this.#cells;
  }

  /** Makes a vacant slot at the end, for a key that is not present. */
  reserve(key: Primitive): number {
    this.#own();
    this.#keys.push(key === 0 ? 0 : key);
    return this.#cells.push(HOLE) - 1;
  }

  /** Fills, overwrites or vacates a slot, and returns what it held. */
  fill(slot: number, cell: Cell): Cell {
    const old = this.#cells[slot];
    if (cell === HOLE) {
      this.#own();
      this.#index.delete(this.#keys[slot]);
    } else if (old === HOLE) {
      this.#indexSlot(slot);
      this.noteFilled(slot);
    }
    this.#cells[slot] = cell;
    adopt(this, cell, slot);
    return old;
  }

  /** Drops the vacant slots. Not inside a transaction, whose undo steps refer to them. */
  tidy(): void {
    const [keys, cells] = [this.#keys, this.#cells];
    this.noteRenumbered((slot) => cells[slot] !== HOLE);
    this.#keys = [];
    this.#cells = [];
    this.#index = new Map();
    for (let slot = 0; slot < cells.length; slot++) {
      if (cells[slot] !== HOLE) this.fill(this.reserve(keys[slot]), cells[slot]);
    }
  }

  #indexSlot(slot: number): void {
    try {
      this.#index.set(this.#keys[slot], slot);
    } catch {
      // Near its greatest size a Map refuses to grow, even if deleted entries are what fills it.
      this.#index = this.#newMap().set(this.#keys[slot], slot);
    }
  }

  #own(): void {
    if (!this.#isShared) return;
    this.#keys = [...this.#keys];
    this.#index = this.#newMap();
    this.#isShared = false;
  }

  #newMap(): Map<unknown, number> {
    const index = new Map<unknown, number>();
    this.#cells.forEach((cell, slot) => cell !== HOLE && index.set(this.#keys[slot], slot));
    return index;
  }
}
