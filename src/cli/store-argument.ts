import { dirname, join } from 'node:path';
import { openStore } from '../core/collections/open.js';
import type { StoreOptions } from '../core/collections/options.js';
import type { Store } from '../core/collections/store.js';
import type { NewAccess } from '../storage/disk/access.js';
import { type FileSystem, nodeFileSystem } from '../storage/disk/file-system.js';
import { removeAll } from '../storage/disk/intent.js';
import { isAlive, thisOwner } from '../storage/disk/owner.js';
import { syncDirectory } from '../storage/disk/directory-sync.js';
import { rename } from '../storage/disk/rename.js';
import { ignoreErrors, codeOf, PerdureError } from '../errors.js';
import type { BackendSource, SnapshotWriter } from '../storage/backend.js';
import { directory } from '../storage/directory/directory.js';
import { basesOf, Folder, holdsStore, type Listing } from '../storage/directory/folder.js';
import type { Checker } from '../storage/repair/survey.js';
import { type Report, verify } from '../storage/repair/verify.js';
import { isConnectionUrl } from '../storage/postgres/config.js';
import { storePathFrom } from '../core/store/options.js';
import { printWarning } from './output.js';
import { advance, beginProgress, endProgress } from './progress.js';
import { ServerLocation } from './server-argument.js';

/** Starts the name of a store that is being filled. The name of the process that does so follows. */
const UNFINISHED = '.perdure-import+';

/** The real disk, whose reads and writes move the progress bar. */
const meteredDisk: FileSystem = {
  ...nodeFileSystem,
  read: (...args) => metered(nodeFileSystem.read(...args)),
  write: (...args) => metered(nodeFileSystem.write(...args)),
};
let isMetering = false;

function metered(bytes: number): number {
  if (isMetering) advance(bytes);
  return bytes;
}

/** Shows progress by the bytes that go to and from stores, until the returned function is called. */
export function meterDisk(label: string, totalBytes: number): () => void {
  beginProgress(label, totalBytes);
  isMetering = true;
  return () => {
    isMetering = false;
    endProgress();
  };
}

/** What an argument that names a store stands for. Every command goes through here. */
export function locate(argument: string): StoreArgument {
  if (argument === '') throw new PerdureError('PERDURE_INVALID', 'The path of a store is empty.');
  if (isConnectionUrl(argument)) return new ServerLocation(argument);
  return new DirectoryLocation(storePathFrom(argument));
}

/** A place where there may be a store. */
export interface StoreArgument {
  /** For messages. It holds no secret. */
  readonly name: string;
  readonly source: BackendSource;
  /** The files of a store that must exist, and be a directory. */
  folder(): Folder;
  /** For a progress bar: the bytes of the store's snapshots and journals, from a generation on. */
  bytesSince(generation: number): number;
  /** Opens a store that must exist, and changes nothing. */
  read(at?: number, source?: BackendSource): Store;
  /** Opens a store that must exist. */
  write(options: StoreOptions): Store;
  /**
   * Lets `fill` write to the store, which is created if need be. A new directory is filled out of
   * sight and then moved into place, so `fill` is told that it may take several commits.
   */
  fill<T>(options: StoreOptions, fill: (store: Store, isHidden: boolean) => T): T;
  /** The access for a file that holds the store's data, where the store has any to pass on. */
  accessOfCopy?(): NewAccess;
  /** Starts a new store here. Without this method, a store's `backup` can write to `name`. */
  startCopy?(generation: number): SnapshotWriter;
  /** Gives every snapshot and commit of a store that must exist to a checker. */
  verify(checker: Checker): Report;
}

class DirectoryLocation implements StoreArgument {
  readonly name: string;
  readonly source: BackendSource;
  readonly #folder: Folder;

  constructor(path: string) {
    this.name = path;
    this.source = directory(path, meteredDisk);
    this.#folder = new Folder(meteredDisk, path);
  }

  folder(): Folder {
    if (holdsStore(this.#list())) return this.#folder;
    const problem = `${this.name} holds no store. Check the path.`;
    throw new PerdureError('PERDURE_NOT_A_STORE', problem);
  }

  bytesSince(generation: number): number {
    const folder = this.#folder;
    const { snapshots, journals } = this.#list();
    return [
      ...snapshots.filter((at) => at >= generation).map((at) => folder.snapshot(at)),
      ...journals.filter((first) => first > generation).map((first) => folder.journal(first)),
    ].reduce((sum, path) => sum + folder.sizeOf(path), 0);
  }

  read(at?: number, source = this.source): Store {
    this.folder();
    return this.#open({ readOnly: true, at }, source);
  }

  write(options: StoreOptions): Store {
    this.folder();
    return this.#open(this.#keepingHistory(options));
  }

  fill<T>(options: StoreOptions, fill: (store: Store, isHidden: boolean) => T): T {
    if (!this.#exists()) return this.#fillHidden(options, (store) => fill(store, true));
    return closing(this.#open(this.#keepingHistory(options)), (store) => fill(store, false));
  }

  accessOfCopy(): NewAccess {
    return this.#folder.accessOfCopy();
  }

  verify(checker: Checker): Report {
    return verify(this.folder(), checker);
  }

  #fillHidden<T>(options: StoreOptions, fill: (store: Store) => T): T {
    const fs = nodeFileSystem;
    const parent = dirname(this.name);
    const hidden = join(parent, UNFINISHED + thisOwner());
    this.#folder.fs.makeDirectory(parent);
    for (const name of fs.list(parent)) {
      if (name.startsWith(UNFINISHED) && isAlive(name.slice(UNFINISHED.length)) === false)
        removeStore(join(parent, name));
    }
    try {
      const result = closing(openStore(hidden, { ...options, onWarning: printWarning }), fill);
      rename(fs, hidden, this.name, () => {
        if (this.#exists()) throw this.#createdMeanwhile();
      });
      syncDirectory(fs, parent);
      return result;
    } catch (error) {
      removeStore(hidden);
      if (codeOf(error) !== 'ENOTEMPTY' && codeOf(error) !== 'EEXIST') throw error;
      throw this.#createdMeanwhile(error);
    }
  }

  #createdMeanwhile(cause?: unknown): PerdureError {
    const problem = `${this.name} was created meanwhile, and is left as it is. Try again.`;
    return new PerdureError('PERDURE_EXISTS', problem, cause);
  }

  #open(options: StoreOptions, source = this.source): Store {
    const base = this.#list().snapshots.findLast((at) => at <= (options.at ?? Infinity));
    const stop = meterDisk('Reading', this.bytesSince(base ?? 0));
    try {
      return openStore(source, { ...options, onWarning: printWarning });
    } finally {
      stop();
    }
  }

  /** The store does not record the option `history`, and the default could prune what its owner keeps. */
  #keepingHistory(options: StoreOptions): StoreOptions {
    const history = options.history ?? Math.max(basesOf(this.#list()).length - 1, 1);
    return { ...options, history };
  }

  #exists(): boolean {
    try {
      return nodeFileSystem.stat(this.name) !== undefined;
    } catch {
      // An open explains what is wrong with the path.
      return true;
    }
  }

  #list(): Listing {
    try {
      return this.#folder.list();
    } catch (error) {
      if (codeOf(error) !== 'ENOENT' && codeOf(error) !== 'ENOTDIR') throw error;
      const problem = `There is no store at ${this.name}: a store is a directory. Check the path.`;
      throw new PerdureError('PERDURE_NOT_FOUND', problem, error);
    }
  }
}

export function closing<T>(store: Store, use: (store: Store) => T): T {
  try {
    return use(store);
  } finally {
    store.close();
  }
}

function removeStore(path: string): void {
  ignoreErrors(() => removeAll(nodeFileSystem, path));
}
