import type { Packed, Primitive } from '../codec/format.js';
import {
  expect,
  readArray,
  readBytes,
  readCount,
  readPrimitive,
  readString,
  readVersion,
  unpackAll,
  unpackSome,
} from '../codec/reader.js';
import type { Writer } from '../codec/writer.js';
import { type ListedAttachment, readReference } from './attachment-reference.js';
import { COLLECTION_KINDS, type CollectionKind } from './collection-kind.js';
import type { Payload } from './index/segments.js';

// The operations that a commit consists of, and their encoding in its payload.

/**
 * A change to one container or wrapped value. An item is a packed entry if the container is a
 * collection's root, and a packed value otherwise. A `null` item is a hole.
 */
export type Edit =
  | { type: 'set'; key: Primitive; item: Packed }
  | { type: 'add' | 'delete'; key: Primitive }
  | { type: 'clear' | 'reverse' }
  | { type: 'splice'; start: number; count: number; items: (Packed | null)[] }
  | { type: 'resize'; length: number }
  | { type: 'sort'; order: number[] }
  | { type: 'replace'; version: number | undefined; item: Packed };

/** One change in a commit. It holds results, never code: a sort is stored as a permutation. */
export type Operation =
  | { type: 'edit'; id: number; path: Primitive[]; edit: Edit }
  | { type: 'create'; id: number; name: string; kind: CollectionKind }
  | { type: 'drop'; id: number }
  | { type: 'shape'; keys: string[] }
  | { type: 'migrate'; name: string }
  | ({ type: 'refer' } & ListedAttachment);

/** A payload, and the byte range of one operation in it. */
export interface WrittenOperation extends Payload {
  start: number;
  end: number;
  /** The offset of each item's bytes. Holes are skipped. */
  itemStarts: number[];
}

/** How many operations of a commit are unpacked at a time. */
const BATCH = 1024;

/** A type's index here is its code on disk, so the order must not change. */
const TYPES = [
  'set',
  'add',
  'delete',
  'clear',
  'splice',
  'resize',
  'reverse',
  'sort',
  'replace',
  'create',
  'drop',
  'shape',
  'migrate',
  'refer',
] as const;

/** The number of arguments of each edit, in the order of `TYPES`. */
const ARGUMENT_COUNTS = [2, 1, 1, 0, 3, 1, 0, 1, 2];

export function writeOperation(out: Writer, operation: Operation): void {
  if (operation.type === 'edit')
    return writeEdit(out, operation.id, operation.path, operation.edit);
  const fields = fieldsOf(operation);
  out.tagged(TYPES.indexOf(operation.type), fields.length);
  for (const field of fields) out.primitive(field);
}

function fieldsOf(operation: Exclude<Operation, { type: 'edit' }>): Primitive[] {
  switch (operation.type) {
    case 'create':
      return [operation.id, operation.name, COLLECTION_KINDS.indexOf(operation.kind)];
    case 'drop':
      return [operation.id];
    case 'shape':
      return operation.keys;
    case 'migrate':
      return [operation.name];
    case 'refer':
      return [operation.id, operation.file, operation.size, operation.checksum, operation.goneAt];
  }
}

/** Writes an edit, and fills in `written` with its offsets in the writer's bytes. */
export function recordEdit(
  out: Writer,
  id: number,
  path: readonly Primitive[],
  edit: Edit,
  written: WrittenOperation,
): WrittenOperation {
  written.start = out.length;
  writeEdit(out, id, path, edit, (written.itemStarts = []));
  written.end = out.length;
  written.bytes = out.bytes;
  return written;
}

function writeEdit(
  out: Writer,
  id: number,
  path: readonly Primitive[],
  edit: Edit,
  itemStarts?: number[],
): void {
  const code = TYPES.indexOf(edit.type);
  out.tagged(code, 2 + ARGUMENT_COUNTS[code]);
  out.number(id);
  writePrimitives(out, path);
  switch (edit.type) {
    case 'set':
      out.primitive(edit.key);
      return writeItem(out, edit.item, itemStarts);
    case 'add':
    case 'delete':
      return out.primitive(edit.key);
    case 'clear':
    case 'reverse':
      return;
    case 'splice':
      out.number(edit.start);
      out.number(edit.count);
      out.array(edit.items.length);
      return edit.items.forEach((item) => writeItem(out, item, itemStarts));
    case 'resize':
      return out.number(edit.length);
    case 'sort':
      return writePrimitives(out, edit.order);
    case 'replace':
      out.primitive(edit.version ?? null);
      return writeItem(out, edit.item, itemStarts);
  }
}

function writePrimitives(out: Writer, values: readonly Primitive[]): void {
  out.array(values.length);
  for (const value of values) out.primitive(value);
}

function writeItem(out: Writer, item: Packed | null, itemStarts?: number[]): void {
  if (item === null) return out.primitive(null);
  out.binaryHead(item.length);
  itemStarts?.push(out.length);
  out.raw(item);
}

/** The operations of a commit. They share no memory with `payload`. */
export function readOperations(payload: Buffer): Operation[] {
  return unpackAll(payload).map((wire) => readOperation(readArray(wire)));
}

/**
 * Visits the operations of a commit one by one, so that they are never all in memory. The same
 * `written` object is reused for each.
 */
export function forEachOperation(
  payload: Payload,
  visit: (operation: Operation, written: WrittenOperation) => void,
): void {
  const { bytes, segment, offset } = payload;
  const written: WrittenOperation = { bytes, segment, offset, start: 0, end: 0, itemStarts: [] };
  const ends: number[] = [];
  do {
    const wires = unpackSome(bytes, written.end, BATCH, ends);
    for (let i = 0; i < wires.length; i++) {
      const wire = readArray(wires[i]);
      const operation = readOperation(wire);
      written.start = written.end;
      written.end = ends[i];
      if (operation.type === 'edit') written.itemStarts = itemStartsIn(wire, bytes);
      visit(operation, written);
    }
  } while (written.end < bytes.length);
}

/**
 * The offsets of an edit's items. Its last argument is an item or an array of them, and each is a
 * view of the payload.
 */
function itemStartsIn(wire: unknown[], payload: Buffer): number[] {
  const last = wire[2 + ARGUMENT_COUNTS[wire[0] as number]];
  if (last instanceof Uint8Array) return [last.byteOffset - payload.byteOffset];
  const items = Array.isArray(last) ? last.filter((item) => item instanceof Uint8Array) : [];
  return items.map((item) => item.byteOffset - payload.byteOffset);
}

export function readOperation(wire: unknown[]): Operation {
  const type = TYPES.at(readCount(wire[0]));
  expect(type !== undefined, 'a known operation');
  switch (type) {
    case 'create': {
      const kind = COLLECTION_KINDS.at(readCount(wire[3]));
      expect(kind !== undefined, 'a known kind of collection');
      return { type, id: readCount(wire[1]), name: readString(wire[2]), kind };
    }
    case 'drop':
      return { type, id: readCount(wire[1]) };
    case 'shape':
      return { type, keys: wire.slice(1).map(readString) };
    case 'migrate':
      return { type, name: readString(wire[1]) };
    case 'refer':
      return { type, ...readReference(wire.slice(1)), goneAt: readCount(wire[5]) };
  }
  const path = readArray(wire[2]).map(readPrimitive);
  return {
    type: 'edit',
    id: readCount(wire[1]),
    path,
    edit: readEdit(type, wire[3], wire[4], wire[5]),
  };
}

function readEdit(type: Edit['type'], first: unknown, second: unknown, third: unknown): Edit {
  switch (type) {
    case 'set':
      return { type, key: readPrimitive(first), item: readItem(second) };
    case 'add':
    case 'delete':
      return { type, key: readPrimitive(first) };
    case 'clear':
    case 'reverse':
      return { type };
    case 'splice': {
      const items = readArray(third).map((item) => (item === null ? null : readItem(item)));
      return { type, start: readCount(first), count: readCount(second), items };
    }
    case 'resize':
      return { type, length: readCount(first) };
    case 'sort':
      return { type, order: readArray(first).map(readCount) };
    case 'replace':
      return { type, version: readVersion(first), item: readItem(second) };
  }
}

function readItem(wire: unknown): Packed {
  return readBytes(wire).toString('latin1');
}
