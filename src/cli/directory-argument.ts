import { dirname, join } from 'node:path';
import { openStore } from '../core/collections/open.js';
import type { Store, StoreOptions } from '../core/collections/store.js';
import { codeOf, ignoreErrors, PerdureError } from '../errors.js';
import type { BackendSource } from '../storage/backend.js';
import { directory } from '../storage/directory/directory.js';
import {
  basesOf,
  holdsStore,
  StoreFolder,
  type StoreListing,
} from '../storage/directory/folder.js';
import type { NewAccess } from '../storage/disk/access.js';
import { syncDirectory } from '../storage/disk/directory-sync.js';
import { nodeFileSystem } from '../storage/disk/node-file-system.js';
import { isAlive, thisOwner } from '../storage/disk/owner.js';
import { rename } from '../storage/disk/rename.js';
import { removeAll } from '../storage/disk/sweep.js';
import type { StoreChecker } from '../storage/repair/survey.js';
import { type Report, verify } from '../storage/repair/verify.js';
import { meterDisk, meteredDisk } from './metered-disk.js';
import { printWarning } from './output.js';
import { closing, type StoreArgument } from './store-argument.js';

/** An import stages a new store under this prefix, followed by the name of its process. */
const STAGED_PREFIX = '.perdure-import+';

/** A store in a directory, named by its path. */
export class DirectoryArgument implements StoreArgument {
  readonly name: string;
  readonly source: BackendSource;
  readonly #folder: StoreFolder;

  constructor(path: string) {
    this.name = path;
    this.source = directory(path, meteredDisk);
    this.#folder = new StoreFolder(meteredDisk, path);
  }

  folder(): StoreFolder {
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

  writeOrCreate<T>(options: StoreOptions, fill: (store: Store, isStaged: boolean) => T): T {
    if (!this.#exists()) return this.#createStaged(options, (store) => fill(store, true));
    return closing(this.#open(this.#keepingHistory(options)), (store) => fill(store, false));
  }

  accessOfCopy(): NewAccess {
    return this.#folder.accessOfCopy();
  }

  verify(checker: StoreChecker): Report {
    return verify(this.folder(), checker);
  }

  #createStaged<T>(options: StoreOptions, fill: (store: Store) => T): T {
    const fs = nodeFileSystem;
    const parent = dirname(this.name);
    const staged = join(parent, STAGED_PREFIX + thisOwner());
    this.#folder.fs.makeDirectory(parent);
    for (const name of fs.list(parent)) {
      if (name.startsWith(STAGED_PREFIX) && isAlive(name.slice(STAGED_PREFIX.length)) === false)
        removeStore(join(parent, name));
    }
    try {
      const result = closing(openStore(staged, { ...options, onWarning: printWarning }), fill);
      rename(fs, staged, this.name, () => {
        if (this.#exists()) throw this.#createdMeanwhile();
      });
      syncDirectory(fs, parent);
      return result;
    } catch (error) {
      removeStore(staged);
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

  /**
   * A store does not record its `history` option, and the default could delete snapshots that its owner
   * keeps. So unless `history` is given, this sets it to keep as many snapshots as the store has.
   */
  #keepingHistory(options: StoreOptions): StoreOptions {
    const history = options.history ?? Math.max(basesOf(this.#list()).length - 1, 1);
    return { ...options, history };
  }

  #exists(): boolean {
    try {
      return nodeFileSystem.stat(this.name) !== undefined;
    } catch {
      // Carry on to the open, whose error says what is wrong with the path.
      return true;
    }
  }

  #list(): StoreListing {
    try {
      return this.#folder.list();
    } catch (error) {
      if (codeOf(error) !== 'ENOENT' && codeOf(error) !== 'ENOTDIR') throw error;
      const problem = `There is no store at ${this.name}: a store is a directory. Check the path.`;
      throw new PerdureError('PERDURE_NOT_FOUND', problem, error);
    }
  }
}

function removeStore(path: string): void {
  ignoreErrors(() => removeAll(nodeFileSystem, path));
}
