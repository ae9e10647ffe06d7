import { HOLE, type Packed, type Primitive } from '../codec/format.js';
import type { Origins } from '../codec/origin.js';
import type { Shapes } from '../codec/shapes.js';
import type { CollectionKind } from './collection-kind.js';
import type { Rows } from './index/rows.js';

// The tree that holds stored values in memory. A collection's root container holds entries, each
// entry holds one value, and a value is a primitive or a node. Every part points back to its
// parent.

/** A decoded value. */
export type Value = Primitive | Node;

/**
 * What one slot of a container holds: a {@link CachedEntry} in a collection's root, a value in any
 * other container, or `HOLE` if the slot is vacant.
 */
export type Cell = Value | CachedEntry | typeof HOLE;

/**
 * The object behind a node's live value (proxy). When the value is moved to another place in the
 * store, the holder switches to the new node.
 */
export interface NodeHandle {
  readonly node: Node;
  /** Called when the content of a wrapped value has been replaced. */
  changed(): void;
  /** Whether the program has put something unstored on the live value, such as a symbol key. */
  readonly hasOwnState: boolean;
}

/**
 * The part of a link (see `live/late-edits/link.ts`) that an entry uses. A link ties a stored value
 * to its original, so that late edits can be saved.
 */
export interface NodeLink {
  /** Called when an entry's value has been decoded, before anything can change it. */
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

/** A node or an entry: anything that can have a parent, and a slot in it. */
export abstract class Child {
  parent: Container | CachedEntry | undefined = undefined;
  slot = 0;
  /** Who removed it: true for another process, false for this thread. Meaningless while it has a parent. */
  stale = false;
  link: NodeLink | undefined = undefined;
  /** The watches that report late edits of this value's originals. */
  watches: object[] | undefined = undefined;
  /** Set only on the root of a collection. */
  declare collection?: CollectionInfo;
}

/** A stored value that is not a primitive. */
export abstract class Node extends Child {
  holder: NodeHandle | undefined = undefined;
  /** The number of the original that this node was copied from, or 0. See `codec/origin.ts`. */
  origin = 0;
  /** While the parent is still packed, this links the children that it has decoded, newest first. */
  sibling: Node | undefined = undefined;
}

/**
 * The node that currently holds a value. It differs from `node` if the value was removed and then
 * stored again elsewhere.
 */
export function currentNodeOf(node: Node): Node {
  return node.holder?.node ?? node;
}

/** A `Buffer`, typed array, `DataView` or `ArrayBuffer`. */
export class Binary extends Node {
  readonly className: string;
  readonly bytes: Buffer;

  constructor(className: string, bytes: Buffer) {
    super();
    this.className = className;
    this.bytes = bytes;
  }
}

/**
 * A value of a type that has `encode` and `decode`, such as a `Date`. The type need not be
 * registered until the program reads the value.
 */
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

/** A node with children, each in a numbered slot. */
export abstract class Container extends Node {
  override collection: CollectionInfo | undefined = undefined;

  /** The number of keys, or the length of a list. */
  abstract get size(): number;

  /** No slot before this one is in use. */
  abstract get firstSlot(): number;

  /** No slot from this one on is in use. */
  abstract get endSlot(): number;

  /** The key or index of a child. */
  abstract keyOf(child: Child): Primitive;

  /** The key or index of a slot. */
  abstract keyAt(slot: number): Primitive;

  /** The slot of a key or index, or -1 if nothing is there. */
  abstract slotOf(key: unknown): number;

  abstract isVacant(slot: number): boolean;

  /**
   * The value in a slot that is in use. A collection's root loads, decodes and caches the entry if
   * necessary.
   */
  abstract valueAt(slot: number): Value;

  /** Like `valueAt`, but avoids caching what it reads. Use it for one pass over a whole collection. */
  abstract peekAt(slot: number): Value;

  /** What a slot holds in memory. It never reads the disk: an entry that is not loaded gives `null`. */
  abstract cellAt(slot: number): Cell;

  /** The cells of all slots. A collection's root gives only its loaded entries, in any order. */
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
 * One entry of a collection, while it is in memory. Each of its nodes leads to it through `parent`,
 * so a program that holds any part keeps the whole entry alive. `LazyEntry` adds the decoding.
 */
export abstract class CachedEntry extends Child {
  /** The entry as it was read. Undefined once the value has been edited. */
  packed: Packed | undefined;
  /** The approximate size of the entry when packed, in bytes. */
  size: number;
  /** How often its value has been edited since it was read, undone edits included. */
  editCount = 0;
  /** The approximate cost of applying its row's patches, where one small patch costs 1. */
  patchCost = 0;
  /** Origins to give to the nodes once the value is decoded. */
  origins: Origins | undefined = undefined;
  /** Whether the origins saved in its row may be out of date. */
  hasNewOrigins = false;

  /** The `CollectionEntries` that contains this entry, or last contained it. `row` is its row there. */
  owner: EntryOwner | undefined = undefined;
  row = -1;
  /** Its key, unless it is in a list. Filled in on first use. */
  key: Primitive = undefined;
  /** Its row's position guard word at the time it was loaded. See `position-guard.ts`. */
  inheritedGuard = 0;

  /** The approximate heap memory that it takes. */
  heapBytes: number;
  isCached = false;
  /** Whether it has been used since the cache last considered evicting it. */
  isRecent = false;
  /** Whether the open commit has edited it. If so, it cannot be evicted until that commit ends. */
  isKeptForCommit = false;
  /** Whether the program may hold a part of it. False if it has been used only to replay commits. */
  mayBeHeld = false;
  /** Whether `NodeHandle.hasOwnState` has ever been true for one of its nodes. */
  mayHaveOwnState = false;
  /** Its neighbours in the cache's eviction list. */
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

  /** Adds to its heap estimate, and to the cache's total. `bytes` may be negative. */
  charge(bytes: number): void {
    this.heapBytes += bytes;
    if (this.isCached && this.owner) this.owner.cache.entryBytes += bytes;
  }
}

/** All nodes of a value, depth first. A node's index here is its ordinal, as the encoder counts them. */
export function nodesOf(value: unknown, into: Node[] = []): Node[] {
  if (value instanceof Node) into.push(value);
  if (value instanceof Container) for (const cell of value.cells()) nodesOf(cell, into);
  return into;
}

/** Sets the parent and slot of a cell, if it is a node or an entry. */
export function setParent(parent: Container, cell: Cell, slot: number): void {
  if (typeof cell !== 'object' || cell === null) return;
  cell.parent = parent;
  cell.slot = slot;
}
