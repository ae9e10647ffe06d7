import type { Packed } from '../codec/format.js';
import { expect, unpack } from '../codec/reader.js';
import type { Shapes } from '../codec/shapes.js';
import {
  ATTACHMENT_TYPE,
  type AttachmentReference,
  readReference,
} from './attachment-reference.js';
import { decode } from './decode.js';
import { decodeEntry } from './lazy-entry.js';
import { List } from './list.js';
import { nodesOf, type Value, Wrapped } from './node.js';
import type { Operation } from './operation.js';

// Finds the attachments that values and operations refer to.

const PACKED_ID = /\$Attachment\xc0\x96\xff\xd9\x20([0-9a-f]{32})/g;

/**
 * The attachment ids in packed entries, found without decoding. Stored text that looks like a
 * reference gives a false positive.
 */
export function idsIn(packed: Packed): string[] {
  return Array.from(packed.matchAll(PACKED_ID), ([, id]) => id);
}

/** The attachments in a value, including those inside the state of a wrapped value. */
export function referencesIn(value: Value): AttachmentReference[] {
  return nodesOf(value).flatMap((node) => {
    if (!(node instanceof Wrapped)) return [];
    const { state } = node.content;
    if (node.name !== ATTACHMENT_TYPE) return referencesIn(state);
    expect(state instanceof List && state.size === 5, 'the state of an attachment');
    return readReference([...state.cells()]);
  });
}

/** The attachments in the values that an operation stores. */
export function referencesOf(operation: Operation, shapes: Shapes): AttachmentReference[] {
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
