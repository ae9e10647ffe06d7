import { ignoreErrors } from '../../errors.js';
import { asBuffer } from '../bytes/buffers.js';
import type { ChunkReader } from '../bytes/stored-file.js';
import type { File } from '../disk/file.js';
import { randomBytes } from '../disk/paths.js';
import { rename } from '../disk/rename.js';
import { DataFile, type DataFileOptions } from './data-file.js';
import type { StoreFolder } from './folder.js';
import { encodeHeader, HEADER_BYTES, type Identity, newHeader } from './header.js';
import { IndexData } from './index-data.js';
import { type Bookmark, JournalReader, STAMP_BYTES, STAMPS_AT } from './journal-reader.js';
import { frameInParts, Kind, NO_PAYLOAD, recordBytes } from './record.js';
import { type FoundRecord, isRecord, RecordReader } from './record-reader.js';

// An index file is framed like a snapshot. Its first chunk says which files it was made from, and
// how far they had been read, and the other chunks come from the state. It is never synced, because
// an open ignores an index file that has anything wrong with it.

/** Chunks below this size are written and read in batches, since each collection has several small ones. */
const GATHERED_BYTES = 64 << 10;

/** What an index was made from. */
interface IndexBasis {
  /** The first generation of the journal that was current. `bookmark` says how far it had been read. */
  journal: number;
  bookmark: Bookmark;
  /**
   * A random number that is also written into the journal. It ties the index to this copy of the
   * store: two copies have the same salts, and their last records may be equal even though earlier
   * ones differ. The journal has two slots, used in turn, so the previous index stays valid while
   * this one is written.
   */
  stamp: [slot: number, value: number];
  snapshotGeneration: number;
  files: [kind: DataFile['kind'], generation: number, salt: number, leastSize: number][];
}

/** An index file that matches the store's current files. Only its first chunk has been checked. */
export class IndexFile {
  readonly salt: number;
  readonly basis: IndexBasis;
  /** The state's chunks. */
  readonly chunks: ChunkReader;
  /** The journal, positioned just after the index's generation. */
  readonly journal: JournalReader;
  /** The files that the index points into. */
  readonly files: DataFile[] = [];
  readonly #closers: (() => void)[] = [];

  /** Undefined if there is none, or if it is of no use for any reason. */
  static open(folder: StoreFolder, options: DataFileOptions): IndexFile | undefined {
    let index: IndexFile | undefined;
    ignoreErrors(() => (index = folder.fs.stat(folder.index) && new IndexFile(folder, options)));
    return index;
  }

  private constructor(folder: StoreFolder, options: DataFileOptions) {
    try {
      const file = new IndexData(folder, options);
      this.#closers.push(() => file.release());
      this.salt = file.header.salt;
      this.chunks = new IndexChunks(file, this.files);
      // The chunk has passed its checksum. If the JSON has another shape, one of the checks below fails.
      const basis = (this.basis = JSON.parse(this.chunks.next().toString()) as IndexBasis);
      file.generation = basis.bookmark.generation;
      const journal = (this.journal = new JournalReader(folder, basis.journal, options));
      this.#closers.push(() => journal.close());
      check(readStamp(journal.file, basis.stamp[0]) === basis.stamp[1]);
      journal.resumeAt(basis.bookmark);
      for (const listed of basis.files) this.files.push(this.#openListed(folder, listed, options));
    } catch (error) {
      this.close();
      throw error;
    }
  }

  /** Hands the journal to the caller, who must then close it. */
  takeJournal(): JournalReader {
    this.#closers.splice(1, 1);
    return this.journal;
  }

  close(): void {
    for (const close of this.#closers.splice(0)) close();
  }

  #openListed(
    folder: StoreFolder,
    listed: IndexBasis['files'][number],
    options: DataFileOptions,
  ): DataFile {
    const [kind, generation, salt, leastSize] = listed;
    let { data } = this.journal;
    if (kind !== 'journal' || generation !== data.generation) {
      check(kind === 'journal' || kind === 'snapshot');
      const other = (data = new DataFile(folder, kind, generation, { ...options, mode: 'read' }));
      this.#closers.push(() => other.release());
    }
    check(data.header.salt === salt && data.file.size() >= leastSize);
    return data;
  }
}

class IndexChunks implements ChunkReader {
  readonly file: IndexData;
  readonly #listed: DataFile[];
  readonly #records: RecordReader;
  #offset = HEADER_BYTES;
  #count = 0;

  constructor(file: IndexData, listed: DataFile[]) {
    this.file = file;
    this.#listed = listed;
    this.#records = new RecordReader(file.file, file.header.salt);
  }

  next(): Buffer {
    return this.#pass(this.#records.at(this.#offset), Kind.chunk);
  }

  into(target: Uint8Array): void {
    const bytes = asBuffer(target);
    if (bytes.length >= GATHERED_BYTES)
      return void this.#pass(this.#records.into(this.#offset, bytes), Kind.chunk);
    const chunk = this.next();
    check(chunk.length === bytes.length);
    bytes.set(chunk);
  }

  later(target: Uint8Array): (() => boolean) | undefined {
    if (!this.file.holdSources(this.#listed)) return undefined;
    const [offset, number] = [this.#offset, this.#count++];
    this.#offset += recordBytes(target.length);
    const read = () => isRecord(this.#records.into(offset, asBuffer(target)), Kind.chunk, number);
    return () => {
      // After a close, the system may have given the descriptor's number to another file.
      if (this.file.file.isClosed) return false;
      let isWhole = false;
      ignoreErrors(() => (isWhole = read()));
      if (!isWhole) this.file.reject();
      return isWhole;
    };
  }

  end(): void {
    this.#pass(this.#records.at(this.#offset), Kind.end);
  }

  #pass(record: FoundRecord | 'blank' | 'bad', kind: number): Buffer {
    check(isRecord(record, kind, this.#count++));
    this.#offset = record.end;
    return record.payload;
  }
}

/** An index file being written. Only one process may write one at a time. */
export class NewIndex {
  readonly #folder: StoreFolder;
  readonly #header: ReturnType<typeof newHeader>;
  readonly #start: Pick<IndexBasis, 'journal' | 'bookmark' | 'stamp'>;
  #file: File | undefined;
  #size = 0;
  #chunks = 0;
  #gathered: Buffer[] = [];
  #gatheredBytes = 0;

  /** Needs the commit lock, since it stamps the journal. `last` is the basis of the existing index file. */
  constructor(
    folder: StoreFolder,
    identity: Identity,
    journal: JournalReader,
    last: IndexBasis | undefined,
  ) {
    const slot = last?.stamp[0] === 0 ? 1 : 0;
    const value = randomBytes(STAMP_BYTES).readUIntLE(0, STAMP_BYTES) || 1;
    const bytes = Buffer.alloc(STAMP_BYTES);
    bytes.writeUIntLE(value, 0, STAMP_BYTES);
    journal.file.write(bytes, STAMPS_AT + slot * STAMP_BYTES);
    this.#folder = folder;
    this.#header = newHeader(identity, 0);
    this.#start = {
      journal: journal.data.generation,
      bookmark: journal.bookmark,
      stamp: [slot, value],
    };
  }

  get generation(): number {
    return this.#start.bookmark.generation;
  }

  begin(snapshotGeneration: number, files: DataFile[]): void {
    const { fs, unfinishedIndex } = this.#folder;
    const { journal, bookmark } = this.#start;
    const listed = files.map(({ kind, generation, header, file }): IndexBasis['files'][number] => {
      if (!file.isAtPath()) throw new Error(`${file.path} has been removed`);
      const isGrowing = kind === 'journal' && generation === journal;
      return [kind, generation, header.salt, isGrowing ? bookmark.end : file.size()];
    });
    const basis: IndexBasis = { ...this.#start, snapshotGeneration, files: listed };
    ignoreErrors(() => fs.remove(unfinishedIndex));
    this.#file = this.#folder.create(unfinishedIndex);
    this.#gather(encodeHeader('index', this.#header));
    this.write(Buffer.from(JSON.stringify(basis)));
    this.#flush();
  }

  write(chunk: Uint8Array): void {
    this.#append(Kind.chunk, asBuffer(chunk));
  }

  publish(): void {
    const { fs, unfinishedIndex, index } = this.#folder;
    this.#append(Kind.end, NO_PAYLOAD);
    this.#flush();
    this.#file?.close();
    // Renaming over a file makes ext4 write the new one out at once, which takes long.
    ignoreErrors(() => fs.remove(index));
    rename(fs, unfinishedIndex, index);
  }

  discard(): void {
    this.#file?.close();
    if (this.#file) ignoreErrors(() => this.#folder.fs.remove(this.#folder.unfinishedIndex));
  }

  #append(kind: number, payload: Buffer): void {
    const head = { kind, generation: this.#chunks++, synced: 0 };
    for (const part of frameInParts(head, payload, this.#header.salt)) this.#gather(part);
  }

  #gather(part: Buffer): void {
    if (part.length >= GATHERED_BYTES) this.#flush();
    this.#gathered.push(part);
    this.#gatheredBytes += part.length;
    if (this.#gatheredBytes >= GATHERED_BYTES) this.#flush();
  }

  #flush(): void {
    const parts = this.#gathered.splice(0);
    this.#file?.write(parts.length === 1 ? parts[0] : Buffer.concat(parts), this.#size);
    this.#size += this.#gatheredBytes;
    this.#gatheredBytes = 0;
  }
}

/** Removes the index, and any unfinished one. Returns whether there was one. */
export function removeIndex({ fs, index, unfinishedIndex }: StoreFolder): boolean {
  const paths = [index, unfinishedIndex].filter((path) => fs.stat(path));
  let isRemoved = false;
  for (const path of paths) ignoreErrors(() => (fs.remove(path), (isRemoved = true)));
  return isRemoved;
}

function readStamp(journal: File, slot: number): number {
  const bytes = Buffer.alloc(STAMP_BYTES);
  journal.read(bytes, STAMPS_AT + slot * STAMP_BYTES);
  return bytes.readUIntLE(0, STAMP_BYTES);
}

function check(isRight: boolean): asserts isRight {
  if (!isRight) throw new Error('the index is damaged, or was made from other files');
}
