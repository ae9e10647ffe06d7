import { ignoreErrors } from '../../errors.js';
import type { StoredFile } from '../../storage/bytes/stored-file.js';
import type { Packed } from '../codec/format.js';
import { expect, packedFrom, readArray, unpack } from '../codec/reader.js';
import { nodeAt } from './ancestry.js';
import { malformed } from './decode.js';
import { Editor } from './editor.js';
import { packEntry } from './encode.js';
import { costOfPatch } from './index/patches.js';
import { BadRead, forgetLastRead } from './index/segment.js';
import type { EntrySource, FallbackState, ValueStorage } from './index/storage.js';
import { LazyEntry } from './lazy-entry.js';
import type { CachedEntry } from './node.js';
import { readOperation } from './operation.js';
import { UndoLog } from './undo.js';
import type { ValueTable } from './value-table.js';

// Loads an entry from disk and applies its patches. If the bytes are damaged, it tries a fallback:
// a second state of the store, read from other files.

/**
 * Reads a row's entry and applies its patches. The result has no owner yet. If `upTo` is the
 * generation of a snapshot, patches from later commits are left out.
 */
export function loadEntry(source: EntrySource, row: number, upTo = Infinity): CachedEntry {
  const { rows, storage } = source;
  if (storage.isLost(rows, row)) return loadLost(source, row, upTo);
  try {
    const entry = new LazyEntry(readPacked(storage, rows.extents, rows.extentAt(row)));
    if (rows.lastPatchOf(row) !== 0) applyPatches(source, row, entry, 0, upTo);
    return entry;
  } catch (error) {
    if (!(error instanceof BadRead)) throw error;
    return loadFromFallback(source, row, error, upTo);
  }
}

/** The packed form of a row's entry, using only the first `shapeCount` shapes. */
export function loadPacked(source: EntrySource, row: number, shapeCount = Infinity): Packed {
  const entry = loadEntry(source, row);
  return entry.packed ?? packEntry(entry, source.shapes, shapeCount);
}

function readPacked(storage: ValueStorage, words: Uint32Array, at: number): Packed {
  const { bytes, start, end } = storage.segments.read(words, at);
  forgetLastRead();
  return packedFrom(bytes, start, end);
}

/**
 * Applies the patches from generation `after` (exclusive) to `upTo`. Patches know only their
 * segment's generation, so the bounds must fall between segments, as snapshots do.
 */
function applyPatches(
  source: EntrySource,
  row: number,
  entry: CachedEntry,
  after: number,
  upTo: number,
): void {
  const { rows, storage, shapes } = source;
  const { patches, segments } = storage;
  const chain = patches.chainTo(rows.lastPatchOf(row)).filter((patch) => {
    const { generation } = segments.at(patches.words, patch);
    return generation > after && generation <= upTo;
  });
  if (chain.length === 0) return;
  const value = entry.open(shapes);
  const context = { shapes, untidy: new Set<ValueTable>() };
  const undo = new UndoLog();
  for (const patch of chain) {
    const packed = readPacked(storage, patches.words, patch);
    try {
      const operation = readOperation(readArray(unpack(packed)));
      expect(operation.type === 'edit', 'an edit');
      const { path, edit } = operation;
      new Editor(context, nodeAt(value, path, 1), path.length, false).apply(edit, undo);
    } catch (error) {
      throw malformed(error);
    }
    undo.clear();
    entry.patchCost += costOfPatch(packed.length);
  }
  for (const table of context.untidy) if (table.isUntidy) table.tidy();
}

/** After a failed read: loads the entry from the files that a new open of the store would use. */
function loadFromFallback(
  source: EntrySource,
  row: number,
  failure: BadRead,
  upTo: number,
): CachedEntry {
  const { storage } = source;
  let state: FallbackState | undefined;
  // If the fallback fails too, report the original damage.
  ignoreErrors(
    () => (state = storage.resources.rescue?.(failure.file, Math.min(storage.generation, upTo))),
  );
  const entry = state && loadFrom(state, source, row, state.storage.generation, upTo);
  if (!entry) throw failure.toError();
  return entry;
}

/**
 * Loads a lost row (see `ValueStorage.lostSegment`) from the state at the index file's generation.
 * Any patches that the row has are from later generations.
 */
function loadLost(source: EntrySource, row: number, upTo: number): CachedEntry {
  const { resources, lostSegment } = source.storage;
  const index = lostSegment?.file as StoredFile;
  const state = resources.rescue?.(index, upTo);
  const entry = state && loadFrom(state, source, row, 0, upTo);
  if (!entry) throw index.explain(0, undefined);
  return entry;
}

/** Reads a row's entry from another state of the store, and applies the row's own later patches. */
function loadFrom(
  state: FallbackState,
  source: EntrySource,
  row: number,
  after: number,
  upTo: number,
): CachedEntry | undefined {
  const entries = state.find(source.id)?.root.entries;
  const same = entries?.rows.keys.findSame(source.rows.keys, row) ?? -1;
  if (!entries || same < 0) return undefined;
  const entry = new LazyEntry(loadPacked(entries, same));
  try {
    applyPatches(source, row, entry, after, upTo);
  } catch (error) {
    throw error instanceof BadRead ? error.toError() : error;
  }
  return entry;
}
