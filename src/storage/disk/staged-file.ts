// Stores, shelves, trees and models all write a whole file in the same way: under a temporary name,
// synced, and then renamed. This file has the first two steps. publish.ts adds the rename for one
// file, and intent.ts for several at once. sweep.ts says when a crash's leftovers may be removed.
import { dirname, join } from 'node:path';
import { ignoreErrors } from '../../errors.js';
import type { Access } from './access.js';
import { File } from './file.js';
import type { FileSystem } from './file-system.js';
import { temporaryName } from './paths.js';

/** A new temporary path in the same folder as `path`. For `tag`, see {@link temporaryName}. */
export function stagingPath(path: string, tag?: string): string {
  return join(dirname(path), temporaryName('tmp', tag));
}

/** A new file that is written from start to end. Nobody reads it until it, or its folder, is renamed. */
export class StagedFile {
  size = 0;
  protected readonly file: File;

  /**
   * `path` is a {@link stagingPath}, or lies inside a staged folder. `access` is the file's owner
   * and mode.
   */
  constructor(fs: FileSystem, path: string, access?: Access) {
    this.file = new File(fs, path, 'create', access);
  }

  append(bytes: Uint8Array): void {
    this.file.write(bytes, this.size);
    this.size += bytes.length;
  }

  /** Appends the last parts and syncs. Closes the file, even if that fails. */
  finish(parts: Iterable<Uint8Array> = []): void {
    try {
      for (const part of parts) this.append(part);
      this.sync();
    } finally {
      this.close();
    }
  }

  close(): void {
    this.file.close();
  }

  /** Closes and removes the file. Never fails. */
  discard(): void {
    this.close();
    ignoreErrors(() => this.file.fs.remove(this.file.path));
  }

  /** Runs `step`, and discards the file if it throws. */
  discardOnError(step: () => void): void {
    try {
      step();
    } catch (error) {
      this.discard();
      throw error;
    }
  }

  protected sync(): void {
    this.file.fs.sync(this.file.fd);
  }
}
