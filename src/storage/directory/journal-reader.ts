import { ignoreErrors, messageOf, PerdureError } from '../../errors.js';
import type { Follower } from '../backend.js';
import { Damage, Displaced } from '../damage.js';
import type { File } from '../disk/file.js';
import { DataFile, type DataFileOptions } from './data-file.js';
import type { StoreFolder } from './folder.js';
import { type FileHeader, HEADER_BYTES, SALT_AT } from './header.js';
import { HEAD_BYTES, Kind, recordBytes } from './record.js';
import { RecordReader, type Remainder } from './record-reader.js';

/**
 * The offset of the mark, the only record that is overwritten. Each record says which generation
 * was synced when it was written. No record follows the last commit, so only the mark can say that
 * it was synced.
 */
export const MARK_AT = HEADER_BYTES;
export const FIRST_RECORD_AT = 96;
/**
 * Between the mark and the first record lie two stamps, which tie an index file to this copy of the
 * journal.
 */
export const STAMPS_AT = MARK_AT + recordBytes(0);
export const STAMP_BYTES = 3;

/** How far a journal has been read, with the offset and the checksum of its last record. */
export interface Bookmark {
  generation: number;
  end: number;
  lastAt: number;
  checksum: number;
}

/**
 * Why a replay stopped: at zeros or the end of the file (`blank`), at an invalid record (`bad`), at
 * the seal, or at the generation that was asked for (`limit`).
 */
export type StopReason = 'blank' | 'bad' | 'sealed' | 'limit';

/** One journal file, and how far it has been read. */
export class JournalReader {
  readonly header: FileHeader;
  readonly data: DataFile;
  /** The last generation that was read or written. */
  generation: number;
  /** The offset after the last record that was read or written. */
  end = FIRST_RECORD_AT;
  /** The highest generation known to be synced. */
  synced: number;
  /** The generation in the mark, when it was last read or written. */
  marked = 0;
  readonly #folder: StoreFolder;
  readonly #mode: 'read' | 'write';
  #records: RecordReader;
  /**
   * `end` is an offset before which every record is known to be synced. It moves to `nextEnd` once
   * `nextGeneration` is synced, which saves keeping the offset of every record.
   */
  #syncedPart = { end: FIRST_RECORD_AT, nextEnd: FIRST_RECORD_AT, nextGeneration: 0 };
  /**
   * The offset and checksum of the last record, and of the one that `checkRecords` last verified. The
   * last record alone proves nothing: if an older copy was written over the file just before our
   * append, our record is there, but with a gap before it.
   */
  readonly #known = { at: SALT_AT, checksum: 0, earlierAt: SALT_AT, earlierChecksum: 0 };
  #isOverwritten = false;
  #isClosed = false;

  /** `source` is the journal's first generation, or its file if that is open already. */
  constructor(folder: StoreFolder, source: number | DataFile, options: DataFileOptions) {
    this.#folder = folder;
    this.#mode = options.mode ?? 'read';
    if (typeof source !== 'number') source.retain();
    this.data =
      typeof source === 'number' ? new DataFile(folder, 'journal', source, options) : source;
    this.header = this.data.header;
    this.#records = new RecordReader(this.file, this.header.salt);
    this.#known.checksum = this.#known.earlierChecksum = this.header.salt;
    // The journal before this one was synced before this one was made.
    this.generation = this.synced = this.data.generation - 1;
  }

  get file(): File {
    return this.data.file;
  }

  get bookmark(): Bookmark {
    const { generation, end } = this;
    return { generation, end, lastAt: this.#known.at, checksum: this.#known.checksum };
  }

  /**
   * Skips the commits up to a bookmark, all of which were synced. Throws if the file lacks the
   * bookmark's last record.
   */
  resumeAt({ generation, end, lastAt, checksum }: Bookmark): void {
    Object.assign(this.#known, { at: lastAt, checksum });
    this.generation = this.synced = generation;
    this.end = this.#syncedPart.end = this.#syncedPart.nextEnd = end;
    this.checkRecords();
    if (this.file.size() < end) throw Displaced.overwritten(this.file.path);
  }

  get isEmpty(): boolean {
    return this.generation < this.header.generation;
  }

  /** Every byte before this offset is known to be synced. */
  get syncedEnd(): number {
    return this.#syncedPart.end;
  }

  /** Gives the follower each new commit up to `limit`. With nothing new it is one system call. */
  replay(follower: Follower, limit: number): StopReason {
    if (this.generation < limit) this.checkRecords();
    while (this.generation < limit) {
      const record = this.#records.at(this.end);
      if (typeof record === 'string') return record;
      const isSeal = record.kind === Kind.seal && record.generation === this.generation;
      if (isSeal && !this.isEmpty) return 'sealed';
      if (record.kind !== Kind.commit || record.generation !== this.generation + 1) {
        throw new Damage(this.file.path, this.end, 'has a record out of sequence');
      }
      try {
        const position = { file: this.data, offset: this.end + HEAD_BYTES };
        follower.apply(record.generation, record.payload, position);
      } catch (error) {
        if (isAboutAnotherFile(error)) throw error;
        throw new Damage(
          this.file.path,
          this.end,
          `has a malformed commit (${messageOf(error)})`,
          error,
        );
      }
      this.synced = Math.max(this.synced, record.synced);
      this.advance(record.end, record.checksum);
    }
    return 'limit';
  }

  /**
   * Throws `Displaced` if records that we read or wrote are gone, as when an older copy overwrites the
   * file.
   */
  checkRecords(): void {
    const known = this.#known;
    const records = this.#records;
    records.forget();
    this.#isOverwritten ||=
      records.wordAt(known.earlierAt, this.end) !== known.earlierChecksum ||
      records.wordAt(known.at, this.end) !== known.checksum;
    if (this.#isOverwritten) throw Displaced.overwritten(this.file.path);
    known.earlierAt = known.at;
    known.earlierChecksum = known.checksum;
  }

  /** Whether the last record is known to be gone. Unlike `checkRecords`, this may be asked during a replay. */
  hasLostLastRecord(): boolean {
    const { at, checksum } = this.#known;
    let found = checksum;
    ignoreErrors(
      () => (found = new RecordReader(this.file, this.header.salt).wordAt(at, Infinity)),
    );
    return this.#isOverwritten || found !== checksum;
  }

  /** Runs `checkRecords`, and returns whether anything has been written after the last known record. */
  hasNewRecords(): boolean {
    this.checkRecords();
    return this.#records.at(this.end) !== 'blank';
  }

  /** Moves past the record of the next generation. `checksum` is that of the record's head. */
  advance(end: number, checksum: number): void {
    this.#known.at = this.end;
    this.#known.checksum = checksum;
    this.generation++;
    this.end = end;
    const part = this.#syncedPart;
    if (this.synced < part.nextGeneration) return;
    part.end = part.nextEnd;
    part.nextEnd = end;
    part.nextGeneration = this.generation;
  }

  /** Scans what lies after the last valid record. The result's `vouched` includes the mark. */
  remainder(): Remainder {
    this.#records.forget();
    // A mark that does not validate was torn, or is being rewritten just now. It proves nothing.
    const mark = this.#records.at(MARK_AT);
    if (typeof mark !== 'string') this.marked = mark.synced;
    else if (mark === 'blank' || this.file.size() < FIRST_RECORD_AT) {
      // A journal is published with a mark, so no crash leaves it without one.
      throw new Damage(this.file.path, MARK_AT, 'is cut off or zeroed after its header');
    }
    const { bytes, vouched } = this.#records.remainderFrom(this.end);
    return { bytes, vouched: Math.max(vouched, this.marked) };
  }

  /** Reads the file again, and tells whether valid records fill it from `start` to `end`. */
  hasRecords(start: number, end: number): boolean {
    this.#records.forget();
    while (start < end) {
      const record = this.#records.at(start);
      if (typeof record === 'string') return false;
      start = record.end;
    }
    return start === end;
  }

  /** Opens the file again, which is what makes a network file system show other machines' writes. */
  reopen(): void {
    const file = this.#folder.open(this.file.path, this.#mode);
    this.file.close();
    this.data.file = file;
    this.#records = new RecordReader(file, this.header.salt);
  }

  close(): void {
    if (!this.#isClosed) this.data.release();
    this.#isClosed = true;
  }
}

/** Whether a commit could not be applied because a value that it edits could not be read. */
function isAboutAnotherFile(error: unknown): boolean {
  if (!(error instanceof PerdureError)) return false;
  return error.code !== 'PERDURE_CORRUPT' || error.cause instanceof Damage;
}
