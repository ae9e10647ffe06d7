import { packEntry } from './encode-value.js';
import type { CollectionEntries } from './entries.js';
import type { CachedEntry } from './node.js';
import { lengthOf } from './index/extent.js';
import { BYTES_PER_PATCH, costOfBytes, costOfPatch } from './index/patches.js';
import type { Written } from './operation.js';
import type { UndoLog } from './undo.js';

// An entry that is edited in place stays where it is on disk, and its row gets a patch for each edit.

/** An entry is folded when it has so many patches more than its size allows. */
const SPARE_PATCHES = { inFile: 16, inMemory: 4 };

/** Notes in an entry's row an edit that has just been applied to it. */
export function addPatch(
  entries: CollectionEntries,
  entry: CachedEntry,
  written: Written,
  undo: UndoLog,
): void {
  const { rows, storage } = entries;
  const { patches, segments } = storage;
  const previous = rows.lastPatchOf(entry.row);
  const patch = patches.add(previous, entry.size);
  segments.place(patches.words, patch, written, written.start, written.end);
  setLastPatch(entries, entry.row, patch);
  undo.note(setLastPatch, entries, entry.row, previous);
  entry.patchCost += costOfPatch(written.end - written.start);
  // The edit may have changed the ordinals of its nodes.
  entry.hasNewOrigins ||= entries.originsAt(entry.row) !== undefined;
}

export function setLastPatch(
  { rows, storage, collection }: CollectionEntries,
  row: number,
  patch: number,
) {
  const sizeBefore = storage.sizeOf(rows, row);
  rows.setLastPatch(row, patch);
  collection.grow(storage.sizeOf(rows, row) - sizeBefore);
}

/** Whether an entry's packed form would take less memory than its patches, or far less time to read. */
export function isFoldDue(
  { rows, storage }: CollectionEntries,
  { row, patchCost, size }: CachedEntry,
): boolean {
  const at = rows.extentAt(row);
  // The bytes under the patches count too, since the entry may have shrunk.
  const spare = patchCost + costOfBytes(lengthOf(rows.extents, at)) - size / BYTES_PER_PATCH;
  if (spare < SPARE_PATCHES.inMemory) return false;
  return spare >= SPARE_PATCHES.inFile || !storage.segments.at(rows.extents, at).file;
}

/**
 * Packs an entry into a buffer, which takes the place of its patches. So reading one never takes long,
 * however often it was edited. Not inside a transaction.
 */
export function fold({ rows, storage, collection }: CollectionEntries, entry: CachedEntry): void {
  const { row } = entry;
  const at = rows.extentAt(row);
  const bytes = Buffer.from(packEntry(entry, collection.shapes), 'latin1');
  const sizeBefore = storage.sizeOf(rows, row);
  storage.segments.place(
    rows.extents,
    at,
    { bytes, segment: undefined, offset: 0 },
    0,
    bytes.length,
  );
  rows.setLastPatch(row, (entry.patchCost = 0));
  collection.grow((entry.size = bytes.length) - sizeBefore);
}
