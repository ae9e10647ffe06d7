// Windows will not replace a file that anyone has open, and may keep the name of a deleted file in use
// until its last reader closes it. This layer gives the rest of perdure the rules of POSIX all the same.
// It is there on every system, since a Windows disk can be mounted anywhere.
//
//   Deleting    The file is first renamed to `perdure-….deleted~`, which frees its name at once.
//               Listings leave such names out.
//   Replacing   As a last resort, the open file `a.txt` is renamed to `a.txt.perdure-old~`, and then the
//               new one to `a.txt`. Between the two, and after a crash there, `a.txt` leads to that old
//               file. Only a caller with a lock may do this, since a rival could remove the old file.
import { basename, dirname, join } from 'node:path';
import { codeOf, ignoreErrors } from '../../errors.js';
import { isDiskFull } from './advice.js';
import { syncDirectory } from './directory-sync.js';
import type { FileSystem } from './file-system.js';
import { deletedName, isDeletedName, MAX_SEGMENT_BYTES } from './paths.js';
import { IN_USE_PATIENCE_MS, isInUse } from './rename.js';

const OLD_ENDING = '.perdure-old~';
/**
 * perdure's own files that are never replaced in two steps. They are often missing, and this saves
 * looking for an old file each time.
 */
const NEVER_MOVED_ASIDE =
  /[\\/]perdure(\.(intent|index|reserve)|[.-][^\\/]*\.(lock|intent|tmp|lease([\\/][^\\/]*)?))$/;
/** Journals and snapshots, which idle processes may keep open long after they are deleted. */
const STORE_DATA = /^\d{16}\.(journal|snapshot)$/;
/** A file that is being replaced gives `EPERM` too, but only for an instant. */
const EPERM_TRIES = 3;
const LONGEST_PAUSE_MS = 50;
const MOST_LINGERING = 1000;

/**
 * Wraps `disk`, which makes the plain system calls. Unless `isWindows`, files are deleted the plain
 * way until one is seen to linger: to keep its name after it was deleted.
 */
export function withWindowsRules(disk: FileSystem, isWindows: boolean): FileSystem {
  const layer = new WindowsRules(disk, isWindows);
  return {
    ...disk,
    open(path, mode, permissions) {
      const open = (at: string) => disk.open(at, mode, permissions);
      // For these modes `EBUSY` means "locked", so it must not be retried.
      if (mode === 'readAlone' || mode === 'createAlone') return open(path);
      return mode === 'create' || mode === 'ensure'
        ? layer.creating(path, open)
        : layer.reading(path, open);
    },
    readText: (path) => layer.reading(path, (at) => disk.readText(at)),
    realPath: (path) => layer.reading(path, (at) => nameFor(disk.realPath(at))),
    stat: (path) => layer.looking(path, (at) => disk.stat(at)),
    details: (path) => layer.looking(path, (at) => disk.details(at)),
    changed: (path) => layer.unlessDeleted(path, (at) => disk.changed(at)),
    readLink: (path) => layer.unlessDeleted(path, (at) => disk.readLink(at)),
    list: (path) => layer.list(path),
    listKinds: (path) => layer.listKinds(path),
    makeDirectory: (path) => layer.creating(path, () => disk.makeDirectory(path)),
    makeOneDirectory: (path, permissions) =>
      layer.creating(path, () => disk.makeOneDirectory(path, permissions)),
    rename: (from, to, asOnlyWriter) => layer.rename(from, to, asOnlyWriter),
    remove: (path) => layer.remove(path, (at) => disk.remove(at)),
    removeBig: (path) => layer.remove(path, (at) => disk.removeBig(at)),
  };
}

/** Whether a path leads through a file, as `a.txt/b` does. Windows gives `ENOENT` for that, not `ENOTDIR`. */
export function isBelowFile(fs: FileSystem, path: string): boolean {
  try {
    const parent = dirname(path);
    const kind = fs.details(parent)?.kind;
    return kind ? kind === 'file' : parent !== path && isBelowFile(fs, parent);
  } catch {
    return false;
  }
}

type PathCall<T> = (path: string) => T;

class WindowsRules {
  readonly #disk: FileSystem;
  /** Whether a deleted file may keep its name while it is open. */
  #mayLinger: boolean;
  /**
   * The names of deleted files that were seen to linger. Listings check these, since checking all
   * would be slow.
   */
  readonly #lingering = new Set<string>();

  constructor(disk: FileSystem, mayLinger: boolean) {
    this.#disk = disk;
    this.#mayLinger = mayLinger;
  }

  /** Runs a call that creates `path`. It waits while a deleted file still has that name. */
  creating<T>(path: string, call: PathCall<T>): T {
    return this.#retrying(path, call, undefined);
  }

  /** Runs a call that returns undefined for a missing file, and treats a lingering file as missing. */
  unlessDeleted<T>(path: string, call: PathCall<T | undefined>): T | undefined {
    return this.#retrying(path, call, () => undefined);
  }

  /** As `unlessDeleted`, and also finds a file that is being replaced. */
  looking<T>(path: string, call: PathCall<T | undefined>): T | undefined {
    const found = this.unlessDeleted(path, call);
    if (found !== undefined || NEVER_MOVED_ASIDE.test(path)) return found;
    const old = this.#hasOld(path) ? this.unlessDeleted(path + OLD_ENDING, call) : undefined;
    // The replacement may have been finished since the first look.
    return old ?? this.unlessDeleted(path, call);
  }

  /** As `looking`, for a call that throws `ENOENT`. */
  reading<T>(path: string, call: PathCall<T>): T {
    try {
      return this.#existing(path, call);
    } catch (error) {
      if (codeOf(error) !== 'ENOENT') throw error;
      try {
        if (this.#hasOld(path)) return this.#existing(path + OLD_ENDING, call);
      } catch (other) {
        if (codeOf(other) !== 'ENOENT') throw other;
      }
      if (!this.#isThere(path)) throw error;
      return this.#existing(path, call);
    }
  }

  list(folder: string): string[] {
    const names = this.#existing(folder, (at) => this.#disk.list(at));
    if (!this.#mayLinger && !names.some(isHidden)) return names;
    return names.flatMap((name) => this.#shown(folder, name, names) ?? []);
  }

  listKinds(folder: string): ReturnType<FileSystem['listKinds']> {
    const entries = this.#existing(folder, (at) => this.#disk.listKinds(at));
    if (!this.#mayLinger && !entries.some(({ name }) => isHidden(name))) return entries;
    const names = entries.map(({ name }) => name);
    return entries.flatMap(({ name: listed, kind }) => {
      const name = this.#shown(folder, listed, names);
      return name === undefined ? [] : { name, kind };
    });
  }

  rename(from: string, to: string, asOnlyWriter?: { mayMoveOld: boolean }): void {
    const source = this.#onlyFileOf(from);
    try {
      this.#disk.rename(source, to);
    } catch (error) {
      if (!asOnlyWriter?.mayMoveOld || !isInUse(error) || !this.#canMoveOld(source, to))
        throw error;
      this.#replaceInTwoSteps(source, to);
    }
    if (asOnlyWriter) ignoreErrors(() => this.#removeOld(to));
  }

  remove(path: string, unlink: PathCall<void>): void {
    this.#unlink(this.#onlyFileOf(path), unlink);
  }

  #replaceInTwoSteps(from: string, to: string): void {
    const disk = this.#disk;
    this.#mayLinger = true;
    this.#removeOld(to);
    disk.rename(to, to + OLD_ENDING);
    try {
      disk.rename(from, to);
    } catch (error) {
      ignoreErrors(() => this.#isThere(to) || disk.rename(to + OLD_ENDING, to));
      throw error;
    }
  }

  #canMoveOld(from: string, to: string): boolean {
    const isFile = (path: string) => this.#kindOf(path) === 'file';
    const fits = Buffer.byteLength(basename(to) + OLD_ENDING) <= MAX_SEGMENT_BYTES;
    return fits && !NEVER_MOVED_ASIDE.test(to) && isFile(from) && isFile(to);
  }

  /** Removes the old file that a two-step replacement has left, after making the new one durable. */
  #removeOld(path: string): void {
    if (!this.#hasOld(path)) return;
    syncDirectory(this.#disk, dirname(path));
    this.#unlink(path + OLD_ENDING, (at) => this.#disk.remove(at));
  }

  /**
   * The file to move or remove for `path`: the old file, if only that exists. If both exist, the old
   * one is removed first, or it would reappear under the name.
   */
  #onlyFileOf(path: string): string {
    if (!this.#hasOld(path)) return path;
    if (!this.#isThere(path)) return path + OLD_ENDING;
    this.#removeOld(path);
    syncDirectory(this.#disk, dirname(path));
    return path;
  }

  #unlink(path: string, unlink: PathCall<void>): void {
    if (this.#mayLinger && this.#moveOutOfSight(path, unlink)) return;
    try {
      unlink(path);
    } catch (error) {
      // Windows and macOS refuse a folder with `EPERM`, which no waiting changes.
      if (!isInUse(error) || this.#kindOf(path) === 'directory') throw error;
      this.#existing(path, unlink);
    }
    // On other systems, this check sets `#mayLinger` if the disk turns out to have Windows' rules.
    if (!this.#mayLinger) ignoreErrors(() => this.#isThere(path));
  }

  /** Returns false if the file must be deleted under its own name, as on a disk too full for a rename. */
  #moveOutOfSight(path: string, unlink: PathCall<void>): boolean {
    if (this.#kindOf(path) !== 'file') return false;
    const hidden = join(dirname(path), deletedName());
    try {
      this.#existing(path, (at) => this.#disk.rename(at, hidden));
    } catch (error) {
      if (isDiskFull(error)) return false;
      throw error;
    }
    ignoreErrors(() => unlink(hidden));
    return true;
  }

  /** The name to show in a listing for a directory entry, or undefined to hide it. */
  #shown(folder: string, name: string, names: string[]): string | undefined {
    if (isDeletedName(name)) {
      // Finish the deletion, in case the process that began it was killed.
      ignoreErrors(() => this.#disk.remove(join(folder, name)));
      return undefined;
    }
    const isSuspect = this.#mayLinger && (STORE_DATA.test(name) || this.#lingering.has(name));
    if (isSuspect && this.#isBeingDeleted(join(folder, name))) return undefined;
    if (!name.endsWith(OLD_ENDING) || this.#kindOf(join(folder, name)) === 'directory') return name;
    return names.includes(nameFor(name)) ? undefined : nameFor(name);
  }

  /** Runs a call that needs `path` to exist, and throws `ENOENT` for a lingering file. */
  #existing<T>(path: string, call: PathCall<T>): T {
    return this.#retrying(path, call, (cause) => {
      const message = `ENOENT: ${path} has been deleted, though a program still has it open`;
      throw Object.assign(new Error(message, { cause }), { code: 'ENOENT', path });
    });
  }

  /**
   * Retries while a virus scanner or the like holds the file. A lack of rights is thrown after a few
   * tries.
   */
  #retrying<T>(path: string, call: PathCall<T>, ifDeleted: ((error: unknown) => T) | undefined): T {
    const disk = this.#disk;
    let deadline: number | undefined;
    for (let tries = 1; ; tries++) {
      try {
        return call(path);
      } catch (error) {
        if (!isInUse(error)) throw error;
        if (disk.now() >= (deadline ??= disk.now() + IN_USE_PATIENCE_MS)) throw error;
        if (codeOf(error) === 'EPERM' && tries >= EPERM_TRIES) {
          // One more try, since the name may have become free only just now.
          if (!this.#isBeingDeleted(path)) return call(path);
          if (ifDeleted) return ifDeleted(error);
        }
        disk.sleep(Math.min(tries, LONGEST_PAUSE_MS));
      }
    }
  }

  /**
   * Whether another program has deleted a file that is still open. Windows lets whoever may list a
   * folder see the attributes of its files, so an `EPERM` for a file that is listed cannot mean a
   * lack of rights.
   */
  #isBeingDeleted(path: string): boolean {
    try {
      // This does not follow a link, whose target we may have no right to access.
      this.#disk.readLink(path);
      return false;
    } catch (error) {
      if (codeOf(error) !== 'EPERM' || dirname(path) === path) return false;
    }
    try {
      if (!this.#disk.list(dirname(path)).includes(basename(path))) return false;
      if (this.#lingering.size >= MOST_LINGERING) this.#lingering.clear();
      this.#lingering.add(basename(path));
      return (this.#mayLinger = true);
    } catch {
      return this.#isBeingDeleted(dirname(path));
    }
  }

  #hasOld(path: string): boolean {
    if (NEVER_MOVED_ASIDE.test(path)) return false;
    try {
      return this.#isThere(path + OLD_ENDING) && this.#kindOf(path + OLD_ENDING) !== 'directory';
    } catch (error) {
      // Other errors mean no old file: its name may be too long, or barred by Node's permission model.
      if (codeOf(error) === 'EIO') throw error;
      return false;
    }
  }

  #isThere(path: string): boolean {
    return this.unlessDeleted(path, (at) => this.#disk.changed(at)) !== undefined;
  }

  #kindOf(path: string): string | undefined {
    return this.unlessDeleted(path, (at) =>
      this.#disk.readLink(at) === undefined ? this.#disk.details(at)?.kind : 'link',
    );
  }
}

function isHidden(name: string): boolean {
  return name.endsWith('~') && (name.endsWith(OLD_ENDING) || isDeletedName(name));
}

/** Strips the suffix from the old file of a replacement. Other names stay as they are. */
function nameFor(path: string): string {
  return path.endsWith(OLD_ENDING) ? path.slice(0, -OLD_ENDING.length) : path;
}
