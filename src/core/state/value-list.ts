import { HOLE } from '../codec/format.js';
import { List } from './list.js';
import { type Cell, type Child, setParent, type Value } from './node.js';

/** Spreading more arguments than this into a call could overflow the stack. */
export const MAX_SPREAD = 10_000;

export function holes(count: number): Cell[] {
  return new Array<Cell>(count).fill(HOLE);
}

/**
 * An array inside an entry, all of which is in memory. It has spare slots in front, so that adding
 * or removing at either end takes amortised constant time.
 */
export class ValueList extends List {
  #cells: Cell[];
  #head = 0;

  constructor(cells: Cell[]) {
    super();
    this.#cells = cells;
    this.#adoptAll();
  }

  get firstSlot(): number {
    return this.#head;
  }

  get endSlot(): number {
    return this.#cells.length;
  }

  keyOf(child: Child): number {
    // Shifting or reordering cells does not update their `slot`. That is done here, on first need.
    if (this.#cells[child.slot] !== child) this.#adoptAll();
    return child.slot - this.#head;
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

  /** Like `Array.prototype.splice`. The arguments must be in range. */
  splice(start: number, count: number, added: Cell[]): Cell[] {
    const from = this.#head + start;
    const removed = this.#cells.slice(from, from + count);
    const growth = added.length - count;
    if (growth !== 0) {
      if (start + count === this.size) this.#moveEnd(growth);
      else if (start === 0) this.#moveHead(growth);
      else this.#moveMiddle(from, growth);
    }
    for (let i = 0, slot = this.#head + start; i < added.length; i++, slot++) {
      this.#cells[slot] = added[i];
      setParent(this, added[i], slot);
    }
    return removed;
  }

  reorder(order: number[]): void {
    this.#rebase(
      0,
      order.map((index) => this.#cells[this.#head + index]),
    );
  }

  reverse(): void {
    this.#rebase(0, this.#cells.slice(this.#head).reverse());
  }

  #adoptAll(): void {
    const cells = this.#cells;
    for (let slot = 0; slot < cells.length; slot++) setParent(this, cells[slot], slot);
  }

  #moveEnd(growth: number): void {
    for (let i = 0; i < growth; i++) this.#cells.push(HOLE);
    for (let i = 0; i > growth; i--) this.#cells.pop();
  }

  #moveHead(growth: number): void {
    if (growth > this.#head) this.#rebase(growth + (this.size >> 1), this.#cells.slice(this.#head));
    for (let i = 0; i < -growth; i++) this.#cells[this.#head + i] = HOLE;
    this.#head -= growth;
    if (this.#head > this.size + 32) this.#rebase(0, this.#cells.slice(this.#head));
  }

  #moveMiddle(slot: number, growth: number): void {
    const cells = this.#cells;
    if (growth < 0) cells.splice(slot, -growth);
    else if (growth < MAX_SPREAD) cells.splice(slot, 0, ...holes(growth));
    else this.#cells = cells.slice(0, slot).concat(holes(growth), cells.slice(slot));
  }

  #rebase(spare: number, elements: Cell[]): void {
    this.#cells = spare > 0 ? holes(spare).concat(elements) : elements;
    this.#head = spare;
  }
}
