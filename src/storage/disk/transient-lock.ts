import { ignoreErrors } from '../../errors.js';
import { File } from './file.js';
import type { FileSystem } from './file-system.js';
import { FileLock, holderOf } from './lock.js';

/** If other holders remove the lock file this many times in one try, the lock counts as busy. */
const MAX_OPENS = 8;

/**
 * A `flock` whose file exists only while it is held, so that unused locks leave no files behind. A waiter
 * closes the file between tries, since Windows cannot remove or move a folder with an open file in it.
 */
export class TransientLock extends FileLock {
  readonly #fs: FileSystem;
  readonly #path: string;
  #isHeld = false;

  constructor(fs: FileSystem, path: string) {
    super(fs, path);
    this.#fs = fs;
    this.#path = path;
  }

  override tryAcquire(): boolean {
    for (let opens = 0; opens < MAX_OPENS && super.tryAcquire(); opens++) {
      if (this.isIntact()) return (this.#isHeld = true);
      // Its last holder removed this file after we had opened it. Others now lock a new one.
      super.close();
    }
    super.close();
    return false;
  }

  override release(): void {
    this.close();
  }

  override holder(): string | undefined {
    let holder: string | undefined;
    ignoreErrors(() => {
      const file = new File(this.#fs, this.#path, 'read');
      holder = holderOf(file);
      file.close();
    });
    return holder;
  }

  override close(): void {
    if (this.#isHeld) ignoreErrors(() => this.isIntact() && this.#fs.remove(this.#path));
    this.#isHeld = false;
    super.close();
  }
}
