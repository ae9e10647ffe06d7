import { Overtaken, untilSaved } from '../documents/file.js';
import type { Keeper } from '../documents/mirror.js';
import { cacheEpoch } from '../documents/epoch.js';
import type { Provenance } from '../documents/provenance.js';
import { isSame } from '../documents/values.js';
import type { Fields } from '../../core/codec/plain-object.js';
import type { ExistingPath } from './folders.js';
import { fileMetadata, metadataThrough, ownPart } from './metadata.js';
import type { Writer } from './writer.js';

/** Metadata as it was read at a moment. */
export interface Reading {
  value: Fields;
  at: number;
}

/** Keeps live metadata: an entry's own file over what it inherits, or that of one of its data files. */
export class MetadataKeeper implements Keeper {
  readonly name: string;
  readonly #writer: Writer;
  readonly #names: readonly string[];
  readonly #file: string | undefined;
  #reading: Reading;
  /** Whether the change that is under way began with the entry there, and so holds its lock. */
  #isLocked = false;

  constructor(writer: Writer, names: readonly string[], of: { reading?: Reading; file?: string }) {
    this.name = of.file === undefined ? 'meta' : 'fileMeta';
    this.#writer = writer;
    this.#names = names;
    this.#file = of.file;
    this.#reading = of.reading ?? { value: {}, at: -1 };
  }

  load(): Fields {
    const { value: old, at } = this.#reading;
    if (at === cacheEpoch()) return old;
    const value = this.#read();
    this.#reading = { value: isSame(old, value) ? old : value, at: cacheEpoch() };
    return this.#reading.value;
  }

  exclusively<T>(step: () => T): T {
    return untilSaved(() =>
      this.#writer.holding(this.#names, (folder, checkLock) => {
        // Also for a change that turns out to need no save.
        checkLock();
        this.#isLocked = folder !== undefined;
        this.#reading = { value: this.#reading.value, at: -1 };
        return step();
      }),
    );
  }

  save(value: Fields, provenance: () => Provenance | undefined): Fields {
    const { folders } = this.#writer;
    const before = this.#reading.value;
    const meta = (own: Fields, { found, missing }: ExistingPath) => {
      // An editor takes no lock, and an entry that was not there had none.
      const isNew = !this.#isLocked && missing.length === 0;
      if (isNew || !isSame(before, this.#read())) throw new Overtaken(found[found.length - 1]);
      if (this.#file !== undefined) return value;
      const above = missing.length > 0 ? found : found.slice(0, -1);
      return ownPart(value, own, metadataThrough(folders, above));
    };
    const name = this.#file;
    const change = name === undefined ? { meta } : { file: { subfolders: [], name, meta } };
    this.#writer.tryChange(this.#names, { ...change, provenance: provenance() });
    return this.load();
  }

  #read(): Fields {
    const { folders } = this.#writer;
    if (this.#file === undefined)
      return metadataThrough(folders, folders.locate(this.#names).found);
    const folder = folders.folderOf(this.#names);
    const path = folder && folders.find(folder, this.#file);
    return path ? fileMetadata(folders, path) : {};
  }
}
