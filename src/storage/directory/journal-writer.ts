import { ignoreErrors, messageOf } from '../../errors.js';
import { isDiskFull } from '../disk/advice.js';
import { File } from '../disk/file.js';
import { publish } from '../disk/publish.js';
import type { StoreFolder } from './folder.js';
import { encodeHeader, type Identity, newHeader } from './header.js';
import { FIRST_RECORD_AT, type JournalReader, MARK_AT } from './journal-reader.js';
import { frame, frameInParts, type Head, Kind, NO_PAYLOAD, recordBytes } from './record.js';

// The journal is extended with zeros in advance, so that a sync need not update the file's size.
// Writing those zeros a page at a time makes later syncs cheaper than one big write does.
const PAGE = Buffer.alloc(4096);
const LEAST_GROWTH_BYTES = 16 << 10;
const MOST_GROWTH_BYTES = 256 << 10;
const COPY_BYTES = 1 << 20;
const spare = Buffer.allocUnsafeSlow(16 << 10);

/** A write or a sync has failed, and it is unknown which commits are on the disk. */
export class UnknownOutcome extends Error {
  constructor(cause: unknown) {
    super(messageOf(cause), { cause });
  }
}

/** Publishes an empty journal. */
export function createJournal(
  folder: StoreFolder,
  identity: Identity,
  firstGeneration: number,
): void {
  publish(folder.fs, folder.journal(firstGeneration), [emptyJournal(identity, firstGeneration)]);
}

export function emptyJournal(identity: Identity, firstGeneration: number): Buffer {
  const bytes = Buffer.alloc(PAGE.length);
  const header = newHeader(identity, firstGeneration);
  encodeHeader('journal', header).copy(bytes);
  markOf(firstGeneration - 1, header.salt).copy(bytes, MARK_AT);
  return bytes;
}

function markOf(synced: number, salt: number): Buffer {
  return frame({ kind: Kind.mark, generation: synced, synced }, NO_PAYLOAD, salt);
}

/** Makes a seal durable, whichever process wrote it. This must happen before the next journal is used. */
export function secureSeal(journal: JournalReader): void {
  rewrite(journal, journal.end, journal.end + recordBytes(0));
  sync(journal.file);
}

/** A failed sync is never retried: the kernel may have dropped the pages, and would then report success. */
function sync(file: File): void {
  try {
    file.fs.sync(file.fd);
  } catch (error) {
    throw new UnknownOutcome(error);
  }
}

/**
 * Writes records again, unchanged, so that the next sync covers them. After a failed sync, perhaps in
 * a process that has since ended, they may exist only in the page cache, marked as clean.
 */
function rewrite(journal: JournalReader, start: number, end: number): void {
  for (let at = start; at < end; at += COPY_BYTES) {
    const bytes = Buffer.allocUnsafe(Math.min(COPY_BYTES, end - at));
    journal.file.write(bytes, at, journal.file.read(bytes, at));
  }
  if (!journal.hasRecords(start, end))
    throw new UnknownOutcome('records that were read are no longer in the file');
}

/** Changes one journal file. Every method but the syncs needs the store's lock. */
export class JournalWriter {
  readonly journal: JournalReader;
  /** False if a failed write could not be truncated away. The journal must then be read again. */
  isAppendable = true;
  /** How many bytes of zeros must be left after a commit, for removals on a full disk. */
  headroomBytes = 0;
  /**
   * A second descriptor, for background syncs. The kernel reports a failed sync once to each
   * descriptor, so on a shared one a background sync could consume the error that a blocking sync must
   * see.
   */
  readonly #background: File;
  #isSyncing = false;
  #isClosed = false;
  /** The file's size, as last seen. Another process may have changed it, which only costs speed. */
  #allocated = 0;

  private constructor(journal: JournalReader) {
    this.journal = journal;
    this.#background = new File(journal.file.fs, journal.file.path, 'write');
  }

  /**
   * Adopts a journal that has been read to its end: rewrites the records that are not known to be
   * synced, and syncs. Only after that does a successful sync show that all its commits are durable.
   */
  static adopt(journal: JournalReader): JournalWriter {
    const writer = new JournalWriter(journal);
    try {
      rewrite(
        journal,
        journal.marked >= journal.generation ? journal.end : journal.syncedEnd,
        journal.end,
      );
      writer.sync();
      return writer;
    } catch (error) {
      writer.close();
      throw error;
    }
  }

  /** Writes the next commit. Any error other than `UnknownOutcome` means that it was not written. */
  append(payload: Buffer): void {
    const { journal } = this;
    const head = { kind: Kind.commit, generation: journal.generation + 1, synced: journal.synced };
    journal.advance(journal.end + recordBytes(payload.length), this.#write(head, payload));
  }

  /** Whether a record of this size, and the headroom after it, are known to fit into the file as it is. */
  hasRoomFor(bytes: number): boolean {
    return this.journal.end + bytes + this.headroomBytes <= this.#allocated;
  }

  /**
   * Extends the file with zeros for the next record of `bytes`, its headroom, and room for further
   * records. Returns the error if the disk is full. Any other failure only costs speed, and is
   * ignored.
   */
  allocate(bytes: number): Error | undefined {
    try {
      this.#allocate(bytes);
    } catch (error) {
      if (isDiskFull(error)) return error as Error;
    }
    return undefined;
  }

  /** Ends the journal. It must be synced, and the next journal must exist. */
  seal(): void {
    const { generation } = this.journal;
    this.#write({ kind: Kind.seal, generation, synced: generation }, NO_PAYLOAD);
  }

  /**
   * Records the highest synced generation. The mark is at the file's start, so it survives even if
   * the file's end is lost.
   */
  mark(): void {
    const { synced, file, header } = this.journal;
    file.write(markOf(synced, header.salt), MARK_AT);
    this.journal.marked = synced;
  }

  /** Moves the bytes after the last good record to a file of their own. Safe to interrupt. */
  discardTail(bytes: number, keepIn: string): void {
    const { file, end } = this.journal;
    publish(file.fs, keepIn, this.#tail(bytes));
    this.#cutAt(end);
    this.sync();
  }

  sync(): void {
    sync(this.journal.file);
    this.#noteSynced(this.journal.generation);
  }

  syncInBackground(): Promise<void> {
    const { generation } = this.journal;
    this.#isSyncing = true;
    return new Promise((resolve, reject) => {
      this.#background.fs.syncInBackground(this.#background.fd, (error) => {
        this.#isSyncing = false;
        if (this.#isClosed) this.close();
        if (error) return reject(new UnknownOutcome(error));
        this.#noteSynced(generation);
        resolve();
      });
    });
  }

  close(): void {
    this.#isClosed = true;
    if (!this.#isSyncing) this.#background.close();
  }

  #noteSynced(generation: number): void {
    this.journal.synced = Math.max(this.journal.synced, generation);
  }

  /** Returns the checksum of the record's head. */
  #write(head: Head, payload: Buffer): number {
    const { file, end, header } = this.journal;
    const size = recordBytes(payload.length);
    try {
      if (size > spare.length) {
        const parts = frameInParts(head, payload, header.salt);
        file.writeAll(parts, end);
        return parts[0].readUInt32LE(0);
      }
      file.write(frame(head, payload, header.salt, spare), end, size);
      return spare.readUInt32LE(0);
    } catch (error) {
      if (this.#mayHaveLanded(end + size)) throw new UnknownOutcome(error);
      // If the truncation fails too, the next writer finds an ordinary torn tail.
      this.isAppendable = false;
      ignoreErrors(() => this.#cutAt(end));
      throw error;
    }
  }

  /** A write can report an error although all of it arrived, and others may have read it since. */
  #mayHaveLanded(end: number): boolean {
    try {
      return this.journal.hasRecords(this.journal.end, end);
    } catch {
      return true;
    }
  }

  /**
   * Truncating is atomic. If the tail were overwritten with zeros instead, another process could
   * see zeros followed by old records.
   */
  #cutAt(end: number): void {
    const { file } = this.journal;
    file.fs.truncate(file.fd, end);
    this.#allocated = end;
    this.isAppendable = true;
  }

  #allocate(bytes: number): void {
    const { file, end } = this.journal;
    this.#allocated = file.size();
    if (this.hasRoomFor(bytes)) return;
    const growth = Math.min(Math.max(end - FIRST_RECORD_AT, LEAST_GROWTH_BYTES), MOST_GROWTH_BYTES);
    const target = end + bytes + this.headroomBytes + growth;
    // A big record's own space gets no zeros, which would mean writing it twice.
    let at = Math.max(this.#allocated, bytes > PAGE.length ? end + bytes : end);
    while (at < target) {
      const size = PAGE.length - (at % PAGE.length);
      file.write(PAGE, at, size);
      this.#allocated = at += size;
    }
    this.mark();
  }

  *#tail(bytes: number): Generator<Buffer> {
    const { file, end } = this.journal;
    for (let done = 0; done < bytes; done += COPY_BYTES) {
      const part = Buffer.alloc(Math.min(COPY_BYTES, bytes - done));
      file.read(part, end + done);
      yield part;
    }
  }
}
