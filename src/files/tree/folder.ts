// A tree's place on disk. A save stages a whole new folder beside the old and swaps the two under a
// record of intent. Readers take no lock unless they meet a save.
import { basename, dirname, join } from 'node:path';
import { crc32 } from 'node:zlib';
import { apartFrom, withFolderAccess } from '../../storage/disk/access.js';
import type { FileSystem } from '../../storage/disk/file-system.js';
import { carryOut } from '../../storage/disk/intent.js';
import { foldName, inStoredCase } from '../../storage/disk/spelling.js';
import { followLinks, makeFolder, writing } from '../../storage/disk/replace.js';
import { stagingPath } from '../../storage/disk/staged-file.js';
import { discardStaged, sweepTagged } from '../../storage/disk/sweep.js';
import { type LockedStep, type LockOptions, withRecoveredFolder } from '../documents/lock.js';
import { codeOf, PerdureError } from '../../errors.js';
import { LISTING } from './listing.js';
import { isOfFileManager } from './litter.js';
import type { Plan } from './plan.js';
import { keepStrays, stage } from './staging.js';

export class TreeFolder {
  readonly path: string;
  readonly #fs: FileSystem;
  readonly #options: LockOptions;
  readonly #parent: string;
  /** Tells this tree's temporary names from those of its neighbours. */
  readonly #tag: string;
  readonly #record: string;

  constructor(fs: FileSystem, path: string, options: LockOptions) {
    this.path = inStoredCase(fs, followLinks(fs, path));
    this.#options = options;
    this.#parent = dirname(this.path);
    const isBeside = (each: string) => dirname(each) === this.#parent;
    const isPart = (each: string) => apartFrom(this.#parent)(each) && !isBeside(each);
    this.#fs = withFolderAccess(fs, isPart, join(this.path, LISTING));
    this.#tag = crc32(foldName(basename(this.path)))
      .toString(16)
      .padStart(8, '0');
    this.#record = join(this.#parent, `perdure.tree-${this.#tag}.intent`);
  }

  replace(plan: Plan): void {
    const [fs, path] = [this.#fs, this.path];
    writing(path, () => {
      makeFolder(fs, this.#parent);
      this.#locked((checkLock) => {
        const old = fs.details(path);
        const isEmpty = !old || (old.kind === 'directory' && fs.list(path).every(isOfFileManager));
        if (!isEmpty && !(old.kind === 'directory' && this.#stamp())) throw notATree(path);
        if (!isEmpty) keepStrays(fs, path, plan);
        sweepTagged(fs, this.#parent, this.#tag);
        const staged = stagingPath(path, this.#tag);
        try {
          stage(fs, staged, plan, old && path);
          checkLock();
        } catch (error) {
          discardStaged(fs, staged);
          throw error;
        }
        carryOut(fs, this.#record, [{ path, staged, isFolder: true }]);
      });
    });
  }

  /** Runs `read` on one whole version of the tree. It may be run twice. */
  read<T>(read: () => T): T {
    const fs = this.#fs;
    if (!fs.stat(this.#parent)) throw this.#missing();
    const stamp = fs.stat(this.#record) ? undefined : this.#stamp();
    try {
      const result = stamp && { value: read() };
      if (result && this.#stamp() === stamp) return result.value;
    } catch (error) {
      if (this.#stamp() === stamp) throw error;
    }
    try {
      return this.#locked(() => {
        if (!this.#stamp()) throw this.#missing();
        return read();
      });
    } catch (error) {
      // Where no lock can be made, the absence of a tree is still the thing to report.
      const isAbsent = codeOf(error) === 'PERDURE_WRITE_FAILED' && !fs.stat(this.#record);
      throw isAbsent && !this.#stamp() ? this.#missing() : error;
    }
  }

  #locked<T>(step: LockedStep<T>): T {
    return withRecoveredFolder(this.#fs, this.#parent, basename(this.#record), this.#options, step);
  }

  /** Differs for each save. Undefined if there is no tree. */
  #stamp(): string | undefined {
    if (this.#fs.details(this.path)?.kind !== 'directory') return undefined;
    const listing = this.#fs.details(join(this.path, LISTING));
    return listing && `${listing.identity} ${listing.modifiedNs}`;
  }

  #missing(): PerdureError {
    const isThere = this.#fs.stat(this.#parent) && this.#fs.stat(this.path);
    return isThere
      ? new PerdureError('PERDURE_INVALID', `${this.path} is not a tree: it has no ${LISTING}.`)
      : new PerdureError('PERDURE_NOT_FOUND', `There is no tree at ${this.path}. Check the path.`);
  }
}

function notATree(path: string): PerdureError {
  const problem = `${path} exists and is not a tree, so it is not replaced. Choose another path.`;
  return new PerdureError('PERDURE_EXISTS', problem);
}
