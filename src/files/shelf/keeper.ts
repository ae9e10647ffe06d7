import type { PlainObject } from '../../core/codec/plain-object.js';
import { cacheEpoch } from '../documents/epoch.js';
import { retryOnConflict, WriteConflict } from '../documents/file.js';
import type { Keeper } from '../documents/mirror.js';
import type { Provenance } from '../documents/provenance.js';
import { isSame } from '../documents/values.js';
import type { ExistingPath } from './folders.js';
import { fileMetadata, metadataThrough, ownPart } from './metadata.js';
import type { ShelfWriter } from './writer.js';

/** Metadata, with the cache epoch in which it was read (`at`). */
export interface CachedMetadata {
  value: PlainObject;
  at: number;
}

/** Loads and saves the value behind `entry.meta` (including what the entry inherits) or `entry.fileMeta()`. */
export class MetadataKeeper implements Keeper {
  readonly name: string;
  readonly #writer: ShelfWriter;
  readonly #names: readonly string[];
  readonly #file: string | undefined;
  #cached: CachedMetadata;
  /**
   * Whether the current change holds the entry's lock. False if the entry did not exist
   * when the change began.
   */
  #isLocked = false;

  constructor(
    writer: ShelfWriter,
    names: readonly string[],
    of: { cached?: CachedMetadata; file?: string },
  ) {
    this.name = of.file === undefined ? 'meta' : 'fileMeta';
    this.#writer = writer;
    this.#names = names;
    this.#file = of.file;
    this.#cached = of.cached ?? { value: {}, at: -1 };
  }

  load(): PlainObject {
    const { value: old, at } = this.#cached;
    if (at === cacheEpoch()) return old;
    const value = this.#read();
    this.#cached = { value: isSame(old, value) ? old : value, at: cacheEpoch() };
    return this.#cached.value;
  }

  exclusively<T>(step: () => T): T {
    return retryOnConflict(() =>
      this.#writer.withLock(this.#names, (folder, checkLock) => {
        // Report a lost lock even if the change turns out to need no save.
        checkLock();
        this.#isLocked = folder !== undefined;
        this.#cached = { value: this.#cached.value, at: -1 };
        return step();
      }),
    );
  }

  save(value: PlainObject, provenance: () => Provenance | undefined): PlainObject {
    const { folders } = this.#writer;
    const before = this.#cached.value;
    const meta = (own: PlainObject, { found, missing }: ExistingPath) => {
      // Two kinds of writer can have come between the load and this save: one that created the entry, and
      // a text editor, which takes no lock.
      const isNew = !this.#isLocked && missing.length === 0;
      if (isNew || !isSame(before, this.#read())) throw new WriteConflict(found[found.length - 1]);
      if (this.#file !== undefined) return value;
      const above = missing.length > 0 ? found : found.slice(0, -1);
      return ownPart(value, own, metadataThrough(folders, above));
    };
    const name = this.#file;
    const change = name === undefined ? { meta } : { file: { subfolders: [], name, meta } };
    this.#writer.tryChange(this.#names, { ...change, provenance: provenance() });
    return this.load();
  }

  #read(): PlainObject {
    const { folders } = this.#writer;
    if (this.#file === undefined)
      return metadataThrough(folders, folders.locate(this.#names).found);
    const folder = folders.folderOf(this.#names);
    const path = folder && folders.find(folder, this.#file);
    return path ? fileMetadata(folders, path) : {};
  }
}
