import { HOLE, type Primitive } from '../codec/format.js';
import type { Collection } from './collection.js';
import type { Entry } from './entry.js';

/** A decoded value. */
export type Value = Primitive | Node;

/**
 * What a slot of a container holds. In a collection's root that is an {@link Entry}, or a string
 * that is the packed form of one. Anywhere else it is a value.
 */
export type Cell = Value | Entry | typeof HOLE;

/** The live side of a node. It outlives the node when a value is moved. */
export interface Holder {
  readonly node: Node;
  /** Told when a wrapped value gets a new state. */
  changed(): void;
}

/** Ties a stored value to the user's object that it was copied from, while changes to that are saved. */
export interface Linkage {
  /** Told when an entry's value has been decoded, before anything can change it. */
  opened(value: Value): void;
}

/** Anything that knows where it lies. */
export abstract class Child {
  parent: Container | Entry | undefined = undefined;
  slot = 0;
  /** Without a parent: whether it was another process that removed it. */
  stale = false;
  link: Linkage | undefined = undefined;
  /** The watches of the user's objects that stand for this value, and whose changes are not saved. */
  watches: object[] | undefined = undefined;
  /** Only the root of a collection has one. */
  declare collection?: Collection;
}

/** A stored object. */
export abstract class Node extends Child {
  holder: Holder | undefined = undefined;
  /** Stands for the object that this was copied from, or is 0. */
  origin = 0;
}

/** The node that a value now lives in: a part of a removed value may have been stored anew. */
export function current(node: Node): Node {
  return node.holder?.node ?? node;
}

export class Binary extends Node {
  readonly className: string;
  readonly bytes: Buffer;

  constructor(className: string, bytes: Buffer) {
    super();
    this.className = className;
    this.bytes = bytes;
  }
}

/** A value of a type with `encode`. It needs no registration until it is read. */
export class Wrapped extends Node {
  readonly name: string;
  /** Replaced as a whole and never changed, so its identity tells whether the value has changed. */
  content: { readonly version: number | undefined; readonly state: Value };

  constructor(name: string, content: Wrapped['content']) {
    super();
    this.name = name;
    this.content = content;
  }
}

/** The slots of a container as they were at one moment, while the container goes on changing. */
export class FrozenSlots {
  readonly #cells: Cell[];
  readonly #overwritten = new Map<number, Cell>();

  constructor(cells: Cell[]) {
    this.#cells = cells;
  }

  at(slot: number): Cell {
    return this.#overwritten.has(slot) ? this.#overwritten.get(slot) : this.#cells[slot];
  }

  /** Called before a slot is overwritten. */
  keep(slot: number): void {
    if (slot < this.#cells.length && !this.#overwritten.has(slot)) {
      this.#overwritten.set(slot, this.#cells[slot]);
    }
  }
}

/** A node with children. */
export abstract class Container extends Node {
  cells: Cell[];
  override collection: Collection | undefined = undefined;
  #frozen: FrozenSlots[] | undefined = undefined;

  constructor(cells: Cell[]) {
    super();
    this.cells = cells;
    for (let slot = 0; slot < cells.length; slot++) this.adopt(cells[slot], slot);
  }

  /** The number of entries, or the length of a list. */
  abstract get size(): number;

  /** No slot before this one is in use. */
  abstract get firstSlot(): number;

  /** The key or index at which a child lies. */
  abstract keyOf(child: Child): Primitive;

  /** The slot of a key or index, or -1 if nothing is there. */
  abstract slotOf(key: unknown): number;

  /** Takes constant time. Call `thaw` when the view is no longer needed. */
  freeze(): FrozenSlots {
    const view = new FrozenSlots(this.cells);
    (this.#frozen ??= []).push(view);
    return view;
  }

  thaw(view: FrozenSlots): void {
    const others = this.#frozen?.filter((other) => other !== view);
    this.#frozen = others?.length ? others : undefined;
  }

  put(slot: number, cell: Cell): void {
    if (this.#frozen) for (const view of this.#frozen) view.keep(slot);
    this.cells[slot] = cell;
    this.adopt(cell, slot);
  }

  protected get isFrozen(): boolean {
    return this.#frozen !== undefined;
  }

  /** Moves to a new array. Frozen views keep the old one, which nothing changes again. */
  protected moveTo(cells: Cell[]): void {
    this.cells = cells;
    this.#frozen = undefined;
  }

  protected adopt(cell: Cell, slot: number): void {
    if (typeof cell !== 'object' || cell === null) return;
    cell.parent = this;
    cell.slot = slot;
  }
}
