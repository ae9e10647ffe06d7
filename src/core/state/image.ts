import { packedFrom } from '../codec/reader.js';
import { Writer } from '../codec/writer.js';
import type { AttachmentReference, ListedAttachment } from './attachment-reference.js';
import type { CollectionKind } from './collection-kind.js';
import { idsIn } from './find-attachments.js';
import { NO_ROW } from './index/order.js';
import { BadRead } from './index/segment.js';
import type { EntrySource, ValueStorage } from './index/storage.js';
import { loadPacked } from './load.js';
import { type Operation, writeOperation } from './operation.js';
import { RootList } from './root.js';
import type { State } from './state.js';

// A snapshot is a series of steps. Most kinds are operations: `shape`, `migrate`, `create` and
// `refer`. These are the codes of the two kinds that are not: a batch of entries, and the next
// collection id.
export const ENTRIES = 32;
export const NEXT_ID = 33;

/** Chunks are small, so that making one causes no noticeable pause. Tests change this. */
export const imaging = { chunkBytes: 64 << 10 };

interface FrozenCollection extends EntrySource {
  kind: CollectionKind;
  /** For a list, the rows of its elements in order. */
  order: Int32Array | undefined;
}

/** Writes a state's outline: the steps that create its shapes, migrations and empty collections. */
export function writeOutline(out: Writer, state: State): void {
  const operations = [
    ...state.shapes.all.map(({ keys }): Operation => ({ type: 'shape', keys })),
    ...[...state.migrations].map((name): Operation => ({ type: 'migrate', name })),
    ...state
      .collections()
      .map(({ id, name, kind }): Operation => ({ type: 'create', id, name, kind })),
  ];
  for (const operation of operations) writeOperation(out, operation);
  out.tagged(NEXT_ID, 1);
  out.number(state.nextId);
}

/**
 * A frozen view of a state, which is written out as a snapshot, chunk by chunk, while commits go
 * on. Only the index is copied. The files and buffers that hold the values are kept until `close`.
 */
export class SnapshotImage {
  /** The attachments that the entries refer to. Complete once all chunks have been made. */
  readonly attachments: AttachmentReference[] = [];
  readonly #listed: ListedAttachment[];
  readonly #referred = new Set<string>();
  readonly #storage: ValueStorage;
  readonly #shapeCount: number;
  readonly #collections: FrozenCollection[];
  readonly #out = new Writer();
  // The three parts of the `ENTRIES` step that is being built.
  readonly #keys = new Writer();
  readonly #lengths = new Writer();
  readonly #items = new Writer();

  /** Never call it inside a transaction. */
  constructor(state: State) {
    const { shapes } = state;
    const storage = (this.#storage = state.storage.freeze());
    this.#listed = [...state.attachments.values()];
    this.#shapeCount = shapes.all.length;
    this.#collections = state.collections().map(({ id, kind, root }) => {
      const order = root instanceof RootList ? root.order.copy() : undefined;
      return { id, kind, order, storage, shapes, rows: root.entries.rows.freeze() };
    });
    writeOutline(this.#out, state);
  }

  /** Each chunk is valid until the next is asked for. */
  *chunks(): Generator<Buffer, void> {
    const out = this.#out;
    const { chunkBytes } = imaging;
    for (const collection of this.#collections) {
      const end = collection.order?.length ?? collection.rows.keys.count;
      for (let slot = 0; slot < end;) {
        slot = this.#writeEntries(collection, slot, end);
        if (out.length < chunkBytes) continue;
        yield out.view();
        out.reset();
      }
    }
    for (const listed of this.#listed) {
      if (this.#referred.has(listed.id)) this.attachments.push(listed);
      else listed.goneAt ||= this.#storage.generation;
      writeOperation(out, { ...listed, type: 'refer' });
      if (out.length < chunkBytes) continue;
      yield out.view();
      out.reset();
    }
    if (out.length > 0) yield out.view();
  }

  close(): void {
    this.#storage.close();
    this.#collections.length = 0;
  }

  /** Writes about a chunk's worth of entries, and returns the slot after them. */
  #writeEntries(collection: FrozenCollection, slot: number, end: number): number {
    const [out, keys, lengths, items] = [this.#out, this.#keys, this.#lengths, this.#items];
    const { order, kind } = collection;
    const { chunkBytes } = imaging;
    const index = collection.rows.keys;
    let count = 0;
    for (; keys.length + lengths.length + items.length < chunkBytes && slot < end; slot++) {
      const row = order ? order[slot] : slot;
      if (!order && !index.has(row)) continue;
      count++;
      if (!order) keys.copy(index.bytes, index.startOf(row), index.startOf(row + 1));
      if (kind === 'set') continue;
      const start = items.length;
      if (row !== NO_ROW) this.#writeItem(collection, row);
      lengths.number(items.length - start);
    }
    if (this.#listed.length > 0) {
      for (const id of idsIn(packedFrom(items.bytes, 0, items.length))) this.#referred.add(id);
    }
    out.tagged(ENTRIES, 4);
    out.number(collection.id);
    out.array(order ? 0 : count);
    move(keys, out);
    out.array(kind === 'set' ? 0 : count);
    move(lengths, out);
    out.binaryHead(items.length);
    move(items, out);
    return slot;
  }

  #writeItem(collection: FrozenCollection, row: number): void {
    const { rows, storage } = collection;
    try {
      if (!storage.isLost(rows, row) && rows.lastPatchOf(row) === 0) {
        const { bytes, start, end } = storage.segments.read(rows.extents, rows.extentAt(row));
        return this.#items.copy(bytes, start, end);
      }
    } catch (error) {
      // `loadPacked` below either finds a fallback or throws the proper error.
      if (!(error instanceof BadRead)) throw error;
    }
    this.#items.raw(loadPacked(collection, row, this.#shapeCount));
  }
}

function move(from: Writer, to: Writer): void {
  to.copy(from.bytes, 0, from.length);
  from.reset();
}
