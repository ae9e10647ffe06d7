import { join } from 'node:path';
import { codeOf, ignoreErrors } from '../../errors.js';
import { File } from './file.js';
import type { FileSystem } from './file-system.js';
import { randomBytes } from './paths.js';

const ID = /^b[0-9a-f]{16}$/;
const FILE_NAME = /^perdure\.b[0-9a-f]{16}\.beacon$/;
/**
 * How long a dead thread's beacon is kept. Any store in which the thread held a lease needs the
 * unlocked file as proof that the thread is dead.
 */
const KEEP_MS = 30 * 24 * 3_600_000;
const RETRY_AFTER_MS = 60_000;

const pathOf = (folder: string, id: string) => join(folder, `perdure.${id}.beacon`);

/**
 * Tells whether a thread is alive, on systems without `/proc`. A beacon is an empty file on a local
 * disk, which one thread keeps locked. The lock ends when its descriptor is closed: by Node when the
 * thread ends, or by the system when the process does. A blocked or suspended thread keeps it.
 */
export class Beacons {
  readonly #fs: FileSystem;
  readonly #folders: readonly string[];
  #own: { id: string; file: File } | undefined;
  #nextTry = -Infinity;

  /** This thread's beacon goes into the first of `folders` that can hold it. */
  constructor(fs: FileSystem, folders: readonly string[]) {
    this.#fs = fs;
    this.#folders = folders;
  }

  /** The id of this thread's beacon, which is created on first use. Undefined if none can be created. */
  own(): string | undefined {
    // A deleted beacon is replaced under a new id. With the old id, this thread would look dead
    // between creating the file and locking it.
    if (this.#own && !this.#touch(this.#own.file)) this.#drop();
    if (!this.#own && this.#fs.now() >= this.#nextTry) {
      for (const folder of this.#folders) ignoreErrors(() => (this.#own ??= this.#make(folder)));
      if (!this.#own) this.#nextTry = this.#fs.now() + RETRY_AFTER_MS;
    }
    return this.#own?.id;
  }

  /** Whether a beacon's thread is alive. Undefined if the file is missing, or its lock cannot be tested. */
  isHeld(id: string): boolean | undefined {
    if (id === this.#own?.id) return true;
    let isHeld: boolean | undefined;
    for (const path of ID.test(id) ? this.#folders.map((folder) => pathOf(folder, id)) : []) {
      ignoreErrors(() => {
        if (this.#fs.details(path)?.kind === 'file') isHeld ??= this.#isLocked(path, 'read');
      });
    }
    return isHeld;
  }

  /** Removes this thread's beacon for good. */
  close(): void {
    const path = this.#own?.file.path;
    this.#drop();
    this.#nextTry = Infinity;
    if (path) ignoreErrors(() => this.#fs.remove(path));
  }

  #make(folder: string): { id: string; file: File } {
    const id = `b${randomBytes(8).toString('hex')}`;
    const path = pathOf(folder, id);
    let file: File | undefined;
    try {
      file = this.#take(path, 'create');
      // Check that a second lock is refused, since some file systems grant every lock.
      if (!file || !this.#isLocked(path, 'read')) throw new Error(`locks do not hold in ${folder}`);
    } catch (error) {
      file?.close();
      this.#fs.remove(path);
      throw error;
    }
    const { fd } = file;
    // A lease that names this beacon may survive a power cut, so the beacon must too.
    ignoreErrors(() => this.#fs.sync(fd));
    ignoreErrors(() => this.#sweep(folder));
    return { id, file };
  }

  /** Updates the file's time, so that cleaners of temporary files leave it. Returns false if it is gone. */
  #touch({ path }: File): boolean {
    let isThere = true;
    ignoreErrors(() => (isThere = this.#fs.stat(path) !== undefined));
    ignoreErrors(() => this.#fs.touch(path, Date.now()));
    return isThere;
  }

  #drop(): void {
    this.#own?.file.close();
    this.#own = undefined;
  }

  /** Removes the beacons of threads that died long ago. */
  #sweep(folder: string): void {
    const fs = this.#fs;
    for (const name of fs.list(folder).filter((each) => FILE_NAME.test(each))) {
      const path = join(folder, name);
      ignoreErrors(() => {
        // Anyone may write to the folder, so open with `direct`, which neither follows a link nor
        // blocks on a named pipe.
        if (Date.now() - fs.modified(path) > KEEP_MS && !this.#isLocked(path, 'direct'))
          fs.remove(path);
      });
    }
  }

  #isLocked(path: string, mode: 'read' | 'direct'): boolean {
    const file = this.#take(path, mode);
    file?.close();
    return file === undefined;
  }

  /** Opens and locks a beacon. Undefined if it is locked already. */
  #take(path: string, mode: 'read' | 'direct' | 'create'): File | undefined {
    const fs = this.#fs;
    let file: File | undefined;
    try {
      if (fs.locksAtOpen)
        return new File(fs, path, mode === 'create' ? 'createAlone' : 'readAlone');
      file = new File(fs, path, mode);
      if (fs.tryLock(file.fd)) return file;
    } catch (error) {
      file?.close();
      if (codeOf(error) !== 'EBUSY' && codeOf(error) !== 'EAGAIN') throw error;
    }
    file?.close();
    return undefined;
  }
}
