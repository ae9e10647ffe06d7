import { basename, dirname, join, relative } from 'node:path';
import type { Access } from '../../storage/disk/access.js';
import { carryOut, type Step } from '../../storage/disk/intent.js';
import { answersIn, escapeName, Siblings } from '../../storage/disk/names.js';
import {
  noteDurable,
  placeOf,
  syncAncestors,
  syncDirectory,
} from '../../storage/disk/directory-sync.js';
import { isInUse, rename, retryWhileInUse } from '../../storage/disk/rename.js';
import { followLinks, writing } from '../../storage/disk/replace.js';
import { StagedFile, stagingPath } from '../../storage/disk/staged-file.js';
import { discardStaged, removeAll, sweepByAge } from '../../storage/disk/sweep.js';
import { checkUnchanged, Overtaken, untilSaved } from '../documents/file.js';
import { invalidateCaches } from '../documents/epoch.js';
import type { Fields } from '../../core/codec/plain-object.js';
import type { Provenance } from '../documents/provenance.js';
import { ignoreErrors, codeOf } from '../../errors.js';
import { exists, isAnEntry, noFile } from './errors.js';
import { checkedMetadataPath, type FileName } from './files.js';
import { type Folders, INTENT_FILE, isGone, type ExistingPath } from './folders.js';
import { editMetadata, type Metadata, noMetadata, readMetadata } from './metadata.js';

/** A folder with more names than this is not listed again for each new one. */
const MANY_NAMES = 1000;
const RELIST_AFTER_MS = 5000;

/** Gives metadata from what it is now. It may throw to refuse the change. */
type Edit = (own: Fields, located: ExistingPath) => Fields;

/** What a write does to one data file. */
export interface FileChange extends FileName {
  /** A file or folder that has been staged to get the name. Without one, the file must be there. */
  staged?: string;
  mayReplace?: boolean;
  /** For the file's own metadata. */
  meta?: Edit;
}

/** What one write does to an entry, all or nothing. */
export interface Change {
  file?: FileChange;
  /** For the entry's own metadata. */
  meta?: Edit;
  /** Where the elements of the metadata's lists were before. */
  provenance?: Provenance;
}

/** A write that is being staged under the lock. */
interface Write extends Change {
  /** How much of the entry's path exists. */
  located: ExistingPath;
  steps: Step[];
  /** Throws if the metadata that is being replaced has been edited since it was read. */
  recheck?: () => void;
  /** The folders that the steps make, by `placeOf`. */
  places: (string | undefined)[];
}

/** Where to stage a file, and the access of the one that it replaces. */
export interface Stage {
  staged: string;
  access: Access | undefined;
}

/**
 * Changes a shelf's entries. Data is staged without a lock. An entry that exists is then changed under
 * its own lock, and a new one is built aside and renamed into place under that of its parent.
 */
export class Writer {
  readonly folders: Folders;
  readonly #swept = new Set<string>();
  #crowded: { folder: string; siblings: Siblings; until: number } | undefined;

  constructor(folders: Folders) {
    this.folders = folders;
  }

  /** A temporary path on the same disk as the file will be. The caller ends with {@link unstage}. */
  stage(names: readonly string[], name: string): Stage {
    const { fs, root } = this.folders;
    this.folders.makeRoot();
    const { found, missing } = this.folders.locate(names);
    const folder = found.at(-1) ?? root;
    const old = missing.length === 0 ? this.folders.find(folder, name) : undefined;
    const staged = stagingPath(old ? followLinks(fs, old) : join(folder, 'new'));
    return { staged, access: old ? fs.details(old) : undefined };
  }

  /** Removes what was staged, unless a record of intent may still need it. */
  unstage(names: readonly string[], staged: string): void {
    const { fs } = this.folders;
    ignoreErrors(() => {
      if (fs.stat(staged)) this.holding(names, () => removeAll(fs, staged));
    });
  }

  /**
   * Runs `step` under the lock of an entry. If the entry does not exist, `step` runs without a lock and
   * gets no folder. Throws `WriteConflict` if the entry is deleted during the wait for its lock.
   */
  holding<T>(
    names: readonly string[],
    step: (folder: string | undefined, checkLock: () => void, realFolder?: string) => T,
  ): T {
    const folder = this.folders.folderOf(names);
    if (folder === undefined) return step(undefined, () => {});
    let hasBegun = false;
    try {
      return writing(folder, () =>
        this.folders.locked(folder, (checkLock, realFolder) => {
          // If the entry was a link, its deletion has left the real folder and its lock in place.
          if (!this.folders.isFolder(folder)) throw new Overtaken(folder);
          hasBegun = true;
          return step(folder, checkLock, realFolder);
        }),
      );
    } catch (error) {
      const wasDeleted = !hasBegun && error instanceof Error && isGone(error.cause);
      throw wasDeleted ? new Overtaken(folder) : error;
    }
  }

  commit(names: readonly string[], change: Change): void {
    untilSaved(() => this.tryChange(names, change));
  }

  /** Throws `Overtaken`, with nothing changed, if it must be tried again. */
  tryChange(names: readonly string[], change: Change): void {
    const { root } = this.folders;
    const all = [...names, ...(change.file?.subfolders ?? [])];
    writing(join(root, ...names), () => {
      this.folders.makeRoot();
      const { found, missing } = this.folders.locate(all);
      const located = {
        found: found.slice(0, names.length + 1),
        missing: names.slice(found.length - 1),
      };
      const holding = (path: string[], step: (real: string, checkLock: () => void) => void) =>
        this.holding(all.slice(0, path.length - 1), (folder, checkLock, real) => {
          if (real === undefined || folder !== path.at(-1)) throw new Overtaken(root);
          this.#prepare(real);
          step(real, checkLock);
        });
      holding(located.found, (folder, checkLock) => {
        const write: Write = { ...change, located, steps: [], places: [] };
        if (found.length === located.found.length)
          return this.#write(folder, folder, missing, write, checkLock);
        // A subfolder is an entry too, and its writers take only its own lock.
        const inner = join(folder, relative(found[names.length], found[found.length - 1]));
        holding(found, (_, checkInner) =>
          this.#write(folder, inner, missing, write, () => (checkLock(), checkInner())),
        );
      });
    });
  }

  /** Removes a data file, or a link to one, with its own metadata. Returns whether it was there. */
  remove(names: readonly string[], name: string): boolean {
    return untilSaved(() =>
      this.holding(names, (folder, checkLock) => {
        const path = folder && this.folders.find(folder, name);
        if (!folder || !path) return false;
        if (this.folders.isFolder(path)) throw isAnEntry(path);
        checkLock();
        this.#crowded = undefined;
        const own = this.folders.fileMetadataOf(path);
        invalidateCaches();
        this.#carryOut(folder, own ? [{ path }, { path: own }] : [{ path }]);
        return true;
      }),
    );
  }

  /** Removes an entry at one stroke, with all in it. Of a link, only the link goes. */
  delete(names: readonly string[]): boolean {
    const { fs } = this.folders;
    const aside = untilSaved(() => {
      const folder = this.folders.folderOf(names);
      if (folder === undefined) return undefined;
      const aside = stagingPath(folder);
      const move = () => this.#moveAside(names, folder, aside);
      writing(folder, () => retryWhileInUse(fs, folder, `delete ${folder}`, move));
      return aside;
    });
    if (!aside) return false;
    writing(aside, () => {
      syncDirectory(fs, dirname(aside));
      try {
        removeAll(fs, aside);
      } catch (error) {
        // FUSE and NFS keep an open file under a hidden name. A later sweep removes what is left.
        if (codeOf(error) !== 'ENOTEMPTY' && codeOf(error) !== 'EBUSY') throw error;
      }
    });
    return true;
  }

  #moveAside(names: readonly string[], folder: string, aside: string): void {
    const { fs, layout } = this.folders;
    const move = () => {
      this.#crowded = undefined;
      invalidateCaches();
      fs.rename(folder, aside);
    };
    const refusal = this.holding(names, (found, checkLock) => {
      if (found !== folder) throw new Overtaken(folder);
      checkLock();
      try {
        return move();
      } catch (error) {
        if (isInUse(error)) return error as Error;
        throw error;
      }
    });
    if (!refusal) return;
    if (layout.locking === 'lockfile') throw refusal;
    // Windows does not move a folder with an open file in it, such as our lock. So without our lock the
    // move still cannot happen while another writer has it.
    try {
      move();
    } catch (error) {
      throw isGone(error) ? new Overtaken(folder) : error;
    }
  }

  /** Readies a locked folder for a change, given its real path. Sweeps it on this writer's first visit. */
  #prepare(real: string): void {
    const { fs } = this.folders;
    // Whoever made a folder on the way may have died before it was durable.
    syncAncestors(fs, real);
    if (this.#swept.size >= MANY_NAMES) this.#swept.clear();
    if (!this.#swept.has(real)) sweepByAge(fs, real);
    this.#swept.add(real);
  }

  /**
   * `folder` is the entry's, or the last above it that exists. `inner` is the last that exists on the
   * way to the data file, and `missing` are the names from there on.
   */
  #write(
    folder: string,
    inner: string,
    missing: string[],
    write: Write,
    checkLock: () => void,
  ): void {
    const { fs, layout } = this.folders;
    const { file, meta, located, steps } = write;
    try {
      // The data joins the steps last, so that it is still staged if the write is tried again.
      if (meta && located.missing.length === 0) {
        const path = this.folders.metadataOf(folder) ?? join(folder, layout.metadataFile);
        this.#stageMetadata(readMetadata(this.folders, path), meta, write);
      }
      if (missing.length > 0) this.#stageFolders(inner, missing, write);
      else if (file) this.#stageFile(inner, file, write);
      checkLock();
      invalidateCaches();
      this.#carryOut(folder, steps, write.recheck);
      for (const place of write.places) noteDurable(fs, place);
    } catch (error) {
      this.#crowded = undefined;
      if (codeOf(error) !== 'PERDURE_OUTCOME_UNKNOWN')
        for (const { staged } of steps) if (staged) discardStaged(fs, staged);
      throw error;
    }
  }

  /** A single step is atomic without a record of intent. */
  #carryOut(folder: string, steps: Step[], recheck?: () => void): void {
    const { fs } = this.folders;
    const record = join(folder, INTENT_FILE);
    if (steps.length > 1) return carryOut(fs, record, steps);
    for (const { path, staged } of steps) {
      // A rename that has to wait may be waiting for an editor.
      if (staged) rename(fs, staged, path, recheck);
      else fs.remove(path);
    }
    // Also where nothing changed, since what was read may not be durable yet.
    syncDirectory(fs, dirname(steps.at(0)?.path ?? record));
  }

  #stageMetadata(old: Metadata, edit: Edit, write: Write): void {
    const { fs } = this.folders;
    const bytes = editMetadata(this.folders, old, edit(old.value, write.located), write.provenance);
    if (bytes === old.bytes) return;
    const path = followLinks(fs, old.path);
    const staged = stagingPath(path);
    write.steps.push({ path, staged });
    new StagedFile(fs, staged, fs.details(path)).finish([bytes]);
    write.recheck = () => checkUnchanged(fs, old.path, old.bytes);
    write.recheck();
  }

  #stageFile(folder: string, file: FileChange, write: Write): void {
    const { fs } = this.folders;
    const { name, staged, mayReplace, meta } = file;
    const old = this.folders.find(folder, name);
    if (old && this.folders.isFolder(old)) throw isAnEntry(old);
    if (old && staged && !mayReplace)
      throw exists(`${old} is there already. Remove it, or give another name.`);
    if (!old && !staged) throw noFile(name, folder);
    const named = old ?? join(folder, this.#newSegment(folder, name));
    // A new file does not take on the metadata of one that another program has removed.
    const orphan = old ? undefined : this.folders.fileMetadataOf(named);
    if (meta) {
      const current = readMetadata(this.folders, checkedMetadataPath(named));
      this.#stageMetadata(orphan ? { ...current, value: {} } : current, meta, write);
    } else if (orphan) write.steps.push({ path: orphan });
    if (!staged) return;
    const path = followLinks(fs, named);
    write.steps.unshift({ path, staged: this.#beside(path, staged) });
  }

  /** Builds the missing folders aside, with all that they are to hold. */
  #stageFolders(parent: string, missing: string[], write: Write): void {
    const { file, meta, located, steps } = write;
    const { fs, layout } = this.folders;
    if (file && !file.staged) throw noFile(file.name, join(parent, ...missing));
    const [first, ...others] = missing;
    const taken = this.folders.find(parent, first);
    if (taken && this.folders.isFolder(taken)) throw new Overtaken(taken);
    if (taken) throw exists(`Cannot make the entry ${taken}: a file has its name.`);
    const made = [stagingPath(join(parent, 'new'))];
    for (const name of others) made.push(join(made[made.length - 1], escapeName(name)));
    const step = { path: parent, staged: made[0] };
    steps.push(step);
    fs.makeDirectory(made[made.length - 1]);
    const create = (path: string, edit: Edit) => {
      const none = noMetadata(this.folders, join(parent, first, relative(made[0], path)));
      const bytes = editMetadata(this.folders, none, edit({}, located));
      new StagedFile(fs, path).finish([bytes]);
    };
    const depth = located.missing.length;
    if (meta && depth > 0) create(join(made[depth - 1], layout.metadataFile), meta);
    if (file?.staged) {
      const path = join(made[made.length - 1], escapeName(file.name));
      if (file.meta) create(checkedMetadataPath(path), file.meta);
      rename(fs, file.staged, path);
    }
    for (const each of made) {
      syncDirectory(fs, each);
    }
    step.path = join(parent, this.#newSegment(parent, first));
    write.places = made.map((each, at) =>
      placeOf(fs, dirname(each), basename(at === 0 ? step.path : each), each),
    );
  }

  /** The entry may have been made by another since the file was staged above it. */
  #beside(path: string, staged: string): string {
    const beside = join(dirname(path), basename(staged));
    if (!this.folders.fs.stat(beside)) rename(this.folders.fs, staged, beside);
    return beside;
  }

  #newSegment(folder: string, name: string): string {
    const { fs } = this.folders;
    const known = this.#crowded;
    const answers = answersIn(fs, folder);
    // The cache can miss a clash of case only on a case-sensitive disk.
    if (known?.folder === folder && fs.now() < known.until) {
      if (!answers(escapeName(name))) return known.siblings.add(name, answers);
    }
    const segments = fs.list(folder);
    const siblings = new Siblings(segments);
    const until = fs.now() + RELIST_AFTER_MS;
    if (segments.length > MANY_NAMES) this.#crowded = { folder, siblings, until };
    return siblings.add(name, answers);
  }
}
