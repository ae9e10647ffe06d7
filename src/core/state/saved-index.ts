import { endianness } from 'node:os';
import type { ChunkReader, StoredFile } from '../../storage/bytes/stored-file.js';
import { expect } from '../codec/reader.js';
import { Writer } from '../codec/writer.js';
import { writeOutline } from './image.js';
import type { ColumnReader, IndexColumn } from './index/columns.js';
import { DeferredChunks, type DeferringReader } from './index/deferred.js';
import { Order } from './index/order.js';
import { Patches } from './index/patches.js';
import { Rows, type SavedRows } from './index/rows.js';
import type { SavedSegment } from './index/segments.js';
import type { SharedResources } from './index/storage.js';
import { writeOperation } from './operation.js';
import { newState, restoreChunk } from './restore.js';
import { RootList } from './root.js';
import type { State } from './state.js';

// Saves and loads the index file. Its chunks are a table of contents as JSON, the state's outline
// (see `writeOutline`), and then the columns, byte for byte as they are in memory. Any change to
// this format must also change `LAYOUT`.

const LAYOUT = `3 ${endianness()}`;
/**
 * Columns are loaded with 5% of spare room, so that the first new entries do not force a copy of
 * every column.
 */
const ROOM_TIMES = 1.05;

/**
 * The size of the index file's chunks, which tests change. It must be a multiple of an extent's
 * size, so that no chunk splits an extent.
 */
export const savingIndex = { chunkBytes: 256 << 10 };

interface IndexContents {
  layout: string;
  chunkBytes: number;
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
  /** The snapshots and journals that the index points into. */
  files: StoredFile[];
  chunks: Uint8Array[];
}

/** Returns the contents of an index file for this state. Never call it inside a transaction. */
export function saveIndex(state: State): SavedIndex {
  const { storage } = state;
  const { chunkBytes } = savingIndex;
  storage.readDeferred();
  expect(!storage.lostSegment, 'no lost rows');
  if (storage.mayHaveGarbage) state.freeUnused();
  const columns: Uint8Array[] = [];
  const write = (column: IndexColumn) => {
    for (const part of partsOf(column, chunkBytes)) columns.push(part);
  };
  const contents: IndexContents = {
    layout: LAYOUT,
    chunkBytes,
    snapshotGeneration: storage.snapshotGeneration,
    attachedBytes: state.attachedBytes,
    segments: storage.segments.save(write),
    patches: storage.patches.save(write),
    collections: state
      .collections()
      .map(({ bytes, kind, root }) => [
        bytes,
        root.entries.rows.save(write, kind !== 'set'),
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

/**
 * Makes a state from the chunks of an index file. Throws if they have another layout. Most hash
 * buckets and extents stay in the file until they are needed.
 */
export function loadIndex(
  resources: SharedResources,
  generation: number,
  chunks: ChunkReader,
  files: StoredFile[],
): State {
  // The cast is safe: the chunk has passed its checksum, and the layout is checked next.
  const contents = JSON.parse(chunks.next().toString()) as IndexContents;
  expect(contents.layout === LAYOUT, 'an index of this version and byte order');
  const { read, defer, deferred } = columnsOf(contents, chunks);
  return newState(resources, generation, (state) => {
    const { storage } = state;
    restoreChunk(state, state.payloadAt(chunks.next(), undefined));
    state.attachedBytes = contents.attachedBytes;
    storage.indexGeneration = generation;
    storage.snapshotGeneration = contents.snapshotGeneration;
    storage.segments.load(contents.segments, files, read);
    storage.patches = Patches.load(contents.patches, read);
    const lostSegment = () => (storage.lostSegment = storage.segments.ofFile(chunks.file)).id;
    state.collections().forEach((collection, i) => {
      const [bytes, rows, listSize] = contents.collections[i];
      const { root } = collection;
      collection.grow(bytes - collection.bytes);
      root.entries.rows = Rows.load(rows, read, defer, lostSegment);
      if (root instanceof RootList) root.order = Order.load(listSize, read);
    });
    chunks.end();
    if (deferred.some((column) => column.isPending)) storage.noteDeferred(chunks.file, deferred);
    state.replayUs = 0;
  });
}

/**
 * Returns two readers for the next column: `read` loads it now, and `defer` leaves most of it in
 * the file. `deferred` collects what `defer` has left.
 */
function columnsOf({ chunkBytes, columnBytes }: IndexContents, chunks: ChunkReader) {
  expect(chunkBytes > 0, 'a size of chunks');
  let bytesLeft = columnBytes;
  /** A new column, and the part of it that each chunk fills. */
  const allocate = <C extends IndexColumn>(
    Kind: new (length: number) => C,
    length: number,
    hasRoom = false,
  ) => {
    expect(length <= bytesLeft, 'columns within the size of the file');
    const column = new Kind(hasRoom ? Math.floor(length * ROOM_TIMES) : length);
    bytesLeft -= length * column.BYTES_PER_ELEMENT;
    return { column, parts: partsOf(column.subarray(0, length), chunkBytes) };
  };
  const read: ColumnReader = (Kind, length, hasRoom) => {
    const { column, parts } = allocate(Kind, length, hasRoom);
    for (const part of parts) chunks.into(part);
    return column;
  };
  const deferred: DeferredChunks[] = [];
  const defer: DeferringReader = (length, hasRoom, onDamage) => {
    const { column, parts } = allocate(Uint32Array, length, hasRoom);
    const reads = parts.slice(0, -1).flatMap((part) => chunks.later(part) ?? []);
    for (const part of parts.slice(reads.length)) chunks.into(part);
    deferred.push(new DeferredChunks(chunkBytes / column.BYTES_PER_ELEMENT, reads, onDamage));
    return [column, deferred[deferred.length - 1]];
  };
  return { read, defer, deferred };
}

function partsOf(
  { buffer, byteOffset, byteLength }: IndexColumn,
  chunkBytes: number,
): Uint8Array[] {
  const parts: Uint8Array[] = [];
  for (let at = 0; at < byteLength; at += chunkBytes)
    parts.push(new Uint8Array(buffer, byteOffset + at, Math.min(chunkBytes, byteLength - at)));
  return parts;
}
