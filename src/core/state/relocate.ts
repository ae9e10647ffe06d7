import { ignoreErrors } from '../../errors.js';
import { checksum } from '../../storage/bytes/checksum.js';
import type { FileOffset } from '../../storage/bytes/stored-file.js';
import type { Packed } from '../codec/format.js';
import { formatPath } from '../codec/path.js';
import { packedFrom, readArray, readPrimitive, unpackAll } from '../codec/reader.js';
import { areSameEntries } from './compare.js';
import type { CollectionEntries } from './entries.js';
import { NEXT_ID } from './image.js';
import { checksumOf, lengthOf } from './index/extent.js';
import type { Payload } from './index/segments.js';
import { LazyEntry } from './lazy-entry.js';
import { loadEntry } from './load.js';
import { readOperation } from './operation.js';
import { birthEnd } from './packed.js';
import { readEntriesStep } from './restore.js';
import type { State } from './state.js';

/**
 * Points rows to their copies in one chunk of a newer snapshot, so that older files can be closed.
 * The state may be any number of commits ahead of the snapshot. Never call it inside a transaction.
 *
 * Pass `isOwn` if this thread wrote the snapshot. Otherwise each entry is compared first, because
 * version 0.1.0 could write a wrong value into a snapshot. At the first entry that differs, it
 * stops and returns that entry's path.
 */
export function relocateChunk(
  state: State,
  bytes: Buffer,
  fileOffset: FileOffset,
  isOwn: boolean,
): string | undefined {
  const chunk = state.payloadAt(bytes, fileOffset);
  const { generation } = fileOffset.file;
  const { segments } = state.storage;
  segments.remember(chunk, bytes.length);
  for (const wire of unpackAll(bytes).map(readArray)) {
    const step = readEntriesStep(wire, bytes);
    if (!step && wire[0] !== NEXT_ID) copyGoneAt(state, wire, generation);
    const entries = step && state.find(step.id)?.root.entries;
    if (!entries) continue;
    const { keys, extents } = entries.rows;
    for (let i = 0, start = step.start; i < step.lengths.length; start += step.lengths[i++]) {
      const end = start + step.lengths[i];
      if (end === start) continue;
      const row = entries.isList
        ? keys.findBytes(bytes, start, birthEnd(bytes, start, end))
        : keys.find(readPrimitive(step.keys[i]));
      if (row < 0) continue;
      const at = entries.rows.extentAt(row);
      // Skip a row whose bytes are newer than the snapshot: it was overwritten or folded since.
      if (segments.at(extents, at).generation > generation) continue;
      const sum = checksum(bytes, start, end, 0);
      const isUntouched =
        entries.rows.lastPatchOf(row) === 0 &&
        lengthOf(extents, at) === end - start &&
        checksumOf(extents, at) === sum;
      if (
        !isOwn &&
        !isUntouched &&
        differs(entries, row, generation, packedFrom(bytes, start, end))
      )
        return formatPath(entries.collection.name, entries.isList ? [] : [keys.keyAt(row)]);
      relocateRow(entries, row, chunk, start, end, sum);
    }
  }
  return undefined;
}

/**
 * Copies `goneAt` from a snapshot. Only the process that writes a snapshot finds out that an
 * attachment is no longer referred to. But any process may write the next index file, which must
 * record that too.
 */
function copyGoneAt({ attachments }: State, wire: unknown[], generation: number): void {
  const operation = readOperation(wire);
  if (operation.type !== 'refer') return;
  const own = attachments.get(operation.id);
  if (own && own.referredAt <= generation) own.goneAt ||= operation.goneAt;
}

function differs(
  entries: CollectionEntries,
  row: number,
  generation: number,
  theirs: Packed,
): boolean {
  const { shapes } = entries;
  let isSame = true;
  // If the older files are damaged, the snapshot has the only copy, so accept it.
  ignoreErrors(() => {
    isSame = areSameEntries(
      loadEntry(entries, row, generation),
      shapes,
      new LazyEntry(theirs),
      shapes,
    );
  });
  return !isSame;
}

function relocateRow(
  { rows, storage, collection }: CollectionEntries,
  row: number,
  chunk: Payload,
  start: number,
  end: number,
  sum: number,
): void {
  const { segments, patches } = storage;
  const at = rows.extentAt(row);
  const sizeBefore = storage.sizeOf(rows, row);
  segments.place(rows.extents, at, chunk, start, end, sum);
  if (rows.lastPatchOf(row) !== 0) {
    const { generation } = segments.at(rows.extents, at);
    const isLater = (patch: number) => segments.at(patches.words, patch).generation > generation;
    const firstLater = patches.chainTo(rows.lastPatchOf(row)).find(isLater);
    if (firstLater) patches.cutBefore(firstLater);
    else rows.setLastPatch(row, 0);
  }
  collection.grow(storage.sizeOf(rows, row) - sizeBefore);
}
