import { expect } from '../codec/reader.js';
import { noteRemoval } from './ancestry.js';
import { NO_CELLS, slotFor } from './editor.js';
import type { CollectionEntries } from './entries.js';
import { NO_ROW } from './index/order.js';
import type { Payload } from './index/segments.js';
import { beginListEdit, type Replacement } from './list-edit.js';
import type { CachedEntry, Cell } from './node.js';
import type { Edit, WrittenOperation } from './operation.js';
import { birthEnd } from './packed.js';
import { type Root, type RootList, RootTable } from './root.js';
import type { UndoLog } from './undo.js';

// Edits of a collection's root, such as `dict.set()`. They change rows and never read a value.
// Removing an entry only marks its row as vacant, so the undo step needs no copy of the entry.

/** The bytes that a snapshot needs for an entry, apart from its key and its packed value. */
const ENTRY_OVERHEAD_BYTES = 3;
const HOLE_BYTES = ENTRY_OVERHEAD_BYTES + 1;

/** Applies an edit. Returns the removed entries that were in memory. */
export function editRoot(
  root: Root,
  edit: Edit,
  written: WrittenOperation,
  isRemote: boolean,
  undo: UndoLog,
): readonly Cell[] {
  return root instanceof RootTable
    ? editTable(root, edit, written, isRemote, undo)
    : editList(root, edit, written, isRemote, undo);
}

/** The bytes that a row takes in a snapshot. */
function snapshotBytesOfRow({ rows, storage, isList }: CollectionEntries, row: number): number {
  return ENTRY_OVERHEAD_BYTES + storage.sizeOf(rows, row) + (isList ? 0 : rows.keys.lengthOf(row));
}

/** The bytes that all of a collection's rows and holes take in a snapshot. */
export function snapshotBytesOfRoot(root: Root): number {
  const { entries } = root;
  const { keys } = entries.rows;
  let bytes = (root.size - keys.size) * HOLE_BYTES;
  for (let row = 0; row < keys.count; row++)
    if (keys.has(row)) bytes += snapshotBytesOfRow(entries, row);
  return bytes;
}

/** Points a new row to its bytes in a payload. A member of a set has no such bytes. */
export function fillRow(
  entries: CollectionEntries,
  row: number,
  from: Payload,
  start: number,
  end: number,
) {
  const { rows, storage } = entries;
  rows.extend(row);
  if (end > start) storage.segments.place(rows.extents, rows.extentAt(row), from, start, end);
  entries.collection.grow(snapshotBytesOfRow(entries, row));
}

/** Adds a row for a new element of a list. The row's key is the entry's birth. */
export function addElement(
  entries: CollectionEntries,
  from: Payload,
  start: number,
  end: number,
): number {
  const row = entries.rows.keys.addBytes(from.bytes, start, birthEnd(from.bytes, start, end));
  fillRow(entries, row, from, start, end);
  return row;
}

export function growByHoles({ collection }: CollectionEntries, count: number): void {
  collection.grow(count * HOLE_BYTES);
}

function editTable(
  table: RootTable,
  edit: Edit,
  written: WrittenOperation,
  isRemote: boolean,
  undo: UndoLog,
): readonly Cell[] {
  if (edit.type === 'clear') return clear(table, isRemote, undo);
  const { entries } = table;
  const slot = slotFor(table, edit);
  const start = edit.type === 'set' ? written.itemStarts[0] : 0;
  const end = edit.type === 'set' ? start + edit.item.length : 0;
  expect(edit.type !== 'set' || end > start, 'an entry');
  if (slot < 0 && 'key' in edit) {
    const row = entries.rows.keys.add(edit.key);
    fillRow(entries, row, written, start, end);
    undo.noteNumbered(removeRow, entries, row);
    return NO_CELLS;
  }
  if (edit.type === 'add') return NO_CELLS;
  let old: CachedEntry | undefined;
  if (edit.type === 'delete')
    undo.note(restoreRow, entries, slot, (old = removeRow(entries, slot)));
  else old = overwriteRow(entries, slot, written, start, end, undo);
  if (!old) return NO_CELLS;
  noteRemoval(old, table, isRemote ? table.keyOf(old) : undefined, isRemote);
  return [old];
}

function clear(table: RootTable, isRemote: boolean, undo: UndoLog): readonly Cell[] {
  const rows = new Int32Array(table.size);
  for (let slot = table.firstSlot, i = 0; i < rows.length; slot++)
    if (!table.isVacant(slot)) rows[i++] = slot;
  const removed = removeRows(table.entries, rows, undo);
  for (const entry of removed) noteRemoval(entry, table, table.keyOf(entry), isRemote);
  return removed;
}

function editList(
  list: RootList,
  edit: Edit,
  written: WrittenOperation,
  isRemote: boolean,
  undo: UndoLog,
): readonly Cell[] {
  const replacement = beginListEdit(list, edit, isRemote, undo);
  if (!replacement) return NO_CELLS;
  const { entries, order } = list;
  const { start, count } = replacement;
  const added = addElements(entries, replacement, written, undo);
  const rows = count > 0 ? order.slots.slice(order.head + start, order.head + start + count) : [];
  const removed = count > 0 ? removeRows(entries, rows, undo, start) : [];
  for (const entry of removed) noteRemoval(entry, list, entry.slot, isRemote);
  const newHoles = countHoles(added) - countHoles(rows);
  const addedCount = added.length;
  order.splice(start, count, added);
  growByHoles(entries, newHoles);
  undo.note(() => {
    order.splice(start, addedCount, rows);
    growByHoles(entries, -newHoles);
  });
  return removed;
}

/** Adds rows for the elements that an edit inserts, and returns them, with `NO_ROW` for holes. */
function addElements(
  entries: CollectionEntries,
  { holes, items }: Replacement,
  written: WrittenOperation,
  undo: UndoLog,
) {
  const length = holes + items.length;
  // For a few elements, an ordinary array is quicker to create than a typed one.
  const rows = length > 8 ? new Int32Array(length) : new Array<number>(length);
  rows.fill(NO_ROW);
  for (let i = 0, next = 0; i < items.length; i++) {
    const item = items[i];
    if (item === null) continue;
    expect(item.length > 0, 'an entry');
    const start = written.itemStarts[next++];
    rows[holes + i] = addElement(entries, written, start, start + item.length);
    undo.noteNumbered(removeRow, entries, rows[holes + i]);
  }
  return rows;
}

export function countHoles(rows: ArrayLike<number>): number {
  let count = 0;
  for (let i = 0; i < rows.length; i++) if (rows[i] === NO_ROW) count++;
  return count;
}

/**
 * Removes rows, and returns those of their entries that were in memory. For a list, it sets each
 * one's `slot` to the index that it had.
 */
function removeRows(
  entries: CollectionEntries,
  rows: ArrayLike<number>,
  undo: UndoLog,
  start?: number,
) {
  const removed: CachedEntry[] = [];
  for (let i = 0; i < rows.length; i++) {
    const entry = rows[i] === NO_ROW ? undefined : removeRow(entries, rows[i]);
    if (!entry) continue;
    if (start !== undefined) entry.slot = start + i;
    removed.push(entry);
  }
  undo.note(() => {
    for (let i = 0; i < rows.length; i++) if (rows[i] !== NO_ROW) restoreRow(entries, rows[i]);
    for (const entry of removed) entries.attach(entry);
  });
  return removed;
}

function removeRow(entries: CollectionEntries, row: number): CachedEntry | undefined {
  const entry = entries.detach(row);
  entries.collection.grow(-snapshotBytesOfRow(entries, row));
  entries.rows.keys.remove(row);
  return entry;
}

function restoreRow(entries: CollectionEntries, row: number, entry?: CachedEntry): void {
  entries.rows.keys.restore(row);
  entries.collection.grow(snapshotBytesOfRow(entries, row));
  if (entries.root instanceof RootTable) entries.root.noteFilled(row);
  if (entry) entries.attach(entry);
}

/** Returns the row's old entry, if that was in memory. */
function overwriteRow(
  entries: CollectionEntries,
  row: number,
  from: Payload,
  start: number,
  end: number,
  undo: UndoLog,
): CachedEntry | undefined {
  const { rows, collection } = entries;
  const { extents } = rows;
  const at = rows.extentAt(row);
  const [a, b, c, d] = [extents[at], extents[at + 1], extents[at + 2], extents[at + 3]];
  const [patch, origins] = [rows.lastPatchOf(row), entries.originsAt(row)];
  const old = entries.detach(row);
  collection.grow(-snapshotBytesOfRow(entries, row));
  rows.setLastPatch(row, 0);
  if (origins) entries.setOrigins(row, undefined);
  fillRow(entries, row, from, start, end);
  undo.note(() => {
    entries.detach(row);
    collection.grow(-snapshotBytesOfRow(entries, row));
    rows.extents.set([a, b, c, d], at);
    rows.setLastPatch(row, patch);
    entries.setOrigins(row, origins);
    collection.grow(snapshotBytesOfRow(entries, row));
    if (old) entries.attach(old);
  });
  return old;
}
