import fs from 'node:fs';
import { codeOf } from '../../errors.js';
import { blockFor } from '../async/steps.js';
import { lockHolder, systemLock } from './flock.js';
import { withWindowsRules } from './windows.js';

/** What the store needs to know of a file. */
export interface FileInfo {
  size: number;
  /** The device, a colon and the inode. Equal for two paths or descriptors only if they are the same file. */
  identity: string;
}

/** What a name in a directory stands for. `other` is a pipe, a socket or a device. */
export type EntryKind = 'file' | 'directory' | 'link' | 'other';

/** The result of `stat`, as far as perdure uses it. */
export interface Details extends FileInfo {
  kind: EntryKind;
  /** The permission bits. */
  mode: number;
  uid: number;
  gid: number;
  /** The time of the last change of content, in nanoseconds since 1970. */
  modifiedNs: bigint;
  /** The time of creation. A file system that keeps none gives 0, or the time of the last change. */
  createdNs: bigint;
}

/**
 * - `read`: an existing file, for reading.
 * - `write`: an existing file, for reading and writing.
 * - `create`: as `write`, for a new file. Fails if it exists.
 * - `ensure`: as `write`, but a missing file is created.
 * - `direct`: as `write`, without following a symbolic link.
 * - `folder`: a folder, for reading, without following a symbolic link.
 * - `readAlone`, `createAlone`: as `read` and `create`, and lock the file, if the system
 *   `locksAtOpen`. They throw `EBUSY` or `EAGAIN` while someone else has it open in one of these two
 *   modes.
 */
export type OpenMode =
  'read' | 'write' | 'create' | 'ensure' | 'folder' | 'direct' | 'readAlone' | 'createAlone';

/**
 * Every call that perdure makes to a disk, so that a test can put a simulated one in its place.
 * Failures are thrown with the system's `code`. Reads and writes may be short.
 */
export interface FileSystem {
  /** Whether `open` itself can take a lock, for which no addon is needed. */
  locksAtOpen?: boolean;
  /** A new file gets `permissions`, less the umask. */
  open(path: string, mode: OpenMode, permissions?: number): number;
  close(fd: number): void;
  read(fd: number, into: Uint8Array, start: number, length: number, position: number): number;
  write(fd: number, from: Uint8Array, start: number, length: number, position: number): number;
  /** Reads a whole file as UTF-8, with U+FFFD for invalid bytes. The fastest way to read a small file. */
  readText(path: string): string;
  truncate(fd: number, size: number): void;
  sync(fd: number): void;
  syncInBackground(fd: number, done: (error: unknown) => void): void;
  syncDirectory(path: string): void;
  statOpen(fd: number): FileInfo;
  /** Undefined if there is nothing at `path`. */
  stat(path: string): FileInfo | undefined;
  /** Follows symbolic links. Undefined if there is nothing at the end of them. */
  details(path: string): Details | undefined;
  /**
   * The ctime: the time of the last change of any kind, which no program can set. Undefined if nothing
   * is there.
   */
  changed(path: string): number | undefined;
  /** What a symbolic link holds. Undefined if there is no link at `path`. */
  readLink(path: string): string | undefined;
  setMode(fd: number, mode: number): void;
  /** -1 leaves the owner or the group as it is. */
  setOwner(fd: number, uid: number, gid: number): void;
  list(path: string): string[];
  /** As `list`, with what each name is. Does not follow symbolic links. */
  listKinds(path: string): { name: string; kind: EntryKind }[];
  /** Also makes missing parents. An existing directory is no error. */
  makeDirectory(path: string): void;
  /** Fails with `EEXIST` if something is there. */
  makeOneDirectory(path: string, permissions?: number): void;
  removeDirectory(path: string): void;
  /** The time of the last change, in milliseconds since 1970. */
  modified(path: string): number;
  touch(path: string, timeMs: number): void;
  /**
   * Replaces a file with a file or, except on Windows, an empty directory with a directory. Pass
   * `asOnlyWriter` only if nobody else writes `to`. Its `mayMoveOld` allows an open file, which
   * Windows cannot replace, to be renamed out of the way first.
   */
  rename(from: string, to: string, asOnlyWriter?: { mayMoveOld: boolean }): void;
  remove(path: string): void;
  /** As `remove`, but the space is freed off the thread, since for a big file that takes long. */
  removeBig(path: string): void;
  realPath(path: string): string;
  /** How much this user may still write to the file system of `path`. */
  freeBytes(path: string): number;
  /** Takes the system's exclusive lock on a file, or returns false at once. */
  tryLock(fd: number): boolean;
  unlock(fd: number): void;
  /** The id of the process that holds the lock on a file, where the system tells. */
  lockHolder(fd: number): number | undefined;
  /** Calls `changed` when a directory's files may have changed. Returns the function that stops. */
  watch(path: string, changed: () => void, failed: () => void): () => void;
  /** Milliseconds on a clock that never jumps. */
  now(): number;
  /** Blocks the thread, in a way that `worker.terminate()` can interrupt. */
  sleep(ms: number): void;
}

const { O_RDONLY, O_RDWR, O_CREAT, O_EXCL, O_DIRECTORY, O_NOFOLLOW, O_NONBLOCK } = fs.constants;
const IS_WINDOWS = process.platform === 'win32';
/** Windows syncs only what is open for writing, and no other system opens a folder that way. */
const FOR_DIRECTORY_SYNC = IS_WINDOWS ? O_RDWR : O_RDONLY;
/** Node has no names for libuv's `UV_FS_O_EXLOCK` on Windows, and `O_EXLOCK` on macOS. */
const O_EXLOCK = IS_WINDOWS ? 0x10000000 : process.platform === 'darwin' ? 0x20 : 0;
const FLAGS = {
  read: O_RDONLY,
  write: O_RDWR,
  create: O_RDWR | O_CREAT | O_EXCL,
  ensure: O_RDWR | O_CREAT,
  direct: O_RDWR | O_NOFOLLOW,
  folder: O_RDONLY | O_DIRECTORY | O_NOFOLLOW,
  readAlone: O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_EXLOCK,
  createAlone: O_RDWR | O_CREAT | O_EXCL | O_NONBLOCK | O_EXLOCK,
};
// Node copies its defaults for each call that gives only the encoding's name.
const AS_TEXT = { encoding: 'utf8', flag: 'r' } as const;
const IF_THERE = { throwIfNoEntry: false } as const;
// Bound now, so that a test framework's fake timers cannot stop a deadline later.
const now = performance.now.bind(performance);

function describe(stats: fs.BigIntStats): FileInfo {
  return { size: Number(stats.size), identity: `${stats.dev}:${stats.ino}` };
}

function kindOf(entry: fs.Dirent | fs.BigIntStats): EntryKind {
  if (entry.isFile()) return 'file';
  if (entry.isDirectory()) return 'directory';
  return entry.isSymbolicLink() ? 'link' : 'other';
}

const systemCalls: FileSystem = {
  locksAtOpen: O_EXLOCK !== 0,
  open: (path, mode, permissions) => fs.openSync(path, FLAGS[mode], permissions),
  close: (fd) => fs.closeSync(fd),
  read: (fd, into, start, length, position) => fs.readSync(fd, into, start, length, position),
  write: (fd, from, start, length, position) => fs.writeSync(fd, from, start, length, position),
  readText: (path) => fs.readFileSync(path, AS_TEXT),
  truncate: (fd, size) => fs.ftruncateSync(fd, size),
  sync: (fd) => fs.fdatasyncSync(fd),
  syncInBackground: (fd, done) => fs.fdatasync(fd, done),
  syncDirectory(path) {
    const fd = fs.openSync(path, FOR_DIRECTORY_SYNC);
    try {
      fs.fsyncSync(fd);
    } finally {
      fs.closeSync(fd);
    }
  },
  statOpen: (fd) => describe(fs.fstatSync(fd, { bigint: true })),
  stat(path) {
    const stats = fs.statSync(path, { bigint: true, throwIfNoEntry: false });
    return stats && describe(stats);
  },
  details(path) {
    const stats = fs.statSync(path, { bigint: true, throwIfNoEntry: false });
    if (!stats) return undefined;
    const { size, identity } = describe(stats);
    const mode = Number(stats.mode) & 0o7777;
    return {
      size,
      identity,
      kind: kindOf(stats),
      mode,
      uid: Number(stats.uid),
      gid: Number(stats.gid),
      modifiedNs: stats.mtimeNs,
      createdNs: stats.birthtimeNs,
    };
  },
  changed: (path) => fs.statSync(path, IF_THERE)?.ctimeMs,
  readLink(path) {
    const isLink = fs.lstatSync(path, { throwIfNoEntry: false })?.isSymbolicLink();
    return isLink ? fs.readlinkSync(path) : undefined;
  },
  setMode: (fd, mode) => fs.fchmodSync(fd, mode),
  setOwner: (fd, uid, gid) => fs.fchownSync(fd, uid, gid),
  list: (path) => fs.readdirSync(path),
  listKinds: (path) =>
    fs
      .readdirSync(path, { withFileTypes: true })
      .map((it) => ({ name: it.name, kind: kindOf(it) })),
  makeDirectory: (path) => void fs.mkdirSync(path, { recursive: true }),
  makeOneDirectory: (path, permissions) => fs.mkdirSync(path, permissions),
  modified: (path) => fs.statSync(path).mtime.getTime(),
  touch: (path, timeMs) => fs.utimesSync(path, new Date(timeMs), new Date(timeMs)),
  removeDirectory: (path) => fs.rmdirSync(path),
  rename: (from, to) => fs.renameSync(from, to),
  remove: (path) => fs.unlinkSync(path),
  removeBig(path) {
    const fd = fs.openSync(path, O_RDONLY);
    try {
      fs.unlinkSync(path);
    } finally {
      // The last close frees the space. This one starts in the thread pool at once, without the event
      // loop.
      fs.close(fd, () => {});
    }
  },
  realPath(path) {
    try {
      return fs.realpathSync.native(path);
    } catch (error) {
      // Windows has no real path for some RAM disks, which give `EISDIR`, and virtual drives.
      if (!IS_WINDOWS && codeOf(error) !== 'EISDIR') throw error;
      return fs.realpathSync(path);
    }
  },
  freeBytes(path) {
    const { bavail, bsize } = fs.statfsSync(path);
    return bavail * bsize;
  },
  tryLock: (fd) => systemLock().tryLock(fd),
  unlock: (fd) => systemLock().unlock(fd),
  lockHolder,
  watch(path, changed, failed) {
    const watcher = fs.watch(path, { persistent: false }, changed).on('error', failed);
    return () => watcher.close();
  },
  now,
  sleep: blockFor,
};

/** The real disk. */
export const nodeFileSystem: FileSystem = withWindowsRules(systemCalls, IS_WINDOWS);
