import {
  badKey,
  CYCLE,
  type Encoder,
  returnEncoder,
  sourceOf,
  takeEncoder,
  TOO_BIG,
  TOO_MANY,
} from '../codec/encoder.js';
import {
  HOLE,
  isPrimitive,
  MAX_ELEMENTS,
  MAX_VALUE_BYTES,
  type Packed,
  type Primitive,
} from '../codec/format.js';
import type { Origins } from '../codec/origin.js';
import { entryOf, isWithin, noteNewOrigins, pathOf } from '../state/ancestry.js';
import { collectionOf } from '../state/collection.js';
import { holdsPrimitive } from '../state/compare.js';
import { Editor } from '../state/editor.js';
import { List } from '../state/list.js';
import { CachedEntry, type Cell, type Container, type Node, nodesOf } from '../state/node.js';
import type { Edit } from '../state/operation.js';
import { applyOrigins, compactOrigins } from '../state/origins.js';
import { entryAt, isRoot, type Root } from '../state/root.js';
import { packedBytesOf } from '../state/size-estimates.js';
import type { Table } from '../state/table.js';
import { UndoLog } from '../state/undo.js';
import type { Host } from './host.js';
import { followRemoved, type Movable, noteCopy } from './moves.js';
import { cannotStore, withFullPath } from './refusals.js';

/** An encoded value that is about to be put in a container, and what it was made from. */
interface IncomingCopy {
  key: Primitive;
  original: unknown;
  item: Packed;
  origins: Encoder['origins'];
  sources: Encoder['sources'];
}

/** Turns one call on a live value into operations. It leaves out operations that would change nothing. */
export class Mutation<N extends Node = Node> {
  readonly node: N;
  readonly #host: Host;
  readonly #isMerge: boolean;

  /** `isMerge` is true when it saves a late edit. The merge then keeps the links up to date itself. */
  constructor(target: { node: N; host: Host }, isMerge = false) {
    this.node = target.node;
    this.#host = target.host;
    this.#isMerge = isMerge;
  }

  /** The slot of a key, after saving any late edit of that key. */
  slotOf(this: Mutation<Container>, key: unknown): number {
    if (this.node.link) this.#host.lateEdits.links?.beforeKey(this.node, key);
    return this.node.slotOf(key);
  }

  set(this: Mutation<Container>, key: unknown, value: unknown): void {
    const slot = this.slotOf(key);
    if (slot >= 0 && this.#holds(slot, value)) return;
    this.#checkKey(key, slot);
    const copy = this.#copy(key, value);
    const removed = this.#apply({ type: 'set', key, item: copy.item }, value);
    this.#recordSource(copy);
    followRemoved(removed);
  }

  add(this: Mutation<Table>, key: unknown): void {
    if (this.slotOf(key) >= 0) return;
    this.#checkKey(key, -1);
    this.apply({ type: 'add', key });
  }

  delete(this: Mutation<Container>, key: unknown): boolean {
    if (!isPrimitive(key) || this.slotOf(key) < 0) return false;
    this.apply({ type: 'delete', key });
    return true;
  }

  /** As an array's `splice`, but the range must exist. `HOLE` among the values leaves a hole. */
  splice(this: Mutation<List>, start: number, count: number, values: readonly unknown[]): void {
    const list = this.node;
    const isThere = (value: unknown, i: number) => {
      const slot = list.slotOf(start + i);
      return slot < 0 ? value === HOLE : this.#holds(slot, value);
    };
    if (count === values.length && values.every(isThere)) return;
    this.checkSize(list.size - count + values.length);
    const copies: IncomingCopy[] = [];
    const items = values.map((value, i) => {
      if (value === HOLE) return null;
      return copies[copies.push(this.#copy(start + i, value)) - 1].item;
    });
    const removed = this.#apply({ type: 'splice', start, count, items }, values);
    for (const copy of copies) this.#recordSource(copy);
    followRemoved(removed);
  }

  /** Makes an edit that copies no value. */
  apply(edit: Edit): void {
    followRemoved(this.#apply(edit));
  }

  checkSize(size: number): void {
    if (size > MAX_ELEMENTS) throw cannotStore(this.node, [], TOO_MANY, 'PERDURE_LIMIT');
  }

  #checkKey(this: Mutation<Container>, key: unknown, slot: number): asserts key is Primitive {
    const { node } = this;
    if (slot >= 0) return;
    if (!isPrimitive(key)) throw cannotStore(node, [], badKey(key));
    this.checkSize(node instanceof List ? Number(key) + 1 : node.size + 1);
    const isShort = typeof key === 'string' && key.length < MAX_VALUE_BYTES / 4;
    if (!isShort && packedBytesOf(key) > MAX_VALUE_BYTES)
      throw cannotStore(node, [key], TOO_BIG, 'PERDURE_LIMIT');
  }

  /** Whether the slot has this value already, so that storing it would change nothing. */
  #holds(this: Mutation<Container>, slot: number, value: unknown): boolean {
    if (isPrimitive(value)) return holdsPrimitive(this.node, slot, value);
    const given = (sourceOf(value) as Movable | undefined)?.node;
    const cell = this.node.cellAt(slot);
    if (given) return given === (cell instanceof CachedEntry ? cell.decoded : cell);
    return !this.#isMerge && this.#host.lateEdits.links?.storeAgain(value, cell) === true;
  }

  #copy(this: Mutation<Container>, key: Primitive, original: unknown): IncomingCopy {
    const { node } = this;
    const draft = collectionOf(node) && this.#host.draft;
    const encoder = takeEncoder();
    try {
      encoder.start(this.#host.types, draft?.shapeOf, pathOf(node).length);
      if (node.collection) draft?.beginEntry(encoder.out);
      encoder.value(original, node instanceof List);
      const { origins, sources } = encoder;
      if (sources && liesInAny(node, sources)) throw cannotStore(node, [key], CYCLE);
      return { key, original, item: encoder.out.toPacked(), origins, sources };
    } catch (error) {
      throw withFullPath(error, node, [key]);
    } finally {
      returnEncoder(encoder);
    }
  }

  /** Makes an edit and adds it to the commit. Returns the cells that it removed. */
  #apply(edit: Edit, incoming?: unknown): readonly Cell[] {
    const { node } = this;
    const { state, draft, lateEdits } = this.#host;
    lateEdits.beforeEdit(node, edit, incoming, this.#isMerge);
    const collection = collectionOf(node);
    const path = pathOf(node);
    if (!collection || !draft)
      return new Editor(state, node, path.length, false).apply(edit, draft?.undo ?? new UndoLog());
    const entry = entryOf(node);
    const sizeBefore = entry?.size ?? 0;
    const removed = draft.edit(collection.id, path, node, edit);
    if (entry && entry.size > MAX_VALUE_BYTES && entry.size > sizeBefore) {
      throw cannotStore(node, [], TOO_BIG, 'PERDURE_LIMIT');
    }
    return removed;
  }

  /**
   * Remembers what a stored copy was made from, for `indexOf`, for moves and for late edits. It avoids
   * decoding a top-level entry where it can.
   */
  #recordSource(
    this: Mutation<Container>,
    { key, original, item, origins, sources }: IncomingCopy,
  ): void {
    if (isPrimitive(original)) return;
    const { node } = this;
    const host = this.#host;
    if (isRoot(node) && !sources) {
      if (origins) keepOrigins(node, node.slotOf(key), item, compactOrigins(origins));
    } else if (origins || sources) {
      const nodes = nodesOf(node.valueAt(node.slotOf(key)));
      if (origins) applyOrigins(nodes, origins);
      if (origins) noteNewOrigins(nodes[0]);
      for (const { ordinal, source } of sources ?? []) {
        noteCopy(source as Movable, nodes[ordinal], host);
      }
    }
    if (!this.#isMerge && !sourceOf(original)) host.lateEdits.stored(original, node, key, item);
  }
}

function keepOrigins(root: Root, slot: number, item: Packed, origins: Origins): void {
  if (typeof origins === 'number') return root.entries.setOrigins(root.rowAt(slot), origins);
  const entry = entryAt(root, slot, item);
  entry.receiveOrigins(origins);
  entry.hasNewOrigins = true;
}

/**
 * Whether `node` lies inside one of the live values that are being copied into it, which would be a
 * cycle.
 */
function liesInAny(node: Node, sources: NonNullable<Encoder['sources']>): boolean {
  return sources.some(({ source }) => isWithin(node, (source as Movable).node));
}
