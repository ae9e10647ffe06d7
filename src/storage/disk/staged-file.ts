import type { Access } from './access.js';
import type { FileSystem } from './file-system.js';
import { File } from './file.js';

/** A new file that is written from start to end. Nobody reads it before it has been moved. */
export class StagedFile {
  readonly #file: File;
  #size = 0;

  constructor(fs: FileSystem, path: string, access?: Access) {
    this.#file = new File(fs, path, 'create', access);
  }

  append(bytes: Uint8Array): void {
    this.#file.write(bytes, this.#size);
    this.#size += bytes.length;
  }

  /** Appends the last parts, syncs and closes. */
  finish(parts: Iterable<Uint8Array> = []): void {
    this.#orClose(() => {
      for (const part of parts) this.append(part);
      this.#file.fs.sync(this.#file.fd);
    });
    this.close();
  }

  close(): void {
    this.#file.close();
  }

  #orClose(step: () => void): void {
    try {
      step();
    } catch (error) {
      this.close();
      throw error;
    }
  }
}
