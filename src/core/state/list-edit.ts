import { MAX_ELEMENTS, type Packed } from '../codec/format.js';
import { expect } from '../codec/reader.js';
import type { List } from './list.js';
import type { Edit } from './operation.js';
import type { UndoLog } from './undo.js';

// The part of editing a list that a collection's root and an array inside an entry have in common.

/**
 * Replaces `count` elements from `start` on with `holes` holes, followed by `items`. A `null` item
 * is a hole too.
 */
export interface Replacement {
  start: number;
  count: number;
  holes: number;
  items: readonly (Packed | null)[];
}

/**
 * Applies a sort or a reversal and returns undefined. For any other edit it returns the replacement
 * that the caller must make. Throws if the edit is not valid for this list.
 */
export function beginListEdit(
  list: List,
  edit: Edit,
  isRemote: boolean,
  undo: UndoLog,
): Replacement | undefined {
  if (edit.type === 'reverse' || edit.type === 'sort') {
    const inverse = edit.type === 'sort' ? invert(edit.order, list.size) : undefined;
    if (isRemote) list.disturb(0, Infinity);
    if (edit.type === 'sort') list.reorder(edit.order);
    else list.reverse();
    return void undo.note(() => (inverse ? list.reorder(inverse) : list.reverse()));
  }
  const replacement = replacementOf(edit, list.size);
  const { start, count, holes, items } = replacement;
  expect(
    list.size - count + holes + items.length <= MAX_ELEMENTS,
    'an array within the size limit',
  );
  if (isRemote && holes + items.length === count) list.disturb(start, start + count);
  else if (isRemote) list.disturb(0, Infinity);
  return replacement;
}

function replacementOf(edit: Edit, size: number): Replacement {
  if (edit.type === 'splice') {
    expect(edit.start + edit.count <= size, 'a range inside the array');
    return { start: edit.start, count: edit.count, holes: 0, items: edit.items };
  }
  if (edit.type === 'resize') {
    const kept = Math.min(size, edit.length);
    return { start: kept, count: size - kept, holes: edit.length - kept, items: [] };
  }
  expect(edit.type === 'set' || edit.type === 'delete', 'an edit of an array');
  const index = edit.key;
  expect(typeof index === 'number' && index >>> 0 === index && index < MAX_ELEMENTS, 'an index');
  const items = [edit.type === 'set' ? edit.item : null];
  if (index < size) return { start: index, count: 1, holes: 0, items };
  return { start: size, count: 0, holes: index - size, items };
}

function invert(order: number[], size: number): number[] {
  expect(order.length === size, 'an order for the whole array');
  const inverse = new Array<number>(size).fill(-1);
  order.forEach((from, to) => {
    expect(inverse[from] === -1, 'a permutation');
    inverse[from] = to;
  });
  return inverse;
}
