import { HOLE, type Packed, type Primitive } from '../codec/format.js';
import { CollectionEntries } from './entries.js';
import { NO_ROW, Order } from './index/order.js';
import { Rows } from './index/rows.js';
import type { ValueStorage } from './index/storage.js';
import { List } from './list.js';
import type { CachedEntry, Cell, Child, Container, Value } from './node.js';
import { Table, type TableKind } from './table.js';

/** A collection's top-level container. Its values are on disk, and are loaded as entries. */
export type Root = RootTable | RootList;

export function isRoot(container: Container): container is Root {
  return container.collection !== undefined;
}

/**
 * The entry in a slot that is in use, for a caller that may keep it. Pass `packed`, if known, to
 * save the disk read.
 */
export function entryAt(root: Root, slot: number, packed?: Packed): CachedEntry {
  const entry = root.entries.get(root.rowAt(slot), packed);
  entry.slot = slot;
  entry.mayBeHeld = true;
  return entry;
}

/** The root of a dict, a set or an object. Its slot numbers are its row numbers. */
export class RootTable extends Table {
  readonly entries: CollectionEntries;

  constructor(kind: TableKind, storage: ValueStorage) {
    super(kind);
    this.entries = new CollectionEntries(this, storage, false);
  }

  get size(): number {
    return this.entries.rows.keys.size;
  }

  get endSlot(): number {
    return this.entries.rows.keys.count;
  }

  get indexBytes(): number {
    return this.entries.indexBytes;
  }

  rowAt(slot: number): number {
    return slot;
  }

  keyOf(child: Child): Primitive {
    const entry = child as CachedEntry;
    if (entry.key === undefined && entry.row < this.endSlot) entry.key = this.keyAt(entry.row);
    return entry.key;
  }

  keyAt(slot: number): Primitive {
    return this.entries.rows.keys.keyAt(slot);
  }

  slotOf(key: unknown): number {
    return this.entries.rows.keys.find(key);
  }

  isVacant(slot: number): boolean {
    return !this.entries.rows.keys.has(slot);
  }

  valueAt(slot: number): Value {
    return this.kind === 'set' ? null : entryAt(this, slot).open(this.entries.shapes);
  }

  peekAt(slot: number): Value {
    return this.kind === 'set' ? null : this.entries.peek(slot);
  }

  cellAt(slot: number): Cell {
    return this.isVacant(slot) ? HOLE : (this.entries.find(slot) ?? null);
  }

  cells(): readonly Cell[] {
    return this.entries.all();
  }

  /** Drops the vacant rows. Never call it inside a transaction, whose undo steps refer to rows. */
  tidy(): void {
    const { keys } = this.entries.rows;
    this.entries.tidy();
    this.noteRenumbered((slot) => keys.has(slot));
  }

  /** Frees the index of a collection that has been dropped or closed. */
  empty(): void {
    this.entries.abandon();
    this.entries.rows = new Rows();
  }
}

/**
 * After this many linear searches for one entry's slot, the slots of all loaded entries are updated
 * in one pass.
 */
const MAX_SEARCHES = 8;

/** The root of a list. `order` maps its slots to rows. */
export class RootList extends List {
  readonly entries: CollectionEntries;
  order = new Order();
  #searches = 0;

  constructor(storage: ValueStorage) {
    super();
    this.entries = new CollectionEntries(this, storage, true);
  }

  get firstSlot(): number {
    return this.order.head;
  }

  get endSlot(): number {
    return this.order.end;
  }

  get indexBytes(): number {
    return this.entries.indexBytes + this.order.slots.byteLength;
  }

  rowAt(slot: number): number {
    return this.order.slots[slot];
  }

  keyOf(child: Child): number {
    const entry = child as CachedEntry;
    const { slots, head, end } = this.order;
    // Shifting or reordering rows does not update the entries' `slot`. That is done here, on first need.
    const isRight = entry.slot >= head && entry.slot < end && slots[entry.slot] === entry.row;
    if (!isRight && end > 0) this.#findSlot(entry);
    return entry.slot - head;
  }

  isVacant(slot: number): boolean {
    return this.rowAt(slot) === NO_ROW;
  }

  valueAt(slot: number): Value {
    return entryAt(this, slot).open(this.entries.shapes);
  }

  peekAt(slot: number): Value {
    return this.entries.peek(this.rowAt(slot));
  }

  cellAt(slot: number): Cell {
    return this.isVacant(slot) ? HOLE : (this.entries.find(this.rowAt(slot)) ?? null);
  }

  cells(): readonly Cell[] {
    return this.entries.all();
  }

  reorder(order: number[]): void {
    this.order.reorder(order);
  }

  reverse(): void {
    this.order.reverse();
  }

  tidy(): void {
    this.order.renumber(this.entries.tidy());
  }

  empty(): void {
    const { head } = this.order;
    // The new order starts at slot 0, and an error message may still need the index of a held entry.
    for (const entry of this.entries.abandon()) entry.slot -= head;
    this.entries.rows = new Rows();
    this.order = new Order();
  }

  #findSlot(entry: CachedEntry): void {
    const { slots, head, end } = this.order;
    if (++this.#searches < MAX_SEARCHES) {
      entry.slot = head + slots.subarray(head, end).indexOf(entry.row);
      return;
    }
    this.#searches = 0;
    const slotsByRow = new Int32Array(this.entries.rows.keys.count);
    for (let slot = head; slot < end; slot++)
      if (slots[slot] !== NO_ROW) slotsByRow[slots[slot]] = slot;
    for (const each of [entry, ...this.entries.all()]) each.slot = slotsByRow[each.row];
  }
}
