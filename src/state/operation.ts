import type { Packed, Primitive } from '../codec/format.js';
import {
  expect,
  readArray,
  readBytes,
  readCount,
  readPrimitive,
  readString,
  unpackAll,
} from '../codec/reader.js';
import type { Writer } from '../codec/writer.js';
import { COLLECTION_KINDS, type CollectionKind } from './collection.js';
import { readVersion } from './decode.js';
import { type Listed, readReference } from './references.js';

/**
 * What happens to one container or wrapped value. An item is a packed entry if the container is a
 * collection's root, and a packed value otherwise; `null` is a hole.
 */
export type Edit =
  | { type: 'set'; key: Primitive; item: Packed }
  | { type: 'add' | 'delete'; key: Primitive }
  | { type: 'clear' | 'reverse' }
  | { type: 'splice'; start: number; count: number; items: (Packed | null)[] }
  | { type: 'resize'; length: number }
  | { type: 'sort'; order: number[] }
  | { type: 'replace'; version: number | undefined; item: Packed };

/** One step of a commit. It holds results and never code: a sort is a permutation. */
export type Operation =
  | { type: 'edit'; id: number; path: Primitive[]; edit: Edit }
  | { type: 'create'; id: number; name: string; kind: CollectionKind }
  | { type: 'drop'; id: number }
  | { type: 'shape'; keys: string[] }
  | { type: 'migrate'; name: string }
  | ({ type: 'refer' } & Listed);

/** In the order of their codes on disk. */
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

/** How many arguments each of the edits above has. */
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

export function writeEdit(out: Writer, id: number, path: readonly Primitive[], edit: Edit): void {
  const code = TYPES.indexOf(edit.type);
  out.tagged(code, 2 + ARGUMENT_COUNTS[code]);
  out.number(id);
  writePrimitives(out, path);
  switch (edit.type) {
    case 'set':
      out.primitive(edit.key);
      return writeItem(out, edit.item);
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
      return edit.items.forEach((item) => writeItem(out, item));
    case 'resize':
      return out.number(edit.length);
    case 'sort':
      return writePrimitives(out, edit.order);
    case 'replace':
      out.primitive(edit.version ?? null);
      return writeItem(out, edit.item);
  }
}

export function writePrimitives(out: Writer, values: readonly Primitive[]): void {
  out.array(values.length);
  for (const value of values) out.primitive(value);
}

function writeItem(out: Writer, item: Packed | null): void {
  if (item === null) return out.primitive(null);
  out.binaryHead(item.length);
  out.raw(item);
}

/** The operations of a commit. They share no memory with `payload`. */
export function readOperations(payload: Buffer): Operation[] {
  return unpackAll(payload).map((wire) => readOperation(readArray(wire)));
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
