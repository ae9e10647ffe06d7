import { builtInTypes } from '../codec/built-in-types.js';
import { type Encoder, withEncoder } from '../codec/encoder.js';
import { type Packed, Tag } from '../codec/format.js';
import type { ShapeLookup, Shapes } from '../codec/shapes.js';
import { List } from './list.js';
import { Binary, type CachedEntry, currentNodeOf, Node, type Value, Wrapped } from './node.js';
import { Table } from './table.js';
import { ValueTable } from './value-table.js';

// Turns nodes back into MessagePack. `codec/encoder.ts` does the same for the program's own objects.

const inPlace: ResolveNode = (node) => node;

/**
 * Chooses which node to write for a value that may have been moved: the given node, or the node
 * that it moved to.
 */
type ResolveNode = (node: Node) => Node;

/**
 * Writes a decoded value. It needs no type registry, so values of unregistered types are copied
 * intact. By default, a part that has been moved elsewhere is written with its current contents.
 */
export function encodeValue(
  encoder: Encoder,
  value: Value,
  isElement = false,
  resolve: ResolveNode = currentNodeOf,
): void {
  if (!(value instanceof Node)) return encoder.value(value);
  const node = resolve(value);
  encoder.count(isElement ? node.origin : 0);
  if (node instanceof Table) encodeTable(encoder, node, resolve);
  else if (node instanceof List) encodeList(encoder, node, resolve);
  else if (node instanceof Binary) encoder.binary(node.className, node.bytes);
  else if (node instanceof Wrapped) {
    const { version, state } = node.content;
    encoder.wrapped(node, node.name, version, () => encodeValue(encoder, state));
  }
}

/** Packs a value that is already in the store. No size limit applies, since edits may have grown it. */
export function pack(value: Value, prefix: Packed = ''): Packed {
  return packWith(currentNodeOf, value, undefined, prefix);
}

/**
 * Packs an entry from its own nodes. A part that has been moved out of the entry is not followed,
 * because changes in its new place belong to another entry and a later generation.
 *
 * Only the first `shapeCount` shapes are used, since a snapshot that is being written lacks the
 * shapes defined after it began.
 */
export function packEntry(entry: CachedEntry, shapes: Shapes, shapeCount = Infinity): Packed {
  const shapeOf: ShapeLookup = (keys) => {
    const id = shapes.find(keys);
    return id !== undefined && id < shapeCount ? id : undefined;
  };
  return packWith(inPlace, entry.decoded, shapeOf, entry.birth);
}

function packWith(
  resolve: ResolveNode,
  value: Value,
  shapeOf: ShapeLookup | undefined,
  prefix: Packed,
): Packed {
  return withEncoder((encoder) => {
    encoder.start(builtInTypes, shapeOf, 0).out.raw(prefix);
    encoder.maxBytes = Infinity;
    encodeValue(encoder, value, false, resolve);
    return encoder.out.toPacked();
  });
}

function encodeList(encoder: Encoder, list: List, resolve: ResolveNode): void {
  encoder.enter(list, list.size);
  encoder.out.tagged(Tag.array, list.size);
  for (let index = 0; index < list.size; index++) {
    const slot = list.slotOf(index);
    encoder.at(index);
    if (slot < 0) encoder.out.array(0);
    else encodeValue(encoder, list.peekAt(slot), true, resolve);
  }
  encoder.leave();
}

/**
 * Copies the bytes of a table that is still packed. They contain shape ids, so this is valid only
 * within the same store.
 */
function copyIfUntouched({ out }: Encoder, table: ValueTable): boolean {
  const fields = table.untouchedFields();
  if (fields === undefined || !table.shape) return false;
  out.tagged(table.shape.id, table.size);
  out.raw(fields);
  return true;
}

function encodeTable(encoder: Encoder, table: Table, resolve: ResolveNode): void {
  const { kind, type, size } = table;
  if (resolve === inPlace && table instanceof ValueTable && copyIfUntouched(encoder, table)) return;
  let withKeys = true;
  encoder.enter(table, size);
  if (type) encoder.beginInstance(type.name, type.version, type.hidden);
  if (kind === 'map') encoder.out.tagged(Tag.map, 2 * size);
  else if (kind === 'set') encoder.out.tagged(Tag.set, size);
  else withKeys = encoder.beginObject(table.presentKeys() as string[], kind === 'bare');
  for (let slot = table.firstSlot; slot < table.endSlot; slot++) {
    if (table.isVacant(slot)) continue;
    const key = table.keyAt(slot);
    encoder.at(key);
    if (withKeys) encoder.value(key);
    if (kind !== 'set') encodeValue(encoder, table.peekAt(slot), false, resolve);
  }
  encoder.leave();
}
