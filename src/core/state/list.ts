import { Container } from './node.js';

/** An array. The element at index `i` is in slot `firstSlot + i`. */
export abstract class List extends Container {
  /** The id of the run that last read this list. See `position-guard.ts`. */
  readInRun = -1;
  /** The range of indexes (end excluded) that other processes have changed since that read. */
  disturbed: { start: number; end: number } | undefined = undefined;

  get size(): number {
    return this.endSlot - this.firstSlot;
  }

  keyAt(slot: number): number {
    return slot - this.firstSlot;
  }

  slotOf(index: unknown): number {
    if (typeof index !== 'number' || !(index >= 0 && index < this.size && index % 1 === 0))
      return -1;
    const slot = this.firstSlot + index;
    return this.isVacant(slot) ? -1 : slot;
  }

  /** Afterwards, index `i` holds what `order[i]` held. */
  abstract reorder(order: number[]): void;

  abstract reverse(): void;

  /** Widens `disturbed` to include a range. */
  disturb(start: number, end: number): void {
    const known = this.disturbed ?? { start, end };
    this.disturbed = { start: Math.min(start, known.start), end: Math.max(end, known.end) };
  }
}
