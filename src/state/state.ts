import type { Primitive } from '../codec/format.js';
import { expect } from '../codec/reader.js';
import { Shapes } from '../codec/shapes.js';
import { Collection } from './collection.js';
import { Editor } from './editor.js';
import { valueAt } from './entry.js';
import type { Image } from './image.js';
import { type Cell, Container, Node } from './node.js';
import type { Operation } from './operation.js';
import type { Listed } from './references.js';
import type { Table } from './table.js';
import { UndoLog } from './undo.js';
import { weigh } from './weigh.js';

/** Everything that a store holds, at one generation. */
export class State {
  shapes = new Shapes();
  migrations = new Set<string>();
  /** By id. An item is replaced whenever a commit refers to its attachment. */
  attachments = new Map<string, Listed>();
  /** The bytes of the attachments that were first listed since this thread's last snapshot. */
  attachedBytes = 0;
  nextId = 0;
  /** About how many bytes a snapshot takes, and never much less. */
  bytes = 0;
  /** Snapshots being written, which must hear of an entry before it changes. */
  images: Image[] = [];
  /** Tables with many vacant slots, which wait for the end of the commit. */
  readonly untidy = new Set<Table>();
  /** Some of the big containers inside entries that have been edited, and so may be queues. */
  readonly bigContainers = new Set<Container>();
  #byId = new Map<number, Collection>();
  #byName = new Map<string, Collection>();

  /** The step that undoes most edits. */
  readonly refill = (table: Table, slot: number, cell: Cell) =>
    Editor.refill(this, table, slot, cell);

  /** In the order of their creation. */
  collections(): Collection[] {
    return [...this.#byId.values()].sort((a, b) => a.id - b.id);
  }

  named(name: string): Collection | undefined {
    return this.#byName.get(name);
  }

  withId(id: number): Collection {
    const collection = this.#byId.get(id);
    expect(collection !== undefined, 'a collection that exists');
    return collection;
  }

  /** Applies a commit that was read: wholly, or not at all if an operation does not fit. */
  replay(operations: Iterable<Operation>): void {
    const undo = new UndoLog();
    try {
      for (const operation of operations) this.apply(operation, true, undo);
    } catch (error) {
      undo.rollBack();
      throw error;
    }
    this.settle();
  }

  /** Applies an operation, and notes how to take it back. One that does not fit changes nothing. */
  apply(operation: Operation, isRemote: boolean, undo: UndoLog): void {
    switch (operation.type) {
      case 'edit': {
        const node = this.#resolve(operation.id, operation.path);
        return void new Editor(this, node, operation.path.length, isRemote).apply(
          operation.edit,
          undo,
        );
      }
      case 'create': {
        const { id, name, kind } = operation;
        const { nextId } = this;
        expect(id >= nextId && !this.#byName.has(name), 'a new id and a new name');
        const collection = new Collection(id, name, kind, this.shapes);
        collection.bytes = weigh(name) + 16;
        this.nextId = id + 1;
        this.#add(collection);
        return undo.note(() => {
          this.#remove(collection, false);
          this.nextId = nextId;
        });
      }
      case 'drop': {
        const collection = this.withId(operation.id);
        this.#remove(collection, isRemote);
        return undo.note(() => this.#add(collection));
      }
      case 'shape':
        undo.note(this.shapes.define(operation.keys));
        return this.#count(operation.keys.join(), undo);
      case 'refer':
        return this.#refer(operation, undo);
      case 'migrate':
        this.migrations.add(operation.name);
        undo.note(() => this.migrations.delete(operation.name));
        return this.#count(operation.name, undo);
    }
  }

  grow(collection: Collection, bytes: number): void {
    collection.bytes += bytes;
    this.bytes += bytes;
  }

  /** Does the upkeep that must wait until nothing can be undone. */
  settle(): void {
    if (this.untidy.size === 0) return;
    for (const table of this.untidy) if (table.isUntidy) table.tidy();
    this.untidy.clear();
  }

  /**
   * Becomes a later state of the same store, keeping the identity of the collections that are in
   * both. `carry` may move what is held in an old root to the new; the rest of it goes stale.
   */
  become(later: State, carry: (from: Container, to: Container) => void): void {
    for (const old of this.collections()) {
      const fresh = later.#byId.get(old.id);
      this.#remove(old, true);
      if (!fresh) continue;
      old.isDropped = false;
      carry(old.root, fresh.root);
      // The old root keeps a dropped collection, through which its entries can still be decoded.
      const oldRoot = old.root;
      [old.root, old.shapes, old.bytes] = [fresh.root, fresh.shapes, fresh.bytes];
      old.root.collection = old;
      oldRoot.collection = fresh;
      fresh.isDropped = true;
      later.#byId.set(old.id, old);
      later.#byName.set(old.name, old);
    }
    this.#byId = later.#byId;
    this.#byName = later.#byName;
    this.shapes = later.shapes;
    this.migrations = later.migrations;
    this.attachments = later.attachments;
    this.attachedBytes = 0;
    this.bigContainers.clear();
    this.nextId = later.nextId;
    this.bytes = later.bytes;
  }

  #resolve(id: number, path: Primitive[]): Node {
    let node: Node = this.withId(id).root;
    for (const key of path) {
      const slot: number = node instanceof Container ? node.slotOf(key) : -1;
      const child: unknown = slot < 0 ? undefined : valueAt(node as Container, slot);
      expect(child instanceof Node, 'a path that leads to an object');
      node = child;
    }
    return node;
  }

  #refer(listed: Listed, undo: UndoLog): void {
    const { attachments, attachedBytes } = this;
    const old = attachments.get(listed.id);
    attachments.set(listed.id, { ...listed });
    if (!old) this.attachedBytes += listed.size;
    undo.note(() => {
      this.attachedBytes = attachedBytes;
      return old ? attachments.set(old.id, old) : attachments.delete(listed.id);
    });
  }

  #count(text: string, undo: UndoLog): void {
    const bytes = weigh(text) + 4;
    this.bytes += bytes;
    undo.note(() => (this.bytes -= bytes));
  }

  #add(collection: Collection): void {
    this.#byId.set(collection.id, collection);
    this.#byName.set(collection.name, collection);
    this.bytes += collection.bytes;
    collection.isDropped = false;
  }

  #remove(collection: Collection, isRemote: boolean): void {
    this.#byId.delete(collection.id);
    this.#byName.delete(collection.name);
    this.bytes -= collection.bytes;
    collection.isDropped = true;
    collection.root.stale = isRemote;
  }
}
