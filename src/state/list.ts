import { HOLE } from '../codec/format.js';
import { type Cell, type Child, Container } from './node.js';

/** More arguments than this could overflow the stack. */
export const MAX_SPREAD = 10_000;

export function holes(count: number): Cell[] {
  return new Array<Cell>(count).fill(HOLE);
}

/** An array with spare slots in front, so that both ends change in amortised constant time. */
export class List extends Container {
  /** The run of code that last read this list. */
  readInRun = -1;
  /** The indexes, end excluded, whose elements other processes have changed since that read. */
  disturbed: { start: number; end: number } | undefined = undefined;
  #head = 0;

  get size(): number {
    return this.cells.length - this.#head;
  }

  get firstSlot(): number {
    return this.#head;
  }

  keyOf(child: Child): number {
    // Moving cells in bulk leaves their `slot` wrong. It is put right when it is next needed.
    if (this.cells[child.slot] !== child)
      this.cells.forEach((cell, slot) => this.adopt(cell, slot));
    return child.slot - this.#head;
  }

  slotOf(index: unknown): number {
    if (typeof index !== 'number' || !(index >= 0 && index < this.size && index % 1 === 0))
      return -1;
    return this.cells[this.#head + index] === HOLE ? -1 : this.#head + index;
  }

  /** As an array's `splice`, with arguments that are in range. */
  splice(start: number, count: number, added: Cell[]): Cell[] {
    const from = this.#head + start;
    const removed = this.cells.slice(from, from + count);
    const growth = added.length - count;
    if (growth !== 0) {
      if (start + count === this.size) this.#moveEnd(growth);
      else if (start === 0) this.#moveHead(growth);
      else this.#moveMiddle(from, growth);
    }
    for (let i = 0; i < added.length; i++) this.put(this.#head + start + i, added[i]);
    return removed;
  }

  /** Afterwards, index `i` holds what `order[i]` held. */
  reorder(order: number[]): void {
    this.#rebase(
      0,
      order.map((index) => this.cells[this.#head + index]),
    );
  }

  reverse(): void {
    this.#rebase(0, this.cells.slice(this.#head).reverse());
  }

  disturb(start: number, end: number): void {
    const known = this.disturbed ?? { start, end };
    this.disturbed = { start: Math.min(start, known.start), end: Math.max(end, known.end) };
  }

  #moveEnd(growth: number): void {
    for (let i = 0; i < growth; i++) this.cells.push(HOLE);
    for (let i = 0; i > growth; i--) {
      this.put(this.cells.length - 1, HOLE);
      this.cells.pop();
    }
  }

  #moveHead(growth: number): void {
    if (growth > this.#head) this.#rebase(growth + (this.size >> 1), this.cells.slice(this.#head));
    for (let i = 0; i < -growth; i++) this.put(this.#head + i, HOLE);
    this.#head -= growth;
    if (this.#head > this.size + 32) this.#rebase(0, this.cells.slice(this.#head));
  }

  #moveMiddle(slot: number, growth: number): void {
    if (this.isFrozen) this.moveTo(this.cells.slice());
    if (growth < 0) this.cells.splice(slot, -growth);
    else if (growth < MAX_SPREAD) this.cells.splice(slot, 0, ...holes(growth));
    else this.moveTo(this.cells.slice(0, slot).concat(holes(growth), this.cells.slice(slot)));
  }

  #rebase(spare: number, elements: Cell[]): void {
    this.moveTo(spare > 0 ? holes(spare).concat(elements) : elements);
    this.#head = spare;
  }
}
