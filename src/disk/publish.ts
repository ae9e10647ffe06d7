import { dirname, join } from 'node:path';
import { attempt, codeOf, PerdureError } from '../errors.js';
import type { Access } from './access.js';
import type { FileSystem } from './file-system.js';
import { File } from './file.js';

const TEMPORARY_NAME = /^perdure-[0-9a-f]{16}\.tmp$/;
const RENAME_PATIENCE_MS = 500;
/** Syncing as the file grows keeps the last sync, and so any one stall, short. */
const SYNC_EVERY_BYTES = 4 << 20;
/** How a file system says that it cannot sync a directory, or that we may not open this one. */
const NO_DIRECTORY_SYNC = ['EINVAL', 'ENOTSUP', 'ENOSYS', 'EISDIR', 'EPERM', 'EACCES', 'EROFS'];

/** Random bytes. The global `crypto` spares every import of perdure the load of `node:crypto`. */
export function randomBytes(length: number): Buffer {
  return crypto.getRandomValues(Buffer.alloc(length));
}

/** Whether a name is that of a {@link NewFile} that was never published. */
export function isTemporary(name: string): boolean {
  return TEMPORARY_NAME.test(name);
}

/** Makes the creations, renames and deletions in a directory durable, where that can be done. */
export function syncDirectory(fs: FileSystem, path: string): void {
  try {
    fs.syncDirectory(path);
  } catch (error) {
    if (!NO_DIRECTORY_SYNC.includes(codeOf(error) ?? '')) throw error;
  }
}

/** Makes the way to a directory durable. Any step may be new: made by us, or by a dead process. */
export function syncAncestors(fs: FileSystem, path: string): void {
  for (let child = path; dirname(child) !== child; child = dirname(child)) {
    syncDirectory(fs, dirname(child));
  }
}

/** Renames, and waits a moment for a program that holds the file. */
export function rename(fs: FileSystem, from: string, to: string): void {
  const deadline = fs.now() + RENAME_PATIENCE_MS;
  for (let pauseMs = 1; ; pauseMs *= 2) {
    try {
      return fs.rename(from, to);
    } catch (error) {
      // On Windows a virus scanner or an indexer holds a new file for a moment.
      const code = codeOf(error);
      if (code !== 'EPERM' && code !== 'EBUSY') throw error;
      if (fs.now() >= deadline) {
        throw new PerdureError(
          'PERDURE_WRITE_FAILED',
          `Cannot replace ${to} (${code}). If this one file is mounted into a container, mount its folder instead; otherwise close the program that has it open.`,
          error,
        );
      }
      fs.sleep(pauseMs);
    }
  }
}

/** A file that appears at its path whole and durable, or not at all. */
export class NewFile {
  size = 0;
  readonly #path: string;
  readonly #temporary: File;
  #syncedSize = 0;

  /** `name` is that of the file until it is published. */
  constructor(
    fs: FileSystem,
    path: string,
    { name, access }: { name?: string; access?: Access } = {},
  ) {
    // The name is random, not the process id, which two containers can share.
    name ??= `perdure-${randomBytes(8).toString('hex')}.tmp`;
    this.#path = path;
    this.#temporary = new File(fs, join(dirname(path), name), 'create', access);
  }

  append(bytes: Uint8Array): void {
    this.#temporary.write(bytes, this.size);
    this.size += bytes.length;
    if (this.size - this.#syncedSize >= SYNC_EVERY_BYTES) this.#sync();
  }

  /** On failure the path holds the old content or the new, and the caller must `discard`. */
  publish(): void {
    const { fs, path } = this.#temporary;
    this.#sync();
    this.#temporary.close();
    rename(fs, path, this.#path);
    syncDirectory(fs, dirname(path));
  }

  /** Removes what was written. Never fails. */
  discard(): void {
    const { fs, path } = this.#temporary;
    this.#temporary.close();
    attempt(() => fs.remove(path));
  }

  #sync(): void {
    this.#temporary.fs.sync(this.#temporary.fd);
    this.#syncedSize = this.size;
  }
}

/** Puts `parts` at `path`, atomically and durably. A failure leaves no temporary file. */
export function publish(fs: FileSystem, path: string, parts: Iterable<Uint8Array>): void {
  const file = new NewFile(fs, path);
  try {
    for (const part of parts) file.append(part);
    file.publish();
  } catch (error) {
    file.discard();
    throw error;
  }
}
