import { attempt } from '../errors.js';
import type { FileSystem } from './file-system.js';
import { FileLock } from './lock.js';

/** A file lock whose file is there only while it is held, so that unused names leave nothing behind. */
export class TransientLock extends FileLock {
  readonly #remove: () => void;
  #isHeld = false;

  constructor(fs: FileSystem, path: string) {
    super(fs, path);
    this.#remove = () => fs.remove(path);
  }

  override tryAcquire(): boolean {
    while (super.tryAcquire()) {
      if (this.isIntact()) return (this.#isHeld = true);
      // Its last holder removed this file after we had opened it. Others now lock a new one.
      super.close();
    }
    return false;
  }

  override release(): void {
    this.close();
  }

  override close(): void {
    if (this.#isHeld) attempt(() => this.isIntact() && this.#remove());
    this.#isHeld = false;
    super.close();
  }
}
