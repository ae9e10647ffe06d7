import type { Packed } from '../codec/format.js';
import { expect, packedFrom, readArray, unpack } from '../codec/reader.js';
import type { Shapes } from '../codec/shapes.js';
import { Editor } from './editor.js';
import { packEntry } from './encode.js';
import { Entry, malformed } from './entry.js';
import { costOfPatch } from './index/patches.js';
import type { Rows } from './index/rows.js';
import { BadRead, forgetLastRead } from './index/segment.js';
import type { Storage } from './index/storage.js';
import { readOperation } from './operation.js';
import { nodeAt } from './place.js';
import { UndoLog } from './undo.js';
import type { ValueTable } from './value-table.js';

/** All that it takes to read the entries of one collection. */
export interface Source {
  /** The collection's. */
  readonly id: number;
  readonly rows: Rows;
  readonly storage: Storage;
  readonly shapes: Shapes;
}

/**
 * Reads a row's entry: as it was stored, and with its patches applied. It belongs to no collection yet.
 * `upTo` may be the generation of a snapshot, after which patches are left out.
 */
export function loadEntry(source: Source, row: number, upTo = Infinity): Entry {
  const { rows, storage } = source;
  try {
    const entry = new Entry(readPacked(storage, rows.extents, rows.extentAt(row)));
    if (rows.lastPatchOf(row) !== 0) applyPatches(source, row, entry, 0, upTo);
    return entry;
  } catch (error) {
    if (!(error instanceof BadRead)) throw error;
    return loadFromFallback(source, row, error, upTo);
  }
}

/** The packed form of a row's entry, with no shape from `shapeCount` on. */
export function loadPacked(source: Source, row: number, shapeCount = Infinity): Packed {
  const entry = loadEntry(source, row);
  return entry.packed ?? packEntry(entry, source.shapes, shapeCount);
}

function readPacked(storage: Storage, words: Uint32Array, at: number): Packed {
  const { bytes, start, end } = storage.segments.read(words, at);
  forgetLastRead();
  return packedFrom(bytes, start, end);
}

/** Applies the patches of the commits between two snapshots. */
function applyPatches(
  source: Source,
  row: number,
  entry: Entry,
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

/** Takes the entry from where an open would now find it. */
function loadFromFallback(source: Source, row: number, failure: BadRead, upTo: number): Entry {
  const { rows, storage } = source;
  const { rescue } = storage.resources;
  const state = rescue?.(failure, Math.min(storage.generation, upTo));
  const entries = state?.find(source.id)?.root.entries;
  const same = entries?.rows.keys.findSame(rows.keys, row) ?? -1;
  if (!entries || same < 0) throw failure.toError();
  const entry = new Entry(loadPacked(entries, same));
  const { generation } = entries.storage;
  // An index is made in the middle of a journal, but all patches of a lost row have come after it.
  const isOfIndex =
    failure.file === storage.lostSegment?.file && generation === failure.file.generation;
  try {
    applyPatches(source, row, entry, isOfIndex ? 0 : generation, upTo);
  } catch (error) {
    throw error instanceof BadRead ? error.toError() : error;
  }
  return entry;
}
