import { endianness } from 'node:os';
import type { ChunkReader, StoredFile } from '../bytes/stored-file.js';
import { expect } from '../codec/reader.js';
import { Writer } from '../codec/writer.js';
import { writeOutline } from './image.js';
import type { Column, ColumnReader } from './index/columns.js';
import { Order } from './index/order.js';
import { Patches } from './index/patches.js';
import { Rows, type SavedRows } from './index/rows.js';
import type { SavedSegment } from './index/segments.js';
import type { Resources } from './index/storage.js';
import { writeOperation } from './operation.js';
import { newState, restoreChunk } from './restore.js';
import { RootList } from './root.js';
import type { State } from './state.js';

// The chunks of an index file: a table of contents as JSON, the state's outline as a snapshot has it, and
// then the columns as they lie in memory. Any change to that must change the layout's name.

const LAYOUT = `2 ${endianness()}`;
const CHUNK_BYTES = 1 << 20;
/** So that the first new entries do not cost a copy of every column. */
const ROOM_TIMES = 1.05;

interface Contents {
  layout: string;
  snapshotGeneration: number;
  attachedBytes: number;
  columnBytes: number;
  segments: SavedSegment[];
  patches: number;
  /** In the order of their ids. */
  collections: [bytes: number, rows: SavedRows, listSize: number][];
}

/** A state's index, for an index file. It is valid until the state changes. */
export interface SavedIndex {
  /** Those that it points into. */
  files: StoredFile[];
  chunks: Uint8Array[];
}

/** Not inside a transaction. */
export function saveIndex(state: State): SavedIndex {
  const { storage } = state;
  if (storage.mayHaveGarbage) state.sweep();
  const columns: Uint8Array[] = [];
  const write = ({ buffer, byteOffset, byteLength }: Column) => {
    for (let at = 0; at < byteLength; at += CHUNK_BYTES)
      columns.push(new Uint8Array(buffer, byteOffset + at, Math.min(CHUNK_BYTES, byteLength - at)));
  };
  const contents: Contents = {
    layout: LAYOUT,
    snapshotGeneration: storage.snapshotGeneration,
    attachedBytes: state.attachedBytes,
    segments: storage.segments.save(write),
    patches: storage.patches.save(write),
    collections: state
      .collections()
      .map(({ bytes, root }) => [
        bytes,
        root.entries.rows.save(write),
        root instanceof RootList ? root.order.save(write) : 0,
      ]),
    columnBytes: columns.reduce((sum, { length }) => sum + length, 0),
  };
  const outline = new Writer();
  writeOutline(outline, state);
  for (const listed of state.attachments.values())
    writeOperation(outline, { ...listed, type: 'refer' });
  const chunks = [Buffer.from(JSON.stringify(contents)), outline.view(), ...columns];
  return { files: storage.segments.files(), chunks };
}

/** Makes a state from the chunks of an index file. It throws if they are of another layout. */
export function loadIndex(
  resources: Resources,
  generation: number,
  chunks: ChunkReader,
  files: StoredFile[],
): State {
  // It has passed its checksum, and the layout says what it holds.
  const contents = JSON.parse(chunks.next().toString()) as Contents;
  expect(contents.layout === LAYOUT, 'an index of this version and byte order');
  let bytesLeft = contents.columnBytes;
  const read: ColumnReader = (Kind, length, hasRoom) => {
    expect(length <= bytesLeft, 'columns within the size of the file');
    const column = new Kind(hasRoom ? Math.floor(length * ROOM_TIMES) : length);
    const bytes = new Uint8Array(column.buffer, 0, length * column.BYTES_PER_ELEMENT);
    for (let at = 0; at < bytes.length; at += CHUNK_BYTES)
      chunks.into(bytes.subarray(at, at + CHUNK_BYTES));
    bytesLeft -= bytes.length;
    return column;
  };
  return newState(resources, generation, (state) => {
    const { storage } = state;
    restoreChunk(state, state.payloadAt(chunks.next(), undefined));
    state.attachedBytes = contents.attachedBytes;
    storage.indexGeneration = generation;
    storage.snapshotGeneration = contents.snapshotGeneration;
    storage.segments.load(contents.segments, files, read);
    storage.patches = Patches.load(contents.patches, read);
    state.collections().forEach((collection, i) => {
      const [bytes, rows, listSize] = contents.collections[i];
      const { root } = collection;
      collection.grow(bytes - collection.bytes);
      root.entries.rows = Rows.load(rows, read);
      if (root instanceof RootList) root.order = Order.load(listSize, read);
    });
    chunks.end();
    state.replayUs = 0;
  });
}
