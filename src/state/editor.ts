import { HOLE, MAX_ELEMENTS, type Packed, type Primitive } from '../codec/format.js';
import { expect, unpack } from '../codec/reader.js';
import type { Collection } from './collection.js';
import { decode } from './decode.js';
import type { Entry } from './entry.js';
import { holes, List } from './list.js';
import { type Cell, Child, Container, type Node, Wrapped } from './node.js';
import type { Edit } from './operation.js';
import { collectionOf, entryOf, noteFormerPlace } from './place.js';
import type { State } from './state.js';
import { Table } from './table.js';
import type { UndoLog } from './undo.js';
import { weigh } from './weigh.js';

const NOTHING: readonly Cell[] = [];
/** What a snapshot spends on an entry beside its key and its bytes. */
const ENTRY_OVERHEAD_BYTES = 3;
const BIG_SIZE = 64;
const MOST_BIG_CONTAINERS = 256;

/**
 * Applies one edit to one node. Local writes, replay and catching up all come through here, so
 * they cannot drift apart. An edit that does not fit the node throws before anything has changed.
 */
export class Editor {
  readonly #state: State;
  readonly #node: Node;
  readonly #depth: number;
  readonly #isRemote: boolean;
  readonly #entry: Entry | undefined;
  readonly #collection: Collection | undefined;

  /** `depth` is the length of the node's path. */
  constructor(state: State, node: Node, depth: number, isRemote: boolean) {
    this.#state = state;
    this.#node = node;
    this.#depth = depth;
    this.#isRemote = isRemote;
    this.#entry = entryOf(node);
    this.#collection = collectionOf(node);
  }

  /** Returns the cells that the edit took out. */
  apply(edit: Edit, undo: UndoLog): readonly Cell[] {
    const node = this.#node;
    if (this.#entry) this.#beforeChange(this.#entry);
    if (this.#entry && node instanceof Container && node.size >= BIG_SIZE) this.#noteBig(node);
    if (node instanceof Table) return this.#editTable(node, edit, undo);
    if (node instanceof List) return this.#editList(node, edit, undo);
    expect(node instanceof Wrapped && edit.type === 'replace', 'an edit that fits its target');
    const state = decode(unpack(edit.item), this.#state.shapes, this.#depth);
    this.#replaceWithUndo(node, { version: edit.version, state }, undo);
    return NOTHING;
  }

  /** Puts back what a slot of a table held. */
  static refill(state: State, table: Table, slot: number, cell: Cell): void {
    new Editor(state, table, 0, false).#fill(table, slot, cell);
  }

  #beforeChange(entry: Entry): void {
    for (const image of this.#state.images) image.keep(entry);
    entry.unpin();
    if (entry.editCount++ === 0) this.#grow(weigh(entry.decoded) - entry.size);
  }

  #noteBig(container: Container): void {
    const { bigContainers } = this.#state;
    if (bigContainers.size < MOST_BIG_CONTAINERS && this.#collection) bigContainers.add(container);
  }

  #editTable(table: Table, edit: Edit, undo: UndoLog): readonly Cell[] {
    if (edit.type === 'clear') return this.#clear(table, undo);
    expect('key' in edit, 'an edit of a table');
    let slot = table.slotOf(edit.key);
    let cell: Cell = HOLE;
    if (edit.type === 'delete') expect(slot >= 0, 'a key that is present');
    else {
      expect((edit.type === 'add') === (table.kind === 'set'), 'an edit that fits its table');
      cell = edit.type === 'set' ? this.#cellFor(table, edit.item) : null;
      if (slot < 0) slot = reserve(table, edit.key);
    }
    const old = this.#fill(table, slot, cell);
    undo.note(this.#state.refill, table, slot, old);
    return old === HOLE ? NOTHING : [old];
  }

  #clear(table: Table, undo: UndoLog): Cell[] {
    const slots = table.presentKeys().map((key) => table.slotOf(key));
    const removed = slots.map((slot) => this.#fill(table, slot, HOLE));
    undo.note(() => slots.forEach((slot, i) => this.#fill(table, slot, removed[i])));
    return removed;
  }

  #editList(list: List, edit: Edit, undo: UndoLog): readonly Cell[] {
    const { size } = list;
    switch (edit.type) {
      case 'set':
      case 'delete': {
        const index = edit.key;
        expect(
          typeof index === 'number' && index >>> 0 === index && index < MAX_ELEMENTS,
          'an index',
        );
        const cell = edit.type === 'set' ? this.#cellFor(list, edit.item) : HOLE;
        if (index < size) return this.#spliceWithUndo(list, index, 1, [cell], undo);
        return this.#spliceWithUndo(list, size, 0, holes(index - size).concat([cell]), undo);
      }
      case 'splice': {
        expect(edit.start + edit.count <= size, 'a range inside the array');
        expect(
          size - edit.count + edit.items.length <= MAX_ELEMENTS,
          'an array within the size limit',
        );
        const cells = edit.items.map((item) => (item === null ? HOLE : this.#cellFor(list, item)));
        return this.#spliceWithUndo(list, edit.start, edit.count, cells, undo);
      }
      case 'resize': {
        expect(edit.length <= MAX_ELEMENTS, 'an array within the size limit');
        const kept = Math.min(size, edit.length);
        return this.#spliceWithUndo(list, kept, size - kept, holes(edit.length - kept), undo);
      }
      case 'reverse':
        if (this.#isRemote) list.disturb(0, Infinity);
        list.reverse();
        undo.note(() => list.reverse());
        return NOTHING;
    }
    expect(edit.type === 'sort', 'an edit of an array');
    const inverse = invert(edit.order, size);
    if (this.#isRemote) list.disturb(0, Infinity);
    list.reorder(edit.order);
    undo.note(() => list.reorder(inverse));
    return NOTHING;
  }

  #spliceWithUndo(list: List, start: number, count: number, cells: Cell[], undo: UndoLog): Cell[] {
    const removed = this.#splice(list, start, count, cells);
    const added = cells.length;
    undo.note(() => this.#splice(list, start, added, removed));
    return removed;
  }

  #cellFor(container: Container, item: Packed): Cell {
    return container.collection ? item : decode(unpack(item), this.#state.shapes, this.#depth);
  }

  #fill(table: Table, slot: number, cell: Cell): Cell {
    const old = table.fill(slot, cell);
    const keysAdded = Number(old === HOLE) - Number(cell === HOLE);
    if (keysAdded !== 0) this.#grow(keysAdded * weigh(table.keys[slot]));
    if (cell !== HOLE) this.#grow(this.#weigh(cell));
    if (old !== HOLE) this.#release(old, table.keys[slot]);
    if (cell === HOLE && table.isUntidy) this.#state.untidy.add(table);
    return old;
  }

  #splice(list: List, start: number, count: number, cells: Cell[]): Cell[] {
    if (this.#isRemote) {
      if (cells.length === count) list.disturb(start, start + count);
      else list.disturb(0, Infinity);
    }
    const removed = list.splice(start, count, cells);
    for (const cell of cells) this.#grow(this.#weigh(cell));
    for (let i = 0; i < removed.length; i++) this.#release(removed[i], start + i);
    return removed;
  }

  #replaceWithUndo(node: Wrapped, content: Wrapped['content'], undo: UndoLog): void {
    const old = this.#replace(node, content);
    undo.note(() => this.#replace(node, old));
  }

  #replace(node: Wrapped, content: Wrapped['content']): Wrapped['content'] {
    const old = node.content;
    node.content = content;
    this.#grow(weigh(content.state) - weigh(old.state));
    node.holder?.changed();
    return old;
  }

  #release(cell: Cell, key: Primitive): void {
    this.#grow(-this.#weigh(cell));
    if (!(cell instanceof Child)) return;
    cell.parent = undefined;
    cell.stale = this.#isRemote;
    if (this.#isRemote) noteFormerPlace(cell, this.#node, key);
  }

  /** Sizes are kept for entries and collections. What lies in neither needs none. */
  #weigh(cell: Cell): number {
    if (this.#entry) return weigh(cell);
    return this.#collection ? weighEntry(cell) : 0;
  }

  #grow(bytes: number): void {
    if (this.#entry) this.#entry.size += bytes;
    if (this.#collection) this.#state.grow(this.#collection, bytes);
  }
}

/** The bytes that a cell of a collection's root takes in a snapshot. */
export function weighEntry(cell: Cell): number {
  return ENTRY_OVERHEAD_BYTES + (typeof cell === 'string' ? cell.length : weigh(cell));
}

/** A slot for a new key, which must be one that the table can hold. */
function reserve(table: Table, key: Primitive): number {
  expect(table.size < MAX_ELEMENTS, 'a table within the size limit');
  return table.reserve(checkedKey(table, key));
}

export function checkedKey({ kind }: Table, key: Primitive): Primitive {
  expect(typeof key === 'string' || kind === 'map' || kind === 'set', 'a string key');
  return key;
}

function invert(order: number[], size: number): number[] {
  expect(order.length === size, 'an order for the whole array');
  const inverse = new Array<number>(size).fill(-1);
  order.forEach((from, to) => {
    expect(inverse[from] === -1, 'a permutation');
    inverse[from] = to;
  });
  return inverse;
}
