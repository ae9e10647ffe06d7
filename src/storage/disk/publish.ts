import { dirname, join } from 'node:path';
import { ignoreErrors } from '../../errors.js';
import type { Access } from './access.js';
import { syncDirectory } from './directory-sync.js';
import type { FileSystem } from './file-system.js';
import { File } from './file.js';
import { temporaryName } from './paths.js';
import { rename } from './rename.js';

/** Syncing as the file grows keeps the last sync, and so any one stall, short. */
const SYNC_EVERY_BYTES = 4 << 20;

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
    name ??= temporaryName();
    this.#path = path;
    this.#temporary = new File(fs, join(dirname(path), name), 'create', access);
  }

  append(bytes: Uint8Array): void {
    this.#temporary.write(bytes, this.size);
    this.size += bytes.length;
    if (this.size - this.#syncedSize >= SYNC_EVERY_BYTES) this.#sync();
  }

  /**
   * On failure the path holds the old content or the new, and the caller must `discard`. `lastCheck` runs
   * right before the rename, and may throw to keep the old.
   */
  publish(lastCheck?: () => void): void {
    const { fs, path } = this.#temporary;
    this.#sync();
    this.#temporary.close();
    rename(fs, path, this.#path, lastCheck);
    syncDirectory(fs, dirname(path));
  }

  /** Removes what was written. Never fails. */
  discard(): void {
    const { fs, path } = this.#temporary;
    this.#temporary.close();
    ignoreErrors(() => fs.remove(path));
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
