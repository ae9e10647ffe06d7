import { HOLE, type Packed, type Primitive } from '../codec/format.js';
import type { Origins } from '../codec/origin.js';
import type { Shapes } from '../codec/shapes.js';
import type { CollectionKind } from './collection-kind.js';
import type { Rows } from './index/rows.js';

/** A decoded value. */
export type Value = Primitive | Node;

/** What a slot of a container holds: an {@link CachedEntry} in a collection's root, and a value anywhere else. */
export type Cell = Value | CachedEntry | typeof HOLE;

/** The live side of a node. It outlives the node when a value is moved. */
export interface Holder {
  readonly node: Node;
  /** Told when a wrapped value gets a new state. */
  changed(): void;
  /** Whether the program has put something on the live value that is not stored. */
  readonly hasOwnState: boolean;
}

/** Ties a stored value to the user's object that it was copied from, while changes to that are saved. */
export interface Linkage {
  /** Told when an entry's value has been decoded, before anything can change it. */
  opened(value: Value): void;
}

/** The part of a `Collection` that its root and its entries can use. */
export interface CollectionInfo {
  readonly id: number;
  readonly name: string;
  readonly kind: CollectionKind;
  readonly shapes: Shapes;
  readonly isDropped: boolean;
  copiedInRun: number;
  grow(bytes: number): void;
}

/** Anything that knows where it lies. */
export abstract class Child {
  parent: Container | CachedEntry | undefined = undefined;
  slot = 0;
  /** Without a parent: whether it was another process that removed it. */
  stale = false;
  link: Linkage | undefined = undefined;
  /** The watches of the user's objects that stand for this value, and whose changes are not saved. */
  watches: object[] | undefined = undefined;
  /** Only the root of a collection has one. */
  declare collection?: CollectionInfo;
}

/** A stored object. */
export abstract class Node extends Child {
  holder: Holder | undefined = undefined;
  /** Stands for the object that this was copied from, or is 0. */
  origin = 0;
  /** While its parent is packed: the node that was made of that before this one. */
  sibling: Node | undefined = undefined;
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

/** A node with children. Each lies in a numbered slot. */
export abstract class Container extends Node {
  override collection: CollectionInfo | undefined = undefined;

  /** The number of entries, or the length of a list. */
  abstract get size(): number;

  /** No slot before this one is in use. */
  abstract get firstSlot(): number;

  /** No slot from this one on is in use. */
  abstract get endSlot(): number;

  /** The key or index at which a child lies. */
  abstract keyOf(child: Child): Primitive;

  /** The key or index of a slot. */
  abstract keyAt(slot: number): Primitive;

  /** The slot of a key or index, or -1 if nothing is there. */
  abstract slotOf(key: unknown): number;

  abstract isVacant(slot: number): boolean;

  /** The value in a slot that is in use. An entry is read and decoded if need be, and cached. */
  abstract valueAt(slot: number): Value;

  /** As `valueAt`, but keeps little of what it reads: for one pass over a whole collection. */
  abstract peekAt(slot: number): Value;

  /** What a slot holds in memory. It reads nothing, and gives `null` for an entry that is only on disk. */
  abstract cellAt(slot: number): Cell;

  /** The same for all slots. A collection's root gives only its entries that are in memory, in any order. */
  abstract cells(): readonly Cell[];
}

/** The part of `CollectionEntries` that an entry, and the code that has only the entry, can use. */
export interface EntryOwner {
  readonly collection: CollectionInfo;
  readonly isList: boolean;
  readonly rows: Rows;
  readonly cache: { entryBytes: number };
  touch(entry: CachedEntry): CachedEntry;
  evict(entry: CachedEntry): void;
  detach(row: number): CachedEntry | undefined;
}

/**
 * A top-level entry while it is in memory. Each of its parts leads to it through `parent`, so a program
 * that holds one keeps them all.
 */
export abstract class CachedEntry extends Child {
  /** Undefined once the value differs from it. */
  packed: Packed | undefined;
  /** About how many bytes it takes when it is packed. */
  size: number;
  /** How often its value has been edited since it was read, undone edits included. */
  editCount = 0;
  /** About what its row's patches cost to apply, counted in small patches. */
  patchCost = 0;
  /** Origins that wait for the value to be decoded. */
  origins: Origins | undefined = undefined;
  /** Whether its nodes may have other origins than its row says. */
  hasNewOrigins = false;

  /** The collection that has or had it, and its row there. */
  owner: EntryOwner | undefined = undefined;
  row = -1;
  /** Its key in a table, once that has been asked for. */
  key: Primitive = undefined;
  /** What its row said of the position guard when it was read: see `guard.ts`. */
  inheritedGuard = 0;

  /** About how much of the heap it takes. */
  heapBytes: number;
  isCached = false;
  /** Whether it has been used since the cache last looked at it. */
  isRecent = false;
  /** Whether the open commit has edited it, which keeps it out of the cache until that ends. */
  isPinned = false;
  /** False as long as only the replay of commits has used it, so that nothing can hold a part of it. */
  mayBeHeld = false;
  /** Whether one of its holders has had state of its own. */
  mayHaveOwnState = false;
  /** Its neighbours in the cache. */
  older: CachedEntry | undefined = undefined;
  newer: CachedEntry | undefined = undefined;

  constructor(packed: Packed, heapBytes: number) {
    super();
    this.packed = packed;
    this.size = packed.length;
    this.heapBytes = heapBytes;
  }

  /** The packed creation stamp that comes before the value: see `writeBirth`. */
  abstract get birth(): Packed;

  /** Whether the value has been decoded. */
  abstract get isOpen(): boolean;

  /** The value if it has been decoded, and otherwise undefined. */
  abstract get decoded(): Value;

  /** Returns the value, which the first call decodes. */
  abstract open(shapes: Shapes): Value;

  /** Gives the value's nodes their origins, now or when they are decoded. */
  abstract receiveOrigins(origins: Origins): void;

  /** Must be called before the value is edited. It drops the packed bytes, which go out of date. */
  abstract beforeEdit(): void;

  /** Whether anything in memory may refer to the value or its parts. */
  get isInUse(): boolean {
    return this.isOpen || this.hasNewOrigins || (this.link ?? this.watches) !== undefined;
  }

  /** Counts heap that it has come to take, or has given up. */
  charge(bytes: number): void {
    this.heapBytes += bytes;
    if (this.isCached && this.owner) this.owner.cache.entryBytes += bytes;
  }
}

/** A value's nodes, in the order in which the encoder numbers them. */
export function nodesOf(value: unknown, into: Node[] = []): Node[] {
  if (value instanceof Node) into.push(value);
  if (value instanceof Container) for (const cell of value.cells()) nodesOf(cell, into);
  return into;
}

/** Tells a cell where it now lies. */
export function adopt(parent: Container, cell: Cell, slot: number): void {
  if (typeof cell !== 'object' || cell === null) return;
  cell.parent = parent;
  cell.slot = slot;
}
