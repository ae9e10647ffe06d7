import { HOLE, MAX_ELEMENTS, type Packed, type Primitive } from '../codec/format.js';
import {
  expect,
  readArray,
  readBytes,
  readCount,
  readPrimitive,
  unpackAll,
} from '../codec/reader.js';
import { Writer } from '../codec/writer.js';
import type { Collection } from './collection.js';
import { checkedKey, weighEntry } from './editor.js';
import { packEntry } from './encode.js';
import { Entry } from './entry.js';
import { List } from './list.js';
import type { Cell, Container, FrozenSlots } from './node.js';
import { type Operation, readOperation, writeOperation, writePrimitives } from './operation.js';
import { idsIn, type Listed, type Reference } from './references.js';
import { State } from './state.js';
import { Table } from './table.js';
import { weigh } from './weigh.js';

// Beside `shape`, `migrate`, `create` and `refer` operations, a snapshot holds these two kinds of step.
const ENTRIES = 32;
const NEXT_ID = 33;

/** Small enough that making one is no noticeable pause. */
const CHUNK_BYTES = 64 << 10;

interface FrozenRoot {
  collection: Collection;
  root: Container;
  slots: FrozenSlots;
  keys: Primitive[] | undefined;
  start: number;
  end: number;
}

/**
 * A state as it was at one moment, written out chunk by chunk while commits go on. Taking one costs
 * nothing for each entry: what is about to change is copied then.
 */
export class Image {
  /** Those that the entries refer to. Complete once all chunks have been made. */
  readonly attachments: Reference[] = [];
  readonly #listed: Listed[];
  readonly #referred = new Set<string>();
  readonly #generation: number;
  readonly #state: State;
  readonly #shapeCount: number;
  readonly #preamble: Operation[];
  readonly #nextId: number;
  readonly #roots: FrozenRoot[];
  readonly #kept = new Map<Entry, Packed>();

  constructor(state: State, generation: number) {
    this.#generation = generation;
    this.#listed = [...state.attachments.values()];
    this.#state = state;
    this.#shapeCount = state.shapes.all.length;
    this.#nextId = state.nextId;
    this.#roots = state.collections().map((collection) => {
      const { root } = collection;
      const keys = root instanceof Table ? root.keys : undefined;
      return {
        collection,
        root,
        keys,
        slots: root.freeze(),
        start: root.firstSlot,
        end: root.cells.length,
      };
    });
    this.#preamble = [
      ...state.shapes.all.map(({ keys }): Operation => ({ type: 'shape', keys })),
      ...[...state.migrations].map((name): Operation => ({ type: 'migrate', name })),
      ...this.#roots.map(({ collection: { id, name, kind } }): Operation => ({
        type: 'create',
        id,
        name,
        kind,
      })),
    ];
    state.images = [...state.images, this];
  }

  /** Called before an entry changes. */
  keep(entry: Entry): void {
    if (!this.#kept.has(entry)) this.#kept.set(entry, this.#pack(entry));
  }

  /** Each chunk is valid until the next is asked for. Never ask inside a transaction. */
  *chunks(): Generator<Buffer, void> {
    const out = new Writer();
    for (const operation of this.#preamble) writeOperation(out, operation);
    out.tagged(NEXT_ID, 1);
    out.number(this.#nextId);
    for (const frozen of this.#roots) {
      for (let slot = frozen.start; slot < frozen.end;) {
        slot = this.#writeEntries(out, frozen, slot);
        if (out.length < CHUNK_BYTES) continue;
        yield out.view();
        out.reset();
      }
    }
    for (const listed of this.#listed) {
      if (this.#referred.has(listed.id)) this.attachments.push(listed);
      else listed.goneAt ||= this.#generation;
      writeOperation(out, { ...listed, type: 'refer' });
      if (out.length < CHUNK_BYTES) continue;
      yield out.view();
      out.reset();
    }
    if (out.length > 0) yield out.view();
  }

  close(): void {
    for (const { root, slots } of this.#roots) root.thaw(slots);
    this.#state.images = this.#state.images.filter((image) => image !== this);
  }

  /** Writes about a chunk's worth of entries, and returns the slot after them. */
  #writeEntries(out: Writer, frozen: FrozenRoot, slot: number): number {
    const keys: Primitive[] = [];
    const items: Packed[] = [];
    for (let bytes = 0; bytes < CHUNK_BYTES && slot < frozen.end; slot++) {
      const cell = frozen.slots.at(slot);
      if (frozen.keys && cell === HOLE) continue;
      const item = this.#itemOf(cell);
      if (frozen.keys) bytes += weigh(keys[keys.push(frozen.keys[slot]) - 1]);
      if (frozen.collection.kind !== 'set') items.push(item);
      bytes += item.length + 1;
    }
    out.tagged(ENTRIES, 4);
    out.number(frozen.collection.id);
    writePrimitives(out, keys);
    writePrimitives(
      out,
      items.map((item) => item.length),
    );
    const joined = items.join('');
    if (this.#listed.length > 0) for (const id of idsIn(joined)) this.#referred.add(id);
    out.binaryHead(joined.length);
    out.raw(joined);
    return slot;
  }

  #itemOf(cell: Cell): Packed {
    if (cell instanceof Entry) return this.#kept.get(cell) ?? this.#pack(cell);
    return typeof cell === 'string' ? cell : '';
  }

  #pack(entry: Entry): Packed {
    // The entry keeps these bytes, and any image may then copy them, so they use no shape that the
    // oldest image lacks.
    const { shapes, images } = this.#state;
    const shapeOf = (keys: readonly string[]) => {
      const id = shapes.find(keys);
      return id !== undefined && id < images[0].#shapeCount ? id : undefined;
    };
    return (entry.packed ??= packEntry(entry, shapeOf));
  }
}

/** Makes a state from the chunks of a snapshot. Entries are indexed, and not decoded. */
export function restoreImage(chunks: Iterable<Buffer>): State {
  const state = new State();
  for (const chunk of chunks) {
    for (const wire of unpackAll(chunk).map(readArray)) {
      if (wire[0] === ENTRIES) restoreEntries(state, wire);
      else if (wire[0] === NEXT_ID) state.nextId = Math.max(state.nextId, readCount(wire[1]));
      else {
        const operation = readOperation(wire);
        expect(operation.type !== 'edit', 'no edit in a snapshot');
        state.replay([operation]);
      }
    }
  }
  for (const { root } of state.collections()) {
    if (!(root instanceof Table)) continue;
    root.indexLoaded();
    expect(root.size === root.cells.length, 'distinct keys');
  }
  return state;
}

function restoreEntries(state: State, wire: unknown[]): void {
  const collection = state.withId(readCount(wire[1]));
  const { root, kind } = collection;
  const keys = readArray(wire[2]);
  const lengths = readArray(wire[3]);
  // Slices of one string share its memory, so an entry costs a few words until it is used.
  const joined = readBytes(wire[4]).toString('latin1');
  let end = 0;
  let bytes = 0;
  const cells: Cell[] =
    kind === 'set'
      ? keys.map(() => null)
      : lengths.map((length) => joined.slice(end, (end += readCount(length))) || HOLE);
  expect(end === joined.length, 'as many bytes as the lengths add up to');
  expect(root.cells.length + cells.length <= MAX_ELEMENTS, 'a collection within the size limit');
  if (root instanceof List) root.splice(root.size, 0, cells);
  else if (root instanceof Table) {
    expect(keys.length === cells.length && !cells.includes(HOLE), 'an entry for each key');
    const checked = keys.map((key) => checkedKey(root, readPrimitive(key)));
    root.load(checked, cells);
    for (const key of checked) bytes += weigh(key);
  }
  for (const cell of cells) bytes += weighEntry(cell);
  state.grow(collection, bytes);
}
