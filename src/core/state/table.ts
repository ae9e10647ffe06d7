import type { Primitive } from '../codec/format.js';
import { Container } from './node.js';

/** The registered class of an object that is stored field by field. */
export interface InstanceType {
  name: string;
  version: number | undefined;
  /** The keys that are not enumerable, such as an error's `stack`. */
  hidden: string[];
}

/** A `bare` object has a null prototype. */
export type TableKind = 'object' | 'bare' | 'map' | 'set';

/** Each call returns the next slot in use, or -1 at the end. With `stay`, it does not advance. */
export type Cursor = (options?: { stay: boolean }) => number;

/**
 * One numbering of a table's slots. `tidy` ends it, and records what a cursor needs to translate
 * its slot to the next numbering.
 */
interface Numbering {
  ended?: { wasInUse: (slot: number) => boolean; next: Numbering };
}

/**
 * An object, a Map or a Set. Slots are in insertion order, and a deletion leaves its slot vacant
 * until the next `tidy`, so that undoing it restores the order in constant time.
 */
export abstract class Table extends Container {
  readonly kind: TableKind;
  type: InstanceType | undefined = undefined;
  #firstSlot = 0;
  #numbering: Numbering | undefined = undefined;

  constructor(kind: TableKind) {
    super();
    this.kind = kind;
  }

  get firstSlot(): number {
    while (this.#firstSlot < this.endSlot && this.isVacant(this.#firstSlot)) this.#firstSlot++;
    return this.#firstSlot;
  }

  /** The keys that are present, in order. */
  presentKeys(): Primitive[] {
    const keys: Primitive[] = [];
    for (let slot = this.firstSlot; slot < this.endSlot; slot++) {
      if (!this.isVacant(slot)) keys.push(this.keyAt(slot));
    }
    return keys;
  }

  /** A cursor over the slots. Like a Map's iterator, it stays valid while the table changes. */
  cursor(): Cursor {
    let numbering = (this.#numbering ??= {});
    let slot = 0;
    return (options) => {
      for (; numbering.ended; numbering = numbering.ended.next) {
        slot = countBefore(slot, numbering.ended.wasInUse);
      }
      slot = Math.max(slot, this.firstSlot);
      while (slot < this.endSlot && this.isVacant(slot)) slot++;
      if (slot >= this.endSlot) return -1;
      return options?.stay ? slot : slot++;
    };
  }

  /** Call when a vacant slot has been filled. */
  noteFilled(slot: number): void {
    if (slot < this.#firstSlot) this.#firstSlot = slot;
  }

  /** Call when the vacant slots have been dropped. `wasInUse` takes a slot's old number. */
  protected noteRenumbered(wasInUse: (slot: number) => boolean): void {
    const next = {};
    if (this.#numbering) this.#numbering.ended = { wasInUse, next };
    this.#numbering = next;
    this.#firstSlot = 0;
  }
}

function countBefore(end: number, wasInUse: (slot: number) => boolean): number {
  let count = 0;
  for (let slot = 0; slot < end; slot++) if (wasInUse(slot)) count++;
  return count;
}
