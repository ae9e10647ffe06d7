// A tree's root folder. A save stages a whole new folder beside the old one, and swaps the two with an
// intent. Readers take no lock unless a save gets in their way.
import { basename, dirname, join } from 'node:path';
import { crc32 } from 'node:zlib';
import { codeOf, invalid, PerdureError } from '../../errors.js';
import { apartFrom, withFolderAccess } from '../../storage/disk/access.js';
import type { FileSystem } from '../../storage/disk/file-system.js';
import { carryOut } from '../../storage/disk/intent.js';
import { followLinks, makeFolder, withWriteErrors } from '../../storage/disk/replace.js';
import { inStoredCase, twinKey } from '../../storage/disk/spelling.js';
import { stagingPath } from '../../storage/disk/staged-file.js';
import { discardStaged, sweepTagged } from '../../storage/disk/sweep.js';
import { type LockedStep, type LockOptions, withRecoveredFolder } from '../documents/lock.js';
import { LISTING } from './listing.js';
import { isOfFileManager } from './litter.js';
import type { FolderPlan } from './plan.js';
import { keepStrays, stage } from './staging.js';

export class TreeFolder {
  readonly path: string;
  readonly #fs: FileSystem;
  readonly #options: LockOptions;
  readonly #parent: string;
  /** A hash of the tree's name. It marks this tree's intent and staged folders among others in the parent. */
  readonly #tag: string;
  readonly #intent: string;

  constructor(fs: FileSystem, path: string, options: LockOptions) {
    this.path = inStoredCase(fs, followLinks(fs, path));
    this.#options = options;
    this.#parent = dirname(this.path);
    const isBeside = (each: string) => dirname(each) === this.#parent;
    const isPart = (each: string) => apartFrom(this.#parent)(each) && !isBeside(each);
    this.#fs = withFolderAccess(fs, isPart, join(this.path, LISTING));
    this.#tag = crc32(twinKey(basename(this.path)))
      .toString(16)
      .padStart(8, '0');
    this.#intent = join(this.#parent, `perdure.tree-${this.#tag}.intent`);
  }

  /** Saves a plan in place of the tree. Refuses to replace anything but a tree or an empty folder. */
  replace(plan: FolderPlan): void {
    const [fs, path] = [this.#fs, this.path];
    withWriteErrors(path, () => {
      makeFolder(fs, this.#parent);
      this.#locked((checkLock) => {
        const old = fs.details(path);
        const isEmpty = !old || (old.kind === 'directory' && fs.list(path).every(isOfFileManager));
        if (!isEmpty && !(old.kind === 'directory' && this.#version())) throw notATree(path);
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
        carryOut(fs, this.#intent, [{ path, staged, isFolder: true }]);
      });
    });
  }

  /**
   * Runs `read` on one whole version of the tree: without a lock, and again under it
   * if a save came between.
   */
  read<T>(read: () => T): T {
    const fs = this.#fs;
    if (!fs.stat(this.#parent)) throw this.#missing();
    const version = fs.stat(this.#intent) ? undefined : this.#version();
    try {
      const result = version && { value: read() };
      if (result && this.#version() === version) return result.value;
    } catch (error) {
      if (this.#version() === version) throw error;
    }
    try {
      return this.#locked(() => {
        if (!this.#version()) throw this.#missing();
        return read();
      });
    } catch (error) {
      // In a read-only folder the lock fails. If there is no tree either, report that instead.
      const isAbsent = codeOf(error) === 'PERDURE_WRITE_FAILED' && !fs.stat(this.#intent);
      throw isAbsent && !this.#version() ? this.#missing() : error;
    }
  }

  #locked<T>(step: LockedStep<T>): T {
    return withRecoveredFolder(this.#fs, this.#parent, basename(this.#intent), this.#options, step);
  }

  /** A string that changes with each save. Undefined if there is no tree. */
  #version(): string | undefined {
    if (this.#fs.details(this.path)?.kind !== 'directory') return undefined;
    const listing = this.#fs.details(join(this.path, LISTING));
    return listing && `${listing.identity} ${listing.modifiedNs}`;
  }

  #missing(): PerdureError {
    const isThere = this.#fs.stat(this.#parent) && this.#fs.stat(this.path);
    return isThere
      ? invalid(`${this.path} is not a tree: it has no ${LISTING}.`)
      : new PerdureError('PERDURE_NOT_FOUND', `There is no tree at ${this.path}. Check the path.`);
  }
}

function notATree(path: string): PerdureError {
  const problem = `${path} exists and is not a tree, so it is not replaced. Choose another path.`;
  return new PerdureError('PERDURE_EXISTS', problem);
}
