// The `FileSystem` interface, implemented with `node:fs`.
import fs from 'node:fs';
import { codeOf } from '../../errors.js';
import { blockFor } from '../async/steps.js';
import type { EntryKind, FileInfo, FileSystem } from './file-system.js';
import { lockHolder, systemLock } from './flock.js';
import { withWindowsRules } from './windows.js';

const { O_RDONLY, O_RDWR, O_CREAT, O_EXCL, O_DIRECTORY, O_NOFOLLOW, O_NONBLOCK } = fs.constants;
const IS_WINDOWS = process.platform === 'win32';
/** Windows can sync a folder only if it is open for writing. Other systems refuse to open one for writing. */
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
// An object is faster than `'utf8'`, for which Node copies its default options on each call.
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
      // The last close frees the space. An asynchronous close starts in the thread pool at once,
      // without waiting for the event loop.
      fs.close(fd, () => {});
    }
  },
  realPath(path) {
    try {
      return fs.realpathSync.native(path);
    } catch (error) {
      // On Windows the native call fails for virtual drives, and for some RAM disks (with `EISDIR`).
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
