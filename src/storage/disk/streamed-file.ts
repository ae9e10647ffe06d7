import { dirname, join } from 'node:path';
import { ignoreErrors } from '../../errors.js';
import { plainDisk } from './access.js';
import { File } from './file.js';
import type { FileSystem } from './file-system.js';
import { isBelow, temporaryName } from './paths.js';

const COPY_BYTES = 1 << 20;

/** A user's file that stays readable until its stream ends, even if it is renamed, replaced or deleted. */
export class StreamedFile {
  static readonly #open = new Set<StreamedFile>();
  #file: File;
  /** Where the file was opened, with all links followed if we may follow them. */
  #realPath: string;

  constructor(fs: FileSystem, path: string) {
    this.#file = new File(fs, path, 'read');
    this.#realPath = path;
    ignoreErrors(() => (this.#realPath = fs.realPath(path)));
    StreamedFile.#open.add(this);
  }

  /**
   * Switches this thread's streams of files in `folder` to temporary copies, so that Windows can
   * rename the folder.
   */
  static vacate(fs: FileSystem, folder: string): void {
    for (const stream of StreamedFile.#open) {
      ignoreErrors(() => {
        const real = fs.realPath(folder);
        const isInside =
          plainDisk(stream.#file.fs) === plainDisk(fs) && isBelow(real, stream.#realPath);
        if (isInside) stream.#copyTo(dirname(real));
      });
    }
  }

  size(): number {
    return this.#file.size();
  }

  read(into: Uint8Array, position: number): number {
    return this.#file.read(into, position);
  }

  close(): void {
    StreamedFile.#open.delete(this);
    this.#file.close();
  }

  /** The copy is deleted at once, and lasts for as long as it is open. */
  #copyTo(folder: string): void {
    const fs = plainDisk(this.#file.fs);
    const copy = new File(fs, join(folder, temporaryName()), 'create', { mode: 0o600 });
    try {
      fs.remove(copy.path);
      const chunk = Buffer.allocUnsafe(COPY_BYTES);
      for (let at = 0, count; (count = this.#file.read(chunk, at)) > 0; at += count) {
        copy.write(chunk, at, count);
      }
    } catch (error) {
      copy.close();
      throw error;
    }
    this.#file.close();
    [this.#file, this.#realPath] = [copy, copy.path];
  }
}
