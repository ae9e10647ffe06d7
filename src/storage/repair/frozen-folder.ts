import { codeOf, messageOf, PerdureError } from '../../errors.js';
import { Damage } from '../damage.js';
import { FileList } from '../directory/file-list.js';
import { holdsStore, StoreFolder, type StoreListing } from '../directory/folder.js';
import {
  encodeHeader,
  type FileHeader,
  type FileKind,
  HEADER_BYTES,
  type Identity,
  newIdentity,
  readHeader,
} from '../directory/header.js';
import { FIRST_RECORD_AT } from '../directory/journal-reader.js';
import { HEAD_BYTES } from '../directory/record.js';
import { RecordReader } from '../directory/record-reader.js';
import { File } from '../disk/file.js';

const CRC_POLYNOMIAL = 0xedb88320;

/** One of a store's files, with the kind and generation that its name gives. */
export interface ListedFile {
  path: string;
  kind: FileKind;
  generation: number;
}

export function listedFiles(folder: StoreFolder, listing: StoreListing): ListedFile[] {
  const listed = (kind: FileKind, generation: number, path: string) => ({ kind, generation, path });
  return [
    ...(listing.hasIdentity ? [listed('identity', 0, folder.identity)] : []),
    ...listing.snapshots.map((at) => listed('snapshot', at, folder.snapshot(at))),
    ...listing.journals.map((first) => listed('journal', first, folder.journal(first))),
  ];
}

/** Turns a read error into `Damage`. Rethrows any error that is neither `Damage` nor a bad block (`EIO`). */
export function asDamage(error: unknown, path: string, offset: number): Damage {
  if (error instanceof Damage) return error;
  if (codeOf(error) !== 'EIO') throw error;
  return new Damage(path, offset, `cannot be read (${messageOf(error)})`, error);
}

/**
 * A file that ignores `close`, so that readers can share it. If `rebuiltHeader` is set, reads
 * return it in place of the damaged header.
 */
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
 * A fixed set of a store's files, for `verify` and `repair`. All are opened at once and held open, so
 * a compaction cannot delete one before it is read. Throws `PERDURE_NEWER_FORMAT` if a newer perdure
 * wrote any.
 */
export class FrozenFolder extends StoreFolder {
  readonly listing: StoreListing;
  /** The identity that most of the headers have. */
  readonly storeIdentity: Identity;
  /** For each file whose header is damaged or belongs to another file, what is wrong with it. */
  readonly badHeaders = new Map<string, Damage>();
  readonly #files = new Map<string, HeldFile>();

  constructor(folder: StoreFolder) {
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

  #holdAll(): StoreListing {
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

  /**
   * Rebuilds a damaged header. The salt is recovered from a record, and the other fields are known
   * already.
   */
  #rebuildHeader({ path, kind, generation }: ListedFile, { id, locking }: Identity): void {
    const file = this.#files.get(path);
    const damage = this.badHeaders.get(path);
    // A header that is intact, but has another id or generation, means that this is the wrong file.
    if (!file || kind === 'identity' || damage?.offset !== 0 || damage.cause) return;
    const head = Buffer.alloc(HEAD_BYTES);
    for (const offset of [HEADER_BYTES, FIRST_RECORD_AT]) {
      file.read(head, offset);
      const salt = saltOf(head);
      // Any 25 bytes yield some salt. The payload's checksum shows whether it is the right one.
      if (typeof new RecordReader(file, salt).at(offset) === 'string') continue;
      file.rebuiltHeader = encodeHeader(kind, { id, locking, generation, salt });
    }
  }
}

/** Recovers the salt by running the CRC-32 of a record's head backwards to its initial value. */
function saltOf(head: Buffer): number {
  let crc = ~head.readUInt32LE(0);
  for (let at = HEAD_BYTES - 1; at >= 4; at--) {
    for (let bit = 0; bit < 8; bit++) crc = crc < 0 ? ((crc ^ CRC_POLYNOMIAL) << 1) | 1 : crc << 1;
    crc ^= head[at];
  }
  return ~crc >>> 0;
}
