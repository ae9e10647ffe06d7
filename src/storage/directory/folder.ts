import { join } from 'node:path';
import { codeOf } from '../../errors.js';
import { Damage } from '../damage.js';
import {
  accessFromFolder,
  accessLike,
  accessOfCopy,
  type NewAccess,
  withAccess,
} from '../disk/access.js';
import { File } from '../disk/file.js';
import type { Details, FileSystem } from '../disk/file-system.js';
import { isBelow, isTemporary, randomBytes } from '../disk/paths.js';

const NUMBERED = /^(\d{16})\.(journal|snapshot)$/;
const DISCARDED = /^\d{16}-[0-9a-f]{8}\.discarded$/;
const LOCK = /\.(lock|lease)$|\.lease[\\/][^\\/]*$/;
const BIG_BYTES = 4 << 20;
const IDENTITY = 'perdure.store';

/** The files in a store's directory. Generations are in ascending order. */
export interface StoreListing {
  hasIdentity: boolean;
  /** The first generation of each journal. */
  journals: number[];
  snapshots: number[];
  /** The paths of staged files: still being written, or left by a crash. */
  temporaries: string[];
  /** The paths of the files that keep torn tails. */
  discarded: string[];
}

/** Names, lists and opens the files in a store's directory. Files with other names are never touched. */
export class StoreFolder {
  /** Files and folders created through this get the store's owner, group and mode. */
  readonly fs: FileSystem;
  readonly path: string;
  readonly #backupSource: StoreFolder | undefined;
  /**
   * The last file from which a new file copied its owner and mode. Remembered in case the store is
   * deleted.
   */
  #accessTemplate: Details | undefined;

  /** For a backup, `original` is the store that is copied. The backup gets its owner and mode. */
  constructor(fs: FileSystem, path: string, original?: StoreFolder) {
    this.fs = withAccess(fs, (each, isFolder) => this.#accessFor(each, isFolder));
    this.path = path;
    this.#backupSource = original;
  }

  get identity(): string {
    return join(this.path, IDENTITY);
  }

  get reserve(): string {
    return join(this.path, 'perdure.reserve');
  }

  get index(): string {
    return join(this.path, 'perdure.index');
  }

  get unfinishedIndex(): string {
    return `${this.index}.tmp`;
  }

  /** The path to which a repair moves a file that it sets aside. The start of `id` identifies the repair. */
  setAsidePath(path: string, id: string): string {
    return `${path}.${id.slice(0, 8)}.original`;
  }

  journal(firstGeneration: number): string {
    return this.#numbered(firstGeneration, '.journal');
  }

  snapshot(generation: number): string {
    return this.#numbered(generation, '.snapshot');
  }

  /** A new path for the torn tail that was found after a generation. */
  discarded(generation: number): string {
    return this.#numbered(generation, `-${randomBytes(4).toString('hex')}.discarded`);
  }

  /** Opens a file that should exist. Throws `Damage` if it does not. */
  open(path: string, mode: 'read' | 'write'): File {
    try {
      return new File(this.fs, path, mode);
    } catch (error) {
      throw codeOf(error) === 'ENOENT' ? Damage.missing(path, error) : error;
    }
  }

  create(path: string): File {
    return new File(this.fs, path, 'create');
  }

  sizeOf(path: string): number {
    return this.fs.stat(path)?.size ?? 0;
  }

  /** Removes a file, in a time that does not grow with its size. */
  remove(path: string): void {
    if (this.sizeOf(path) > BIG_BYTES) this.fs.removeBig(path);
    else this.fs.remove(path);
  }

  list(): StoreListing {
    const listing: StoreListing = {
      hasIdentity: false,
      journals: [],
      snapshots: [],
      temporaries: [],
      discarded: [],
    };
    for (const name of this.fs.list(this.path).sort()) {
      const match = NUMBERED.exec(name);
      if (match) listing[match[2] === 'journal' ? 'journals' : 'snapshots'].push(Number(match[1]));
      else if (name === IDENTITY) listing.hasIdentity = true;
      else if (isTemporary(name)) listing.temporaries.push(join(this.path, name));
      else if (DISCARDED.test(name)) listing.discarded.push(join(this.path, name));
    }
    return listing;
  }

  /** Remembers the store's owner and mode, for a backup that is made after its files have been deleted. */
  learnAccess(): void {
    this.#findModel(true);
  }

  /** The access for a copy of the store's data. */
  accessOfCopy(isFolder = false): NewAccess {
    const model = this.#findModel(false);
    return model ? accessOfCopy(this.fs, this.path, accessLike(model, isFolder)) : {};
  }

  #accessFor(path: string, isFolder: boolean): NewAccess {
    const original = this.#backupSource;
    const folder = original && path === this.path && this.fs.details(original.path);
    if (folder)
      return accessOfCopy(this.fs, original.path, {
        ...folder,
        mode: (folder.mode & 0o2775) | 0o700,
      });
    const isInside = isBelow(this.path, path);
    if (original && isInside) return original.accessOfCopy(isFolder);
    const model = isInside ? this.#findModel(LOCK.test(path)) : undefined;
    return model ? accessLike(model, isFolder) : accessFromFolder(this.fs, path, isFolder);
  }

  /**
   * The file whose owner and mode a new file copies: the latest journal. Lock files are created too
   * often to list the directory each time, so they copy the identity file.
   */
  #findModel(isForLock: boolean): Details | undefined {
    let found = isForLock ? this.fs.details(this.identity) : undefined;
    if (!found && this.fs.stat(this.path)) {
      const journal = this.list().journals.at(-1);
      if (journal !== undefined) found = this.fs.details(this.journal(journal));
    }
    return (this.#accessTemplate = found ?? this.fs.details(this.identity) ?? this.#accessTemplate);
  }

  #numbered(generation: number, ending: string): string {
    return join(this.path, String(generation).padStart(16, '0') + ending);
  }
}

/** Whether there is any trace of a store. */
export function holdsStore(listing: StoreListing): boolean {
  return listing.hasIdentity || listing.journals.length > 0 || listing.snapshots.length > 0;
}

/**
 * The bases: the generations from which a replay can start. Each has a snapshot, except the empty
 * state at 0.
 */
export function basesOf(listing: StoreListing): number[] {
  return listing.journals[0] === 1 ? [0, ...listing.snapshots] : listing.snapshots;
}
