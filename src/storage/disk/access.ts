// Sets the owner, group and mode (together, the access) of the files that perdure creates. By
// default a new file belongs to its creator and follows that process's umask. If root or another
// member of the group ran the program once, the other users would then be locked out, and a
// compaction would undo a `chmod`.
import { dirname } from 'node:path';
import { codeOf, ignoreErrors } from '../../errors.js';
import type { Details, FileSystem } from './file-system.js';
import { isBelow } from './paths.js';

/** How a file system says that it keeps no owners or modes, or that we may not set these. */
const REFUSALS = ['EPERM', 'EACCES', 'EINVAL', 'ENOTSUP', 'ENOSYS'];
const GROUP_WRITE = 0o020;
const OTHERS_WRITE = 0o002;
const SET_GROUP = 0o2000;
const OPEN_TRIES = 3;

/** The owner, group and mode for a file. What is left out stays as the system chose it. */
export type Access = Partial<Pick<Details, 'uid' | 'gid' | 'mode'>>;

/** The access for a file or folder that is about to be created. */
export interface NewAccess extends Access {
  /** The widest mode that it may get, which the umask narrows. Used if there is no `mode`. */
  most?: number;
  /** The mode bits that it gets regardless of the umask. */
  least?: number;
}

export type AccessRule = (path: string, isFolder: boolean) => NewAccess;

/** Gives an open file or folder its access, as far as this process and the file system allow. */
function setAccess(fs: FileSystem, fd: number, { uid, gid, mode }: Access): void {
  // The owner first, since changing the owner clears the set-user and set-group bits.
  const isOwnerSet = uid !== undefined && unlessRefused(() => fs.setOwner(fd, uid, gid ?? -1));
  if (!isOwnerSet && gid !== undefined) unlessRefused(() => fs.setOwner(fd, -1, gid));
  if (mode !== undefined) unlessRefused(() => fs.setMode(fd, mode));
}

/** Creates a file with `permissions`, and then gives it its access. On failure it leaves no file. */
export function createFile(
  fs: FileSystem,
  path: string,
  permissions: number,
  accessOf: () => Access,
): number {
  const fd = fs.open(path, 'create', permissions);
  try {
    setAccess(fs, fd, accessOf());
    return fd;
  } catch (error) {
    ignoreErrors(() => fs.close(fd));
    ignoreErrors(() => fs.remove(path));
    throw error;
  }
}

export function setFolderAccess(fs: FileSystem, path: string, access: Access): void {
  unlessRefused(() => {
    const fd = fs.open(path, 'folder');
    try {
      setAccess(fs, fd, access);
    } finally {
      ignoreErrors(() => fs.close(fd));
    }
  });
}

/**
 * The access that a new file or folder inherits from its parent. If root creates the file, the
 * parent's owner becomes its owner. If the parent's group may write to the parent, that group gets
 * the same rights to the file. A parent that anyone may write, such as `/tmp`, passes on nothing.
 * With `isContent`, users who cannot enter the parent get no rights to the file either.
 */
export function accessFromFolder(
  fs: FileSystem,
  path: string,
  isFolder: boolean,
  isContent = false,
): NewAccess {
  const folder = fs.details(dirname(path));
  if (!folder || folder.mode & OTHERS_WRITE) return {};
  const kindBits = isFolder ? 0o777 : 0o666;
  const barred = (folder.mode & 0o010 ? 0 : 0o070) | (folder.mode & 0o001 ? 0 : 0o007);
  const most = isContent ? kindBits & ~barred : kindBits;
  const least = folder.mode & GROUP_WRITE ? folder.mode & kindBits & 0o070 : undefined;
  if (process.geteuid?.() === 0) return { uid: folder.uid, gid: folder.gid, most, least };
  return { gid: least ? folder.gid : undefined, most, least };
}

/** Access like that of another file. A folder can be entered by those who can read that file. */
export function accessLike({ uid, gid, mode }: Details, isFolder: boolean): NewAccess {
  const bits = (mode & 0o666) | 0o600;
  return { uid, gid, mode: isFolder ? bits | ((bits & 0o444) >> 2) : bits };
}

/**
 * The access for a copy, such as a backup, of something in `folder`. If an ancestor of `folder`
 * keeps other users out, the source may have a wider mode than its owner intends, and the copy will
 * not be behind that ancestor. So in that case the umask applies to the bits for "others", and to
 * the group's bits unless the group may write.
 */
export function accessOfCopy(fs: FileSystem, folder: string, like: Access): NewAccess {
  let isHidden = false;
  for (let at = folder; dirname(at) !== at && !isHidden; at = dirname(at)) {
    isHidden = !((fs.details(dirname(at))?.mode ?? 0o001) & 0o001);
  }
  const { uid, gid, mode = 0o600 } = like;
  return isHidden
    ? { uid, gid, most: mode & 0o777, least: mode & (mode & GROUP_WRITE ? 0o2770 : 0o2700) }
    : like;
}

const disks = new WeakMap<FileSystem, FileSystem>();

/** The file system that {@link withAccess} wrapped, or `fs` itself if it is no wrapper. */
export function plainDisk(fs: FileSystem): FileSystem {
  return disks.get(fs) ?? fs;
}

/** Wraps a file system, so that every new file and folder gets its access from `rule`. */
export function withAccess(given: FileSystem, rule: AccessRule): FileSystem {
  const fs = plainDisk(given);
  const create = (path: string, most = 0o666) => {
    const access = rule(path, false);
    // Create it no more open than its final mode, or another user could open it now and read it later.
    const permissions = most & (access.mode ?? access.most ?? most);
    return createFile(fs, path, permissions, () => remainingAccess(fs, path, access, false));
  };
  const makeOneDirectory = (path: string) => {
    const access = rule(path, true);
    fs.makeOneDirectory(path, access.mode ?? access.most);
    const change = remainingAccess(fs, path, access, true);
    if (Object.values(change).some((each) => each !== undefined)) setFolderAccess(fs, path, change);
  };
  const makeDirectory = (path: string) => {
    if (fs.stat(path) || dirname(path) === path) return fs.makeDirectory(path);
    makeDirectory(dirname(path));
    try {
      makeOneDirectory(path);
    } catch (error) {
      if (codeOf(error) !== 'EEXIST') throw error;
      fs.makeDirectory(path);
    }
  };
  const ensure = (path: string) => {
    // Another process may create or remove the file between `stat` and `open`.
    for (let tries = 0; tries < OPEN_TRIES; tries++) {
      try {
        return fs.stat(path) ? fs.open(path, 'write') : create(path);
      } catch (error) {
        if (codeOf(error) !== 'EEXIST' && codeOf(error) !== 'ENOENT') throw error;
      }
    }
    return fs.open(path, 'ensure');
  };
  const open: FileSystem['open'] = (path, mode, most) =>
    mode === 'create' ? create(path, most) : mode === 'ensure' ? ensure(path) : fs.open(path, mode);
  const disk = { ...fs, open, makeOneDirectory, makeDirectory };
  disks.set(disk, fs);
  return disk;
}

/**
 * Wraps a file system for a shelf, a tree or a model: a new file or folder inherits its access from
 * its parent. `isContent` tells which paths are inside the user's data. If the file `model` exists,
 * a new file in the user's data gets no wider a mode than `model` has.
 */
export function withFolderAccess(
  fs: FileSystem,
  isContent: (path: string) => boolean,
  model?: string,
): FileSystem {
  return withAccess(fs, (path, isFolder) => {
    const access = accessFromFolder(fs, path, isFolder, isContent(path));
    const like =
      isFolder || model === undefined || !isContent(path) ? undefined : fs.details(model);
    if (!like) return access;
    const most = (access.most ?? 0o666) & (like.mode | 0o600);
    // A group that may read the file and write to its folder can replace the file anyway, so the
    // group gets write permission too.
    return { ...access, most, least: like.mode & 0o040 ? access.least : undefined };
  });
}

/** An `isContent` for {@link withFolderAccess}: true for any path except `folder` and its ancestors. */
export function apartFrom(folder: string): (path: string) => boolean {
  return (path) => path !== folder && !isBelow(path, folder);
}

/** The owner, group and mode that still have to be set on a file or folder that was just created. */
function remainingAccess(
  fs: FileSystem,
  path: string,
  access: NewAccess,
  isFolder: boolean,
): Access {
  const { uid, gid, mode, least = 0 } = access;
  const isOwn = uid === process.geteuid?.() && gid === process.getegid?.();
  const owners = isOwn ? {} : { uid, gid };
  if (!least && !(isFolder && mode !== undefined)) return { ...owners, mode };
  const made = fs.details(path)?.mode ?? 0o600;
  return { ...owners, mode: (mode ?? made) | least | (made & SET_GROUP) };
}

/** Runs a step, and returns false if the system refuses it with one of the `REFUSALS`. */
function unlessRefused(step: () => void): boolean {
  try {
    step();
    return true;
  } catch (error) {
    if (REFUSALS.includes(codeOf(error) ?? '')) return false;
    throw error;
  }
}
