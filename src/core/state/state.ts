import { ignoreErrors } from '../../errors.js';
import type { FileOffset } from '../../storage/bytes/stored-file.js';
import type { Primitive } from '../codec/format.js';
import { expect } from '../codec/reader.js';
import { Shapes } from '../codec/shapes.js';
import { Writer } from '../codec/writer.js';
import { entryOf, nodeAt } from './ancestry.js';
import type { ListedAttachment } from './attachment-reference.js';
import { Cache } from './cache.js';
import { Collection } from './collection.js';
import { Editor } from './editor.js';
import { CollectionEntries } from './entries.js';
import type { Payload } from './index/segments.js';
import { type SharedResources, ValueStorage } from './index/storage.js';
import { type CachedEntry, type Cell, Container, type Node } from './node.js';
import {
  type Edit,
  forEachOperation,
  type Operation,
  recordEdit,
  type WrittenOperation,
} from './operation.js';
import { addPatch, fold, isFoldDue } from './patching.js';
import { isRoot, type Root } from './root.js';
import { editRoot, snapshotBytesOfRoot } from './root-editor.js';
import { packedBytesOf } from './size-estimates.js';
import { UndoLog } from './undo.js';
import type { ValueTable } from './value-table.js';

/** The approximate time to replay a commit, in microseconds: for each commit, edit and byte. */
const REPLAY_US = { perCommit: 1, ofRoot: 3, insideEntry: 12, perByte: 1 / 250 };

const scratch = new Writer();

/** Everything that a store holds, at one generation. */
export class State {
  storage: ValueStorage;
  shapes = new Shapes();
  migrations = new Set<string>();
  /**
   * The known attachments, by id. Each commit that refers to one replaces its record, so
   * `referredAt` is the generation of the last such commit.
   */
  attachments = new Map<string, ListedAttachment & { referredAt: number }>();
  /** The bytes of the attachments that were first listed since this thread's last snapshot. */
  attachedBytes = 0;
  nextId = 0;
  /**
   * The approximate time, in microseconds, that an open would need to reach this state. It restarts
   * at 0 when the state is loaded from an index file.
   */
  replayUs = 0;
  // Work that `tidyAfterCommit` does when the commit ends.
  readonly untidy = new Set<ValueTable>();
  #keptForCommit: CachedEntry[] = [];
  #editedRoots: Root[] = [];
  #byId = new Map<number, Collection>();
  #byName = new Map<string, Collection>();

  constructor(resources: SharedResources = { cache: new Cache() }) {
    this.storage = new ValueStorage(resources);
  }

  /** The approximate size of a snapshot. The estimate is never much too low. */
  get bytes(): number {
    return this.storage.liveBytes;
  }

  get entryCount(): number {
    let count = 0;
    for (const { root } of this.#byId.values()) count += root.size;
    return count;
  }

  /** The memory that the index takes, outside the heap. */
  get indexBytes(): number {
    const { patches, segments } = this.storage;
    const ofRows = this.collections().reduce((sum, { root }) => sum + root.indexBytes, 0);
    return ofRows + patches.words.byteLength + segments.bufferBytes;
  }

  /** In the order of their creation. */
  collections(): Collection[] {
    return [...this.#byId.values()].sort((a, b) => a.id - b.id);
  }

  named(name: string): Collection | undefined {
    return this.#byName.get(name);
  }

  find(id: number): Collection | undefined {
    return this.#byId.get(id);
  }

  withId(id: number): Collection {
    const collection = this.find(id);
    expect(collection !== undefined, 'a collection that exists');
    return collection;
  }

  /**
   * Describes a payload that is about to be read or written at `fileOffset`. Without an offset, the
   * payload is in no file.
   */
  payloadAt(bytes: Buffer, fileOffset: FileOffset | undefined): Payload {
    const { segments } = this.storage;
    return {
      bytes,
      segment: fileOffset && segments.ofFile(fileOffset.file),
      offset: fileOffset?.offset ?? 0,
    };
  }

  /**
   * Applies a commit that was read from the backend. If any operation is invalid, it throws and
   * nothing has changed. `inspect` is called with each operation before it is applied.
   */
  replay(
    generation: number,
    bytes: Buffer,
    fileOffset?: FileOffset,
    inspect?: (operation: Operation) => void,
  ): void {
    const payload = this.payloadAt(bytes, fileOffset);
    const undo = new UndoLog();
    try {
      forEachOperation(payload, (operation, written) => {
        inspect?.(operation);
        this.apply(operation, true, undo, written);
      });
      this.noteCommit(generation, payload, bytes.length);
    } catch (error) {
      undo.rollBack();
      throw error;
    } finally {
      this.tidyAfterCommit();
    }
  }

  /** Call when a commit's operations have been applied and the backend has stored it. */
  noteCommit(generation: number, payload: Payload, length: number): void {
    const { storage } = this;
    storage.generation = generation;
    storage.segments.generation = payload.segment?.generation ?? storage.segments.generation;
    storage.segments.remember(payload, length);
    this.replayUs += REPLAY_US.perCommit + length * REPLAY_US.perByte;
  }

  /**
   * Applies an edit to a stored node, and adds its undo steps to `undo`. `depth` is the length of
   * the node's path. Returns the cells that the edit removed.
   */
  edit(
    node: Node,
    depth: number,
    edit: Edit,
    written: WrittenOperation,
    isRemote: boolean,
    undo: UndoLog,
  ): readonly Cell[] {
    if (node instanceof Container && isRoot(node)) {
      this.replayUs += REPLAY_US.ofRoot * Math.max(written.itemStarts.length, 1);
      if (this.#editedRoots.at(-1) !== node) this.#editedRoots.push(node);
      return editRoot(node, edit, written, isRemote, undo);
    }
    const entry = entryOf(node);
    expect(entry?.owner instanceof CollectionEntries, 'a node inside an entry');
    const { owner } = entry;
    if (!entry.isKeptForCommit) this.#keptForCommit.push(entry);
    owner.keepForCommit(entry);
    const { bigContainers } = owner.cache;
    if (node instanceof Container) bigContainers.offer(node);
    const removed = new Editor(this, node, depth, isRemote).apply(edit, undo);
    if (removed.length > 0) bigContainers.noteRemoval();
    addPatch(owner, entry, written, undo);
    this.replayUs += REPLAY_US.insideEntry;
    return removed;
  }

  /**
   * Applies an operation, and adds its undo steps to `undo`. Without `written`, an edit is in no
   * payload, so its bytes are kept in memory.
   */
  apply(operation: Operation, isRemote: boolean, undo: UndoLog, written?: WrittenOperation): void {
    switch (operation.type) {
      case 'edit': {
        const { id, path, edit } = operation;
        const node = this.#resolve(id, path);
        return void this.edit(
          node,
          path.length,
          edit,
          written ?? inMemory(id, path, edit),
          isRemote,
          undo,
        );
      }
      case 'create': {
        const { id, name, kind } = operation;
        const { nextId } = this;
        expect(id >= nextId && !this.#byName.has(name), 'a new id and a new name');
        const collection = new Collection(id, name, kind, this.shapes, this.storage);
        collection.bytes = emptyCollectionBytes(name);
        this.nextId = id + 1;
        this.#add(collection);
        return undo.note(() => {
          this.#remove(collection, false);
          this.#editedRoots.push(collection.root);
          this.nextId = nextId;
        });
      }
      case 'drop': {
        const collection = this.withId(operation.id);
        this.#remove(collection, isRemote);
        this.#editedRoots.push(collection.root);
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

  /** Does the cleanup that must wait until the commit can no longer be undone. Never throws. */
  tidyAfterCommit(): void {
    if (this.#keptForCommit.length > 0) this.#releaseKeptEntries();
    if (this.untidy.size > 0) {
      for (const table of this.untidy) if (table.isUntidy) table.tidy();
      this.untidy.clear();
    }
    while (this.#editedRoots.length > 0) {
      const root = this.#editedRoots.pop() as Root;
      if (root.collection?.isDropped) root.empty();
      else if (root.entries.rows.keys.isUntidy) ignoreErrors(() => root.tidy());
    }
    this.storage.resources.cache.bigContainers.forgetRemoved();
    if (this.storage.isFreeingDue(this)) ignoreErrors(() => this.freeUnused());
  }

  /** Frees the files and the memory that no entry needs. Never call it inside a transaction. */
  freeUnused(): void {
    const { storage } = this;
    const { lostSegment } = storage;
    storage.freeUnused(this.collections().map(({ root }) => root.entries.rows));
    if (!lostSegment || storage.lostSegment) return;
    // No lost rows (see `ValueStorage.lostSegment`) remain. Their sizes were unknown and could not
    // be subtracted, so recompute the collections' sizes.
    for (const collection of this.collections())
      collection.grow(
        emptyCollectionBytes(collection.name) +
          snapshotBytesOfRoot(collection.root) -
          collection.bytes,
      );
  }

  /** Releases its files and its part of the cache. Values that the program holds do not change. */
  close(): void {
    for (const { root } of this.#byId.values()) root.empty();
    this.storage.close();
  }

  /**
   * Takes over the contents of a later state of the same store. A collection that is in both keeps
   * its `Collection` object. `carry` may move values that the program holds from an old root to the
   * new one. All other held values become stale, as if another process had removed them.
   */
  become(later: State, carry: (from: Root, to: Root) => void): void {
    for (const old of this.collections()) {
      const fresh = later.#byId.get(old.id);
      this.#remove(old, true);
      if (fresh) {
        old.isDropped = false;
        carry(old.root, fresh.root);
      }
      old.root.entries.abandon();
      if (!fresh) continue;
      // Swap the two `Collection` objects. The old root gets `fresh`, marked as dropped, so that
      // the old entries can still be decoded.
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
    this.attachedBytes = later.attachedBytes;
    this.nextId = later.nextId;
    this.storage.close();
    this.storage = later.storage;
    this.replayUs = later.replayUs;
  }

  #resolve(id: number, path: Primitive[]): Node {
    const { root } = this.withId(id);
    if (path.length === 0) return root;
    const slot = root.slotOf(path[0]);
    expect(slot >= 0 && root.collection?.kind !== 'set', 'a path that leads to an object');
    return nodeAt(root.entries.get(root.rowAt(slot)).open(this.shapes), path, 1);
  }

  #releaseKeptEntries(): void {
    for (const entry of this.#keptForCommit.splice(0)) {
      const { owner, parent } = entry;
      entry.isKeptForCommit = false;
      if (!(owner instanceof CollectionEntries) || !parent || owner.collection.isDropped) continue;
      if (isFoldDue(owner, entry)) ignoreErrors(() => fold(owner, entry));
      owner.attach(entry);
    }
  }

  #refer(listed: ListedAttachment, undo: UndoLog): void {
    const { attachments, attachedBytes } = this;
    const old = attachments.get(listed.id);
    attachments.set(listed.id, { ...listed, referredAt: this.storage.generation + 1 });
    if (!old) this.attachedBytes += listed.size;
    undo.note(() => {
      this.attachedBytes = attachedBytes;
      return old ? attachments.set(old.id, old) : attachments.delete(listed.id);
    });
  }

  #count(text: string, undo: UndoLog): void {
    const bytes = packedBytesOf(text) + 4;
    this.storage.liveBytes += bytes;
    undo.note(() => (this.storage.liveBytes -= bytes));
  }

  #add(collection: Collection): void {
    this.#byId.set(collection.id, collection);
    this.#byName.set(collection.name, collection);
    this.storage.liveBytes += collection.bytes;
    collection.isDropped = false;
  }

  #remove(collection: Collection, isRemote: boolean): void {
    this.#byId.delete(collection.id);
    this.#byName.delete(collection.name);
    this.storage.liveBytes -= collection.bytes;
    collection.isDropped = true;
    collection.root.stale = isRemote;
  }
}

function emptyCollectionBytes(name: string): number {
  return packedBytesOf(name) + 16;
}

function inMemory(id: number, path: Primitive[], edit: Edit): WrittenOperation {
  const { bytes } = scratch;
  scratch.reset();
  const written = { bytes, segment: undefined, offset: 0, start: 0, end: 0, itemStarts: [] };
  return recordEdit(scratch, id, path, edit, written);
}
