import { packEntry } from './encode.js';
import type { CollectionEntries } from './entries.js';
import { lengthOf } from './index/extent.js';
import { BYTES_PER_PATCH, costOfBytes, costOfPatch } from './index/patches.js';
import type { CachedEntry } from './node.js';
import type { WrittenOperation } from './operation.js';
import type { UndoLog } from './undo.js';

// Editing a part of an entry does not rewrite the entry on disk. Instead its row gets a patch,
// which points to the edit in the journal. When patches pile up, they are folded: replaced by a
// freshly packed copy of the entry in memory.

/**
 * An entry is folded once it has this many small patches beyond its allowance of one per
 * `BYTES_PER_PATCH` bytes. Big patches count as several. The threshold is lower if the entry's
 * bytes are already in a memory buffer.
 */
const SPARE_PATCHES = { inFile: 16, inMemory: 4 };

/** Adds a patch to an entry's row, for an edit that has just been applied to the entry. */
export function addPatch(
  entries: CollectionEntries,
  entry: CachedEntry,
  written: WrittenOperation,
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
  // Also count the cost of reading the unpatched bytes, since the entry may have shrunk.
  const spare = patchCost + costOfBytes(lengthOf(rows.extents, at)) - size / BYTES_PER_PATCH;
  if (spare < SPARE_PATCHES.inMemory) return false;
  return spare >= SPARE_PATCHES.inFile || !storage.segments.at(rows.extents, at).file;
}

/**
 * Packs an entry into a memory buffer, and drops its patches. So loading an entry stays quick,
 * however often it was edited. Never call it inside a transaction.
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
