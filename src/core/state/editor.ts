import { HOLE, MAX_ELEMENTS, type Packed, type Primitive } from '../codec/format.js';
import { expect, unpack } from '../codec/reader.js';
import type { Shapes } from '../codec/shapes.js';
import { entryOf, noteRemoval } from './ancestry.js';
import { decode } from './decode.js';
import { beginListEdit } from './list-edit.js';
import { type CachedEntry, type Cell, Child, type Node, type Value, Wrapped } from './node.js';
import type { Edit } from './operation.js';
import { noteListDisturbed } from './position-guard.js';
import { heapBytesOf, packedBytesOf } from './size-estimates.js';
import type { Table } from './table.js';
import type { UndoLog } from './undo.js';
import { holes, ValueList } from './value-list.js';
import { ValueTable } from './value-table.js';

export const NO_CELLS: readonly Cell[] = [];

/** What an edit needs of the state around it. */
export interface EditContext {
  readonly shapes: Shapes;
  /** Collects tables with many vacant slots, to be tidied when the commit ends. */
  readonly untidy: Set<ValueTable>;
}

/**
 * Applies one edit to one node inside an entry. Local writes, the replay of commits and the loading
 * of a patched entry all use it, so they always agree. An invalid edit throws before anything has
 * changed.
 */
export class Editor {
  readonly #context: EditContext;
  readonly #node: Node;
  readonly #depth: number;
  #isRemote: boolean;
  readonly #entry: CachedEntry | undefined;

  /** `depth` is the length of the node's path. */
  constructor(context: EditContext, node: Node, depth: number, isRemote: boolean) {
    this.#context = context;
    this.#node = node;
    this.#depth = depth;
    this.#isRemote = isRemote;
    this.#entry = entryOf(node);
  }

  /** Returns the cells that the edit removed. */
  apply(edit: Edit, undo: UndoLog): readonly Cell[] {
    const node = this.#node;
    const entry = this.#entry;
    entry?.beforeEdit();
    if (node instanceof ValueTable) return this.#editTable(node, edit, undo);
    if (node instanceof ValueList) return this.#editList(node, edit, undo);
    expect(node instanceof Wrapped && edit.type === 'replace', 'an edit that fits its target');
    const old = this.#replace(node, { version: edit.version, state: this.#decode(edit.item) });
    undo.note(() => this.#replace(node, old));
    return NO_CELLS;
  }

  #editTable(table: ValueTable, edit: Edit, undo: UndoLog): readonly Cell[] {
    // Unpack the table first, so that a malformed field throws before anything has changed.
    table.cells();
    if (edit.type === 'clear') return this.#clear(table, undo);
    let slot = slotFor(table, edit);
    const cell = edit.type === 'set' ? this.#decode(edit.item) : edit.type === 'add' ? null : HOLE;
    if (slot < 0 || cell === HOLE) this.#beforeKeysChange(table);
    if (slot < 0 && 'key' in edit) slot = table.reserve(edit.key);
    const old = this.#fill(table, slot, cell);
    undo.note(Editor.#refill, this, slot, old);
    return old === HOLE ? NO_CELLS : [old];
  }

  /** Undoes most edits. It is static so that an undo step needs no closure. */
  static readonly #refill = (editor: Editor, slot: number, cell: Cell): void => {
    editor.#isRemote = false;
    editor.#fill(editor.#node as ValueTable, slot, cell);
  };

  #clear(table: ValueTable, undo: UndoLog): Cell[] {
    this.#beforeKeysChange(table);
    const slots = table.presentKeys().map((key) => table.slotOf(key));
    const removed = slots.map((slot) => this.#fill(table, slot, HOLE));
    undo.note(() => slots.forEach((slot, i) => this.#fill(table, slot, removed[i])));
    return removed;
  }

  /** Changing the keys ends a table's use of its shape, so the keys start to count towards its size. */
  #beforeKeysChange({ shape }: ValueTable): void {
    for (const key of shape?.keys ?? []) this.#count(key, 1);
  }

  #editList(list: ValueList, edit: Edit, undo: UndoLog): readonly Cell[] {
    const replacement = beginListEdit(list, edit, this.#isRemote, undo);
    if (this.#isRemote) noteListDisturbed(this.#entry);
    if (!replacement) return NO_CELLS;
    const { start, count, items } = replacement;
    const decoded = items.map((item): Cell => (item === null ? HOLE : this.#decode(item)));
    const cells = replacement.holes > 0 ? holes(replacement.holes).concat(decoded) : decoded;
    const removed = this.#splice(list, start, count, cells);
    const added = cells.length;
    undo.note(() => this.#splice(list, start, added, removed));
    return removed;
  }

  #decode(item: Packed): Value {
    return decode(unpack(item), this.#context.shapes, this.#depth);
  }

  #fill(table: ValueTable, slot: number, cell: Cell): Cell {
    const old = table.fill(slot, cell);
    const key = table.keyAt(slot);
    const keysAdded = Number(old === HOLE) - Number(cell === HOLE);
    if (keysAdded !== 0) this.#count(key, keysAdded);
    if (cell !== HOLE) this.#count(cell, 1);
    if (old !== HOLE) this.#release(old, key);
    if (cell === HOLE && table.isUntidy) this.#context.untidy.add(table);
    return old;
  }

  #splice(list: ValueList, start: number, count: number, cells: Cell[]): Cell[] {
    const removed = list.splice(start, count, cells);
    for (const cell of cells) this.#count(cell, 1);
    for (let i = 0; i < removed.length; i++) this.#release(removed[i], start + i);
    return removed;
  }

  #replace(node: Wrapped, content: Wrapped['content']): Wrapped['content'] {
    const old = node.content;
    node.content = content;
    this.#count(content.state, 1);
    this.#count(old.state, -1);
    node.holder?.changed();
    return old;
  }

  #release(cell: Cell, key: Primitive): void {
    this.#count(cell, -1);
    if (cell instanceof Child) noteRemoval(cell, this.#node, key, this.#isRemote);
  }

  /**
   * Adds a cell's size to its entry's estimates, or subtracts it if `times` is -1. Does nothing if
   * the edited node is in no entry, because it was removed from the store.
   */
  #count(cell: Cell, times: number): void {
    const entry = this.#entry;
    if (!entry) return;
    entry.size += times * packedBytesOf(cell);
    entry.charge(times * heapBytesOf(cell));
  }
}

/**
 * The slot of the key that an edit names, or -1 for a new key. Throws if the edit is not valid for
 * this table.
 */
export function slotFor(table: Table, edit: Edit): number {
  expect('key' in edit, 'an edit of a table');
  const slot = table.slotOf(edit.key);
  if (edit.type === 'delete') expect(slot >= 0, 'a key that is present');
  else expect((edit.type === 'add') === (table.kind === 'set'), 'an edit that fits its table');
  if (slot < 0) checkNewKey(table, edit.key);
  return slot;
}

export function checkNewKey({ kind, size }: Table, key: Primitive): void {
  expect(size < MAX_ELEMENTS, 'a table within the size limit');
  expect(typeof key === 'string' || kind === 'map' || kind === 'set', 'a string key');
}
