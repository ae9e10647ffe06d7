import { ignoreErrors } from '../../errors.js';
import type { Follower, StoredFile } from '../bytes/stored-file.js';
import { Damage } from '../damage.js';
import type { File } from '../disk/file.js';
import type { StoreFolder } from './folder.js';
import { type FileHeader, type Identity, readHeader } from './header.js';

/** The open store that a file belongs to. */
export interface FileOwner {
  /** The store's open files. */
  readonly openFiles: Set<DataFile>;
  /**
   * The salt of an index file that could not be read. The salt identifies the file, so that a
   * writer knows to replace it.
   */
  rejectedIndex: number | undefined;
  /** The error for the user, when a value cannot be read. */
  explain(damage: Damage, file: DataFile): Error;
  /** See {@link StoredFile.findFallback}. */
  findFallback(file: DataFile, upTo: number): number | undefined;
  /** Reads the store up to `generation` into another follower, as an open would. */
  readAgain(generation: number, follower: Follower): void;
}

/** An open journal, snapshot or index file. It counts its users, and closes when the last one releases it. */
export class DataFile implements StoredFile {
  readonly kind: 'journal' | 'snapshot' | 'index';
  readonly header: FileHeader;
  /** For an index file, 0 until its first chunk has been read. */
  generation: number;
  file: File;
  readonly #owner: FileOwner | undefined;
  #users = 1;

  /** Throws `Damage` unless the file is there, with the right header. The caller must `release` it. */
  constructor(
    folder: StoreFolder,
    kind: DataFile['kind'],
    generation: number,
    { mode = 'read', identity, owner }: DataFileOptions,
  ) {
    this.kind = kind;
    this.generation = generation;
    this.file = folder.open(kind === 'index' ? folder.index : folder[kind](generation), mode);
    try {
      this.header = readHeader(this.file, kind, generation, identity);
    } catch (error) {
      this.file.close();
      throw error;
    }
    this.#owner = owner;
    owner?.openFiles.add(this);
  }

  retain(): void {
    this.#users++;
  }

  release(): void {
    if (--this.#users > 0) return;
    this.file.close();
    this.#owner?.openFiles.delete(this);
  }

  size(): number {
    return this.file.size();
  }

  read(into: Uint8Array, position: number, needed: number, most: number): number {
    // After a close, the system may have given the descriptor's number to another file.
    if (this.file.isClosed) throw new Error('the store has been closed');
    return this.file.read(into, position, needed, most);
  }

  /** Whether another file has been copied over this one, which shows as a different salt in the header. */
  isOverwritten(): boolean {
    let { salt } = this.header;
    ignoreErrors(() => ({ salt } = readHeader(this.file, this.kind, this.generation)));
    return salt !== this.header.salt;
  }

  explain(offset: number, cause: unknown): Error {
    const damage = Damage.ofValue(this.file.path, offset, cause);
    return this.#owner?.explain(damage, this) ?? damage;
  }

  findFallback(upTo: number): number | undefined {
    return this.#owner?.findFallback(this, upTo);
  }

  readFallback(generation: number, follower: Follower): void {
    this.#owner?.readAgain(generation, follower);
  }
}

export interface DataFileOptions {
  mode?: 'read' | 'write';
  identity?: Identity | undefined;
  owner?: FileOwner | undefined;
}
