// The interface through which perdure uses a disk. `node-file-system.ts` has the real implementation.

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
   * `asOnlyWriter` only if nobody else writes `to`. Windows cannot replace an open file: with
   * `mayMoveOld`, such a file is first renamed out of the way.
   */
  rename(from: string, to: string, asOnlyWriter?: { mayMoveOld: boolean }): void;
  remove(path: string): void;
  /** As `remove`, but the space is freed in the background, since freeing a big file is slow. */
  removeBig(path: string): void;
  realPath(path: string): string;
  /** How much this user may still write to the file system of `path`. */
  freeBytes(path: string): number;
  /** Takes the system's exclusive lock on a file, or returns false at once. */
  tryLock(fd: number): boolean;
  unlock(fd: number): void;
  /** The id of the process that holds the lock on a file, where the system tells. */
  lockHolder(fd: number): number | undefined;
  /** Calls `changed` when a directory's files may have changed. Returns a function that stops watching. */
  watch(path: string, changed: () => void, failed: () => void): () => void;
  /** Milliseconds on a clock that never jumps. */
  now(): number;
  /** Blocks the thread, in a way that `worker.terminate()` can interrupt. */
  sleep(ms: number): void;
}
