import { File } from '../disk/file.js';
import { codeOf, messageOf, PerdureError } from '../../errors.js';
import { Damage } from '../damage.js';
import { FileList } from '../directory/file-list.js';
import { Folder, holdsStore, type Listing } from '../directory/folder.js';
import {
  encodeHeader,
  type FileKind,
  type FileHeader,
  HEADER_BYTES,
  type Identity,
  newIdentity,
  readHeader,
} from '../directory/header.js';
import { FIRST_RECORD_AT } from '../directory/journal-reader.js';
import { RecordReader } from '../directory/record-reader.js';
import { HEAD_BYTES } from '../directory/record.js';

const CRC_POLYNOMIAL = 0xedb88320;

/** A file of a store, and what its name says of it. */
export interface ListedFile {
  path: string;
  kind: FileKind;
  generation: number;
}

export function listedFiles(folder: Folder, listing: Listing): ListedFile[] {
  const listed = (kind: FileKind, generation: number, path: string) => ({ kind, generation, path });
  return [
    ...(listing.hasIdentity ? [listed('identity', 0, folder.identity)] : []),
    ...listing.snapshots.map((at) => listed('snapshot', at, folder.snapshot(at))),
    ...listing.journals.map((first) => listed('journal', first, folder.journal(first))),
  ];
}

/** The damage that an error stands for. Any error but a bad block is thrown on. */
export function asDamage(error: unknown, path: string, offset: number): Damage {
  if (error instanceof Damage) return error;
  if (codeOf(error) !== 'EIO') throw error;
  return new Damage(path, offset, `cannot be read (${messageOf(error)})`, error);
}

/** Stays open through all its readers, and can show them a header in place of a damaged one. */
class HeldFile extends File {
  rebuiltHeader: Buffer | undefined;

  override read(into: Uint8Array, position: number, needed?: number, most?: number): number {
    const count = super.read(into, position, needed, most);
    if (position < HEADER_BYTES) this.rebuiltHeader?.copy(into, 0, position);
    return count;
  }

  override close(): void {}

  release(): void {
    super.close();
  }
}

/**
 * A store's files as they were at one moment. They are all held open, so that no compaction can take
 * one away while it waits to be read. Throws `PERDURE_NEWER_FORMAT` if any of them has one.
 */
export class FrozenFolder extends Folder {
  readonly listing: Listing;
  /** What most of the files say of the store. */
  readonly storeIdentity: Identity;
  /** By path: why a header is not the one that belongs there. */
  readonly badHeaders = new Map<string, Damage>();
  readonly #files = new Map<string, HeldFile>();

  constructor(folder: Folder) {
    super(folder.fs, folder.path);
    try {
      this.listing = this.#holdAll();
      this.storeIdentity = this.#readHeaders();
    } catch (error) {
      this.close();
      throw error;
    }
  }

  override open(path: string): File {
    const file = this.#files.get(path);
    if (file) return file;
    throw Damage.missing(path);
  }

  /** Whether a file's records can be read, although its header may be damaged. */
  isReadable(path: string): boolean {
    return !this.badHeaders.has(path) || this.#files.get(path)?.rebuiltHeader !== undefined;
  }

  /** Closes one file, which can then be read no more. */
  release(path: string): void {
    this.#files.get(path)?.release();
    this.#files.delete(path);
  }

  close(): void {
    for (const file of this.#files.values()) file.release();
    this.#files.clear();
  }

  #holdAll(): Listing {
    const files = new FileList(this);
    do {
      this.close();
      for (const { path } of listedFiles(this, files.listing)) {
        try {
          this.#files.set(path, new HeldFile(this.fs, path, 'read'));
        } catch (error) {
          if (codeOf(error) !== 'ENOENT') throw error;
        }
      }
    } while (files.refresh());
    return files.listing;
  }

  #readHeaders(): Identity {
    const files = listedFiles(this, this.listing);
    const headers = files.flatMap((listed) => this.#readHeader(listed) ?? []);
    if (headers.length === 0 && !holdsStore({ ...this.listing, hasIdentity: false })) {
      throw new PerdureError('PERDURE_NOT_A_STORE', `${this.path} holds no store. Check the path.`);
    }
    const damaged = files.filter(({ path }) => this.badHeaders.has(path));
    // The sort is stable, so the identity file decides a tie.
    const votes = ({ id }: FileHeader) => headers.filter((other) => other.id === id).length;
    const identity = headers.toSorted((a, b) => votes(b) - votes(a)).at(0) ?? newIdentity('flock');
    for (const listed of files) if (!damaged.includes(listed)) this.#readHeader(listed, identity);
    for (const listed of damaged) this.#rebuildHeader(listed, identity);
    return { id: identity.id, locking: identity.locking };
  }

  #readHeader({ path, kind, generation }: ListedFile, identity?: Identity): FileHeader | undefined {
    try {
      return readHeader(this.open(path), kind, generation, identity);
    } catch (error) {
      this.badHeaders.set(path, asDamage(error, path, 0));
      return undefined;
    }
  }

  /** All that a header holds is known from elsewhere, but for the salt, which a record betrays. */
  #rebuildHeader({ path, kind, generation }: ListedFile, { id, locking }: Identity): void {
    const file = this.#files.get(path);
    const damage = this.badHeaders.get(path);
    // A whole header that says something else belongs to another file.
    if (!file || kind === 'identity' || damage?.offset !== 0 || damage.cause) return;
    const head = Buffer.alloc(HEAD_BYTES);
    for (const offset of [HEADER_BYTES, FIRST_RECORD_AT]) {
      file.read(head, offset);
      const salt = saltOf(head);
      // Any head fits some salt. It is the payload's checksum that confirms it.
      if (typeof new RecordReader(file, salt).at(offset) === 'string') continue;
      file.rebuiltHeader = encodeHeader(kind, { id, locking, generation, salt });
    }
  }
}

/** Runs the checksum of a record's head backwards, to the value that it started from. */
function saltOf(head: Buffer): number {
  let crc = ~head.readUInt32LE(0);
  for (let at = HEAD_BYTES - 1; at >= 4; at--) {
    for (let bit = 0; bit < 8; bit++) crc = crc < 0 ? ((crc ^ CRC_POLYNOMIAL) << 1) | 1 : crc << 1;
    crc ^= head[at];
  }
  return ~crc >>> 0;
}
