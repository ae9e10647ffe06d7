import type { ColumnReader, ColumnWriter } from './columns.js';

/** Stands for a hole in a list. */
export const NO_ROW = -1;

/**
 * The rows of a list's elements, in their order. It has spare slots at both ends, so that adding or
 * removing at either end takes amortised constant time.
 */
export class Order {
  slots: Int32Array = new Int32Array(0);
  head = 0;
  end = 0;

  static load(size: number, read: ColumnReader): Order {
    const order = new Order();
    order.slots = read(Int32Array, size, true);
    order.end = size;
    return order;
  }

  get size(): number {
    return this.end - this.head;
  }

  save(write: ColumnWriter): number {
    write(this.slots.subarray(this.head, this.end));
    return this.size;
  }

  copy(): Int32Array {
    return this.slots.slice(this.head, this.end);
  }

  /** Like `Array.prototype.splice`. The arguments must be in range. */
  splice(start: number, count: number, added: ArrayLike<number>): void {
    const growth = added.length - count;
    const after = this.size - start - count;
    // Whichever side is shorter moves.
    if (growth !== 0 && start < after) {
      if (growth > this.head) this.#rebase(growth + (this.size >> 2), 0);
      if (start > 0) this.slots.copyWithin(this.head - growth, this.head, this.head + start);
      this.head -= growth;
    } else if (growth !== 0) {
      if (this.end + growth > this.slots.length) this.#rebase(0, growth + (this.size >> 2) + 8);
      if (after > 0) this.slots.copyWithin(this.end - after + growth, this.end - after, this.end);
      this.end += growth;
    }
    for (let i = 0; i < added.length; i++) this.slots[this.head + start + i] = added[i];
    if (this.slots.length > 4 * this.size + 1024) this.#rebase(0, 0);
  }

  /** Afterwards, index `i` holds what `order[i]` held. */
  reorder(order: number[]): void {
    const old = this.copy();
    for (let i = 0; i < order.length; i++) this.slots[this.head + i] = old[order[i]];
  }

  reverse(): void {
    this.slots.subarray(this.head, this.end).reverse();
  }

  renumber(numbers: Uint32Array): void {
    const { slots } = this;
    for (let slot = this.head; slot < this.end; slot++) {
      if (slots[slot] !== NO_ROW) slots[slot] = numbers[slots[slot]];
    }
  }

  /**
   * Copies the rows to a new array with this many spare slots at each end. If a count is 0, that
   * end keeps a few of its present spare slots.
   */
  #rebase(before: number, after: number): void {
    const { size } = this;
    const head = before || Math.min(this.head, size >> 3);
    const tail = after || Math.min(this.slots.length - this.end, size >> 3);
    const slots = new Int32Array(head + size + tail);
    slots.set(this.slots.subarray(this.head, this.end), head);
    [this.slots, this.head, this.end] = [slots, head, head + size];
  }
}
