// To publish a file is to stage it and then rename it to its final path, durably.
import { dirname, join } from 'node:path';
import type { Access } from './access.js';
import { syncDirectory } from './directory-sync.js';
import type { FileSystem } from './file-system.js';
import { rename } from './rename.js';
import { StagedFile, stagingPath } from './staged-file.js';

/** A big file is synced as it grows, so that no single sync stalls the thread for long. */
const SYNC_EVERY_BYTES = 4 << 20;

/** A staged file that knows its final path. It appears there whole and durable, or not at all. */
export class AtomicFile extends StagedFile {
  readonly #finalPath: string;
  #syncedSize = 0;

  /** `name` is the file's temporary name, in the folder of `path`. By default it is a random one. */
  constructor(
    fs: FileSystem,
    path: string,
    { name, access }: { name?: string; access?: Access } = {},
  ) {
    super(fs, name === undefined ? stagingPath(path) : join(dirname(path), name), access);
    this.#finalPath = path;
  }

  override append(bytes: Uint8Array): void {
    super.append(bytes);
    if (this.size - this.#syncedSize < SYNC_EVERY_BYTES) return;
    this.sync();
    this.#syncedSize = this.size;
  }

  /**
   * Syncs the file, renames it and syncs its folder. `lastCheck` runs right before the rename, and may
   * throw to prevent it. After a failure the final path holds the old content or the new, and the caller
   * must call `discard`.
   */
  publish(lastCheck?: () => void): void {
    const { fs, path } = this.file;
    this.finish();
    rename(fs, path, this.#finalPath, lastCheck);
    syncDirectory(fs, dirname(path));
  }
}

/** Writes `parts` as the file at `path`, atomically and durably. A failure leaves no temporary file. */
export function publish(fs: FileSystem, path: string, parts: Iterable<Uint8Array>): void {
  const file = new AtomicFile(fs, path);
  file.discardOnError(() => {
    for (const part of parts) file.append(part);
    file.publish();
  });
}
