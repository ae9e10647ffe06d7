import type { FileOffset } from '../../storage/bytes/stored-file.js';
import { MAX_ELEMENTS } from '../codec/format.js';
import {
  expect,
  readArray,
  readBytes,
  readCount,
  readPrimitive,
  unpackAll,
} from '../codec/reader.js';
import { checkNewKey } from './editor.js';
import { ENTRIES, NEXT_ID } from './image.js';
import { NO_ROW } from './index/order.js';
import type { Payload } from './index/segments.js';
import type { SharedResources } from './index/storage.js';
import { readOperation } from './operation.js';
import { RootList } from './root.js';
import { addElement, countHoles, fillRow, growByHoles } from './root-editor.js';
import { State } from './state.js';
import { UndoLog } from './undo.js';

// Builds a state from a snapshot that `image.ts` wrote.

/** The approximate time to index a snapshot, in microseconds. */
const READ_US = { perEntry: 0.5, perByte: 1 / 500 };

/** A step of a snapshot that appends entries to a collection. */
export interface EntriesStep {
  id: number;
  keys: unknown[];
  lengths: number[];
  /** Where the first entry starts in the chunk. */
  start: number;
}

/** Parses an unpacked step of `chunk`. Returns undefined unless it is an `ENTRIES` step. */
export function readEntriesStep(wire: unknown[], chunk: Buffer): EntriesStep | undefined {
  if (wire[0] !== ENTRIES) return undefined;
  const lengths = readArray(wire[3]).map(readCount);
  const items = readBytes(wire[4]);
  const total = lengths.reduce((sum, length) => sum + length, 0);
  expect(total === items.length, 'as many bytes as the lengths add up to');
  const start = items.byteOffset - chunk.byteOffset;
  return { id: readCount(wire[1]), keys: readArray(wire[2]), lengths, start };
}

/** Makes a state from the chunks of a snapshot. Entries are indexed, and not decoded. */
export function restoreImage(
  resources: SharedResources,
  generation: number,
  chunks: Iterable<Buffer>,
  fileOffset?: FileOffset,
): State {
  return newState(resources, generation, (state) => {
    state.storage.snapshotGeneration = generation;
    for (const chunk of chunks) restoreChunk(state, state.payloadAt(chunk, fileOffset));
    state.attachedBytes = 0;
  });
}

/** Creates a state and has `fill` fill it. If `fill` throws, the state is closed. */
export function newState(
  resources: SharedResources,
  generation: number,
  fill: (state: State) => void,
) {
  const state = new State(resources);
  state.storage.generation = generation;
  state.storage.segments.generation = generation + 1;
  try {
    fill(state);
    return state;
  } catch (error) {
    state.close();
    throw error;
  }
}

export function restoreChunk(state: State, chunk: Payload): void {
  const { bytes } = chunk;
  for (const wire of unpackAll(bytes).map(readArray)) {
    const step = readEntriesStep(wire, bytes);
    if (step) restoreEntries(state, step, chunk);
    else if (wire[0] === NEXT_ID) state.nextId = Math.max(state.nextId, readCount(wire[1]));
    else {
      const operation = readOperation(wire);
      expect(operation.type !== 'edit', 'no edit in a snapshot');
      state.apply(operation, true, new UndoLog());
    }
  }
  state.storage.segments.remember(chunk, bytes.length);
  state.replayUs += bytes.length * READ_US.perByte;
}

function restoreEntries(state: State, step: EntriesStep, chunk: Payload): void {
  const { keys, lengths } = step;
  const { root, kind } = state.withId(step.id);
  const { entries } = root;
  let end = step.start;
  state.replayUs += Math.max(keys.length, lengths.length) * READ_US.perEntry;
  if (root instanceof RootList) {
    expect(root.size + lengths.length <= MAX_ELEMENTS, 'a collection within the size limit');
    const rows = lengths.map((length) =>
      length === 0 ? NO_ROW : addElement(entries, chunk, end, (end += length)),
    );
    root.order.splice(root.size, 0, rows);
    return growByHoles(entries, countHoles(rows));
  }
  const isWhole =
    kind === 'set'
      ? lengths.every((length) => length === 0)
      : keys.length === lengths.length && !lengths.includes(0);
  expect(isWhole, 'an entry for each key');
  for (let i = 0; i < keys.length; i++) {
    const key = readPrimitive(keys[i]);
    checkNewKey(root, key);
    fillRow(
      entries,
      entries.rows.keys.add(key),
      chunk,
      end,
      kind === 'set' ? end : (end += lengths[i]),
    );
  }
}
