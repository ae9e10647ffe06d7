import type { Packed } from '../codec/format.js';
import { expect, readCount, readString, unpack } from '../codec/reader.js';
import type { Shapes } from '../codec/shapes.js';
import { decode } from './decode.js';
import { decodeEntry } from './cached-entry.js';
import { List } from './list.js';
import { nodesOf, type Value, Wrapped } from './node.js';
import type { Operation } from './operation.js';

/** The name of the wrapped type whose state is `[id, file, size, checksum, name]`. */
export const ATTACHMENT_TYPE = '$Attachment';

/**
 * The type of an attachment whose value holds others. Its state is a list of plain ones: itself, and
 * then all that it holds at any depth. So whatever looks for attachments finds them without opening a
 * file. The first release does too, and cannot store the outer one again without them, as it could if
 * this were a longer state of the plain type.
 */
export const OUTER_ATTACHMENT_TYPE = '$OuterAttachment';

/** Where an attachment's bytes are, and how to know them. */
export interface Reference {
  /** 32 hexadecimal digits. */
  id: string;
  /** Perhaps a folder and `/`, the id, `-` or for one that is never removed `+`, and a name. */
  file: string;
  size: number;
  checksum: number;
}

/** What a state knows of an attachment that it, or the history before it, refers to. */
export interface Listed extends Reference {
  /** The generation of the first snapshot that was found without it, or 0. */
  goneAt: number;
}

const FILE = /^(?:[^./\\\0][^/\\\0]*\/)?([0-9a-f]{32})[-+][^/\\\0]*$/;
const PACKED_ID = /\$Attachment\xc0\x96\xff\xd9\x20([0-9a-f]{32})/g;

/** Checks the fields of a reference, so that no stored one leads out of the attachments' folder. */
export function readReference([id, file, size, checksum]: unknown[]): Reference {
  expect(FILE.exec(readString(file))?.[1] === readString(id), "an attachment's file");
  return {
    id: readString(id),
    file: readString(file),
    size: readCount(size),
    checksum: readCount(checksum),
  };
}

/** The ids in packed entries, found without decoding. Text that looks like one is among them. */
export function idsIn(packed: Packed): string[] {
  return Array.from(packed.matchAll(PACKED_ID), ([, id]) => id);
}

/** The attachments in a value, also those in the state of a wrapped one. */
export function referencesIn(value: Value): Reference[] {
  return nodesOf(value).flatMap((node) => {
    if (!(node instanceof Wrapped)) return [];
    const { state } = node.content;
    if (node.name !== ATTACHMENT_TYPE) return referencesIn(state);
    expect(state instanceof List && state.size === 5, 'the state of an attachment');
    return readReference([...state.cells()]);
  });
}

/** The attachments in what an operation stores. */
export function referencesOf(operation: Operation, shapes: Shapes): Reference[] {
  if (operation.type !== 'edit') return [];
  const { edit, path } = operation;
  const items = 'items' in edit ? edit.items : 'item' in edit ? [edit.item] : [];
  return items.flatMap((item) => {
    if (!item?.includes(ATTACHMENT_TYPE)) return [];
    return referencesIn(
      path.length === 0 ? decodeEntry(item, shapes) : decode(unpack(item), shapes, 0),
    );
  });
}
