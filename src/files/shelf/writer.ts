import { basename, dirname, join, relative } from 'node:path';
import type { PlainObject } from '../../core/codec/plain-object.js';
import { codeOf, ignoreErrors } from '../../errors.js';
import type { Access } from '../../storage/disk/access.js';
import {
  folderKey,
  noteDurable,
  syncAncestors,
  syncDirectory,
} from '../../storage/disk/directory-sync.js';
import { carryOut, type IntentStep } from '../../storage/disk/intent.js';
import { escapeName, existsIn, SegmentAllocator } from '../../storage/disk/names.js';
import { isInUse, rename, retryWhileInUse } from '../../storage/disk/rename.js';
import { followLinks, withWriteErrors } from '../../storage/disk/replace.js';
import { StagedFile, stagingPath } from '../../storage/disk/staged-file.js';
import { discardStaged, removeAll, sweepByAge } from '../../storage/disk/sweep.js';
import { invalidateCaches } from '../documents/epoch.js';
import { checkUnchanged, retryOnConflict, WriteConflict } from '../documents/file.js';
import type { Provenance } from '../documents/provenance.js';
import { exists, isAnEntry, noFile } from './errors.js';
import { checkedMetadataPath, type FileName } from './files.js';
import { type ExistingPath, type Folders, INTENT_FILE, isGone } from './folders.js';
import { editMetadata, type Metadata, noMetadata, readMetadata } from './metadata.js';

/**
 * The listing of a folder with more names than this is cached, so that adding a name
 * need not list it again.
 */
const MANY_NAMES = 1000;
const RELIST_AFTER_MS = 5000;

/** Computes the new content of a metadata file from its current one, `own`. It may throw to refuse. */
type MetadataEdit = (own: PlainObject, existing: ExistingPath) => PlainObject;

/** What a write does to one data file. */
export interface FileChange extends FileName {
  /**
   * The staged file or folder that will get this name. Without it only metadata changes,
   * and the file must exist.
   */
  staged?: string;
  mayReplace?: boolean;
  /** The change to the data file's own metadata. */
  meta?: MetadataEdit;
}

/** What one write does to an entry, all or nothing. */
export interface EntryChange {
  file?: FileChange;
  /** The change to the entry's own metadata. */
  meta?: MetadataEdit;
  /** The old position of each element in the metadata's lists, so that comments move with their elements. */
  provenance?: Provenance;
}

/** A write that is being staged under the lock. */
interface PendingWrite extends EntryChange {
  /** How much of the entry's path exists. */
  existing: ExistingPath;
  steps: IntentStep[];
  /** Throws if the metadata that is being replaced has been edited since it was read. */
  recheck?: () => void;
  /** Identifies each folder that the steps create, for `noteDurable`. */
  newFolderIds: (string | undefined)[];
}

/** Where to stage a file, and the owner and mode of the one that it replaces. */
export interface StagingTarget {
  staged: string;
  access: Access | undefined;
}

/**
 * Changes a shelf's entries. Data files are staged without a lock, since that may take long. An existing
 * entry is then changed under its own lock. A new entry is built under a temporary name, and renamed into
 * place under the lock of the nearest folder above it that exists.
 */
export class ShelfWriter {
  readonly folders: Folders;
  readonly #swept = new Set<string>();
  #bigFolder: { folder: string; siblings: SegmentAllocator; until: number } | undefined;

  constructor(folders: Folders) {
    this.folders = folders;
  }

  /**
   * Chooses a temporary path for a data file, on the disk where it will lie. The caller must
   * {@link unstage} it.
   */
  stage(names: readonly string[], name: string): StagingTarget {
    const { fs, root } = this.folders;
    this.folders.makeRoot();
    const { found, missing } = this.folders.locate(names);
    const folder = found.at(-1) ?? root;
    const old = missing.length === 0 ? this.folders.find(folder, name) : undefined;
    const staged = stagingPath(old ? followLinks(fs, old) : join(folder, 'new'));
    return { staged, access: old ? fs.details(old) : undefined };
  }

  /**
   * Removes a staged file if it is still there. Taking the lock first finishes any
   * intent that needs the file.
   */
  unstage(names: readonly string[], staged: string): void {
    const { fs } = this.folders;
    ignoreErrors(() => {
      if (fs.stat(staged)) this.withLock(names, () => removeAll(fs, staged));
    });
  }

  /**
   * Runs `step` under the lock of an entry. If the entry does not exist, `step` runs without a lock and
   * gets no folder. Throws `WriteConflict` if the entry is deleted during the wait for its lock.
   */
  withLock<T>(
    names: readonly string[],
    step: (folder: string | undefined, checkLock: () => void, realFolder?: string) => T,
  ): T {
    const folder = this.folders.folderOf(names);
    if (folder === undefined) return step(undefined, () => {});
    let hasBegun = false;
    try {
      return withWriteErrors(folder, () =>
        this.folders.locked(folder, (checkLock, realFolder) => {
          // If the entry was a link, its deletion has left the real folder and its lock in place.
          if (!this.folders.isFolder(folder)) throw new WriteConflict(folder);
          hasBegun = true;
          return step(folder, checkLock, realFolder);
        }),
      );
    } catch (error) {
      const wasDeleted = !hasBegun && error instanceof Error && isGone(error.cause);
      throw wasDeleted ? new WriteConflict(folder) : error;
    }
  }

  /** Makes a change, and tries it again after a conflict. */
  commit(names: readonly string[], change: EntryChange): void {
    retryOnConflict(() => this.tryChange(names, change));
  }

  /** Tries a change once. Throws `WriteConflict`, with nothing changed, if it must be tried again. */
  tryChange(names: readonly string[], change: EntryChange): void {
    const { root } = this.folders;
    const all = [...names, ...(change.file?.subfolders ?? [])];
    withWriteErrors(join(root, ...names), () => {
      this.folders.makeRoot();
      const { found, missing } = this.folders.locate(all);
      const existing = {
        found: found.slice(0, names.length + 1),
        missing: names.slice(found.length - 1),
      };
      const lockLastOf = (path: string[], step: (real: string, checkLock: () => void) => void) =>
        this.withLock(all.slice(0, path.length - 1), (folder, checkLock, real) => {
          if (real === undefined || folder !== path.at(-1)) throw new WriteConflict(root);
          this.#prepare(real);
          step(real, checkLock);
        });
      lockLastOf(existing.found, (folder, checkLock) => {
        const write: PendingWrite = { ...change, existing, steps: [], newFolderIds: [] };
        if (found.length === existing.found.length)
          return this.#write(folder, folder, missing, write, checkLock);
        // A subfolder is an entry too, and its writers take only its own lock.
        const inner = join(folder, relative(found[names.length], found[found.length - 1]));
        lockLastOf(found, (_, checkInner) =>
          this.#write(folder, inner, missing, write, () => (checkLock(), checkInner())),
        );
      });
    });
  }

  /** Removes a data file, or a link to one, with its own metadata. Returns whether it was there. */
  remove(names: readonly string[], name: string): boolean {
    return retryOnConflict(() =>
      this.withLock(names, (folder, checkLock) => {
        const path = folder && this.folders.find(folder, name);
        if (!folder || !path) return false;
        if (this.folders.isFolder(path)) throw isAnEntry(path);
        checkLock();
        this.#bigFolder = undefined;
        const own = this.folders.fileMetadataOf(path);
        invalidateCaches();
        this.#carryOut(folder, own ? [{ path }, { path: own }] : [{ path }]);
        return true;
      }),
    );
  }

  /** Removes an entry and its contents atomically, by renaming it first. If it is a link, its target stays. */
  delete(names: readonly string[]): boolean {
    const { fs } = this.folders;
    const aside = retryOnConflict(() => {
      const folder = this.folders.folderOf(names);
      if (folder === undefined) return undefined;
      const aside = stagingPath(folder);
      const move = () => this.#moveAside(names, folder, aside);
      withWriteErrors(folder, () => retryWhileInUse(fs, folder, `delete ${folder}`, move));
      return aside;
    });
    if (!aside) return false;
    withWriteErrors(aside, () => {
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
      this.#bigFolder = undefined;
      invalidateCaches();
      fs.rename(folder, aside);
    };
    const refusal = this.withLock(names, (found, checkLock) => {
      if (found !== folder) throw new WriteConflict(folder);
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
    // Windows cannot rename a folder with an open file in it, and our own lock file is one. So try again
    // without the lock. That is safe: if another writer has taken it, its open file stops the rename too.
    try {
      move();
    } catch (error) {
      throw isGone(error) ? new WriteConflict(folder) : error;
    }
  }

  /** Readies a locked folder for a change, given its real path. Sweeps it on this writer's first visit. */
  #prepare(real: string): void {
    const { fs } = this.folders;
    // The process that made this folder, or one above it, may have died before syncing it.
    syncAncestors(fs, real);
    if (this.#swept.size >= MANY_NAMES) this.#swept.clear();
    if (!this.#swept.has(real)) sweepByAge(fs, real);
    this.#swept.add(real);
  }

  /**
   * Stages the rest of a write and commits it. `folder` is the entry's folder, or the nearest one above
   * it that exists. `inner` is the deepest existing folder on the data file's path, and `missing` names
   * the folders to create below that.
   */
  #write(
    folder: string,
    inner: string,
    missing: string[],
    write: PendingWrite,
    checkLock: () => void,
  ): void {
    const { fs, layout } = this.folders;
    const { file, meta, existing, steps } = write;
    try {
      // Stage the metadata first. A conflict in it discards the files of all steps so far, and the staged
      // data file must not be among them, because the retry needs it.
      if (meta && existing.missing.length === 0) {
        const path = this.folders.metadataOf(folder) ?? join(folder, layout.metadataFile);
        this.#stageMetadata(readMetadata(this.folders, path), meta, write);
      }
      if (missing.length > 0) this.#stageFolders(inner, missing, write);
      else if (file) this.#stageFile(inner, file, write);
      checkLock();
      invalidateCaches();
      this.#carryOut(folder, steps, write.recheck);
      for (const id of write.newFolderIds) noteDurable(fs, id);
    } catch (error) {
      this.#bigFolder = undefined;
      if (codeOf(error) !== 'PERDURE_OUTCOME_UNKNOWN')
        for (const { staged } of steps) if (staged) discardStaged(fs, staged);
      throw error;
    }
  }

  /** A single step is atomic by itself, and needs no intent. */
  #carryOut(folder: string, steps: IntentStep[], recheck?: () => void): void {
    const { fs } = this.folders;
    const intent = join(folder, INTENT_FILE);
    if (steps.length > 1) return carryOut(fs, intent, steps);
    for (const { path, staged } of steps) {
      // If the rename must wait for an open file, an editor may be saving it. So recheck before each try.
      if (staged) rename(fs, staged, path, recheck);
      else fs.remove(path);
    }
    // Sync even if there were no steps. The files then already had the wanted content, but it
    // may not be durable yet.
    syncDirectory(fs, dirname(steps.at(0)?.path ?? intent));
  }

  #stageMetadata(old: Metadata, edit: MetadataEdit, write: PendingWrite): void {
    const { fs } = this.folders;
    const bytes = editMetadata(
      this.folders,
      old,
      edit(old.value, write.existing),
      write.provenance,
    );
    if (bytes === old.bytes) return;
    const path = followLinks(fs, old.path);
    const staged = stagingPath(path);
    write.steps.push({ path, staged });
    new StagedFile(fs, staged, fs.details(path)).finish([bytes]);
    write.recheck = () => checkUnchanged(fs, old.path, old.bytes);
    write.recheck();
  }

  #stageFile(folder: string, file: FileChange, write: PendingWrite): void {
    const { fs } = this.folders;
    const { name, staged, mayReplace, meta } = file;
    const old = this.folders.find(folder, name);
    if (old && this.folders.isFolder(old)) throw isAnEntry(old);
    if (old && staged && !mayReplace)
      throw exists(`${old} is there already. Remove it, or give another name.`);
    if (!old && !staged) throw noFile(name, folder);
    const named = old ?? join(folder, this.#newSegment(folder, name));
    // Another program may have removed a file of this name and left its metadata. Do not inherit that.
    const orphan = old ? undefined : this.folders.fileMetadataOf(named);
    if (meta) {
      const current = readMetadata(this.folders, checkedMetadataPath(named));
      this.#stageMetadata(orphan ? { ...current, value: {} } : current, meta, write);
    } else if (orphan) write.steps.push({ path: orphan });
    if (!staged) return;
    const path = followLinks(fs, named);
    write.steps.unshift({ path, staged: this.#beside(path, staged) });
  }

  /** Builds the missing folders and their files under one temporary name, so that one rename adds them all. */
  #stageFolders(parent: string, missing: string[], write: PendingWrite): void {
    const { file, meta, existing, steps } = write;
    const { fs, layout } = this.folders;
    if (file && !file.staged) throw noFile(file.name, join(parent, ...missing));
    const [first, ...others] = missing;
    const taken = this.folders.find(parent, first);
    if (taken && this.folders.isFolder(taken)) throw new WriteConflict(taken);
    if (taken) throw exists(`Cannot make the entry ${taken}: a file has its name.`);
    const made = [stagingPath(join(parent, 'new'))];
    for (const name of others) made.push(join(made[made.length - 1], escapeName(name)));
    const step = { path: parent, staged: made[0] };
    steps.push(step);
    fs.makeDirectory(made[made.length - 1]);
    const create = (path: string, edit: MetadataEdit) => {
      const none = noMetadata(this.folders, join(parent, first, relative(made[0], path)));
      const bytes = editMetadata(this.folders, none, edit({}, existing));
      new StagedFile(fs, path).finish([bytes]);
    };
    const depth = existing.missing.length;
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
    write.newFolderIds = made.map((each, at) =>
      folderKey(fs, dirname(each), basename(at === 0 ? step.path : each), each),
    );
  }

  /**
   * Moves a staged file into the folder of `path`. It was staged in a folder further up if the entry did
   * not exist then, and another writer has created the entry since.
   */
  #beside(path: string, staged: string): string {
    const beside = join(dirname(path), basename(staged));
    if (!this.folders.fs.stat(beside)) rename(this.folders.fs, staged, beside);
    return beside;
  }

  /** The name on disk for a new file or folder: escaped, and distinct from any twin name. */
  #newSegment(folder: string, name: string): string {
    const { fs } = this.folders;
    const known = this.#bigFolder;
    const answers = existsIn(fs, folder);
    // The cache can miss a clash of case only on a case-sensitive disk.
    if (known?.folder === folder && fs.now() < known.until) {
      if (!answers(escapeName(name))) return known.siblings.add(name, answers);
    }
    const segments = fs.list(folder);
    const siblings = new SegmentAllocator(segments);
    const until = fs.now() + RELIST_AFTER_MS;
    if (segments.length > MANY_NAMES) this.#bigFolder = { folder, siblings, until };
    return siblings.add(name, answers);
  }
}
