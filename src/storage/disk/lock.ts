import { ignoreErrors, codeOf, PerdureError } from '../../errors.js';
import type { FileSystem } from './file-system.js';
import { File } from './file.js';

const MOST_PAUSES = 20;

/** Exclusion between threads and processes. Nothing is opened or created before the first use. */
export interface Lock {
  /** Takes the lock, or returns false at once. */
  tryAcquire(): boolean;
  release(): void;
  /** Whether the lock that was taken still excludes others. */
  isIntact(): boolean;
  /** As `isIntact`, for a holder that is about to write. */
  isSafeToWrite(): boolean;
  /** As `isIntact`, and also renews a lease in the same step. */
  confirm(): boolean;
  /** Who holds the lock, in words for an error message, where that is known. */
  holder(): string | undefined;
  /** Releases the lock and all it has open. */
  close(): void;
}

/** `flock` on a file of its own. It dies with its holder and is never taken from a living one. */
export class FileLock implements Lock {
  readonly #fs: FileSystem;
  readonly #path: string;
  readonly #mode: 'ensure' | 'read';
  #file: File | undefined;
  /** Windows refuses a lock even to the descriptor that has it. */
  #isLocked = false;

  constructor(fs: FileSystem, path: string, mode: 'ensure' | 'read' = 'ensure') {
    this.#mode = mode;
    this.#fs = fs;
    this.#path = path;
  }

  tryAcquire(): boolean {
    this.#file ??= this.#open();
    return (this.#isLocked ||= this.#fs.tryLock(this.#file.fd));
  }

  release(): void {
    if (!this.#file || !this.#isLocked) return;
    this.#isLocked = false;
    this.#fs.unlock(this.#file.fd);
  }

  isIntact(): boolean {
    return this.#file?.isAtPath() ?? false;
  }

  isSafeToWrite(): boolean {
    return this.isIntact();
  }

  confirm(): boolean {
    return this.isIntact();
  }

  holder(): string | undefined {
    return this.#file && holderOf(this.#file);
  }

  close(): void {
    this.#file?.close();
    this.#file = undefined;
    this.#isLocked = false;
  }

  /**
   * Another user's file may be closed to us for writing, which a lock on a local disk does not need,
   * or for the moment between its creation and the change of its owner.
   */
  #open(): File {
    for (let pauses = 0; ; pauses++, this.#fs.sleep(1)) {
      try {
        return new File(this.#fs, this.#path, this.#mode);
      } catch (error) {
        if (codeOf(error) !== 'EACCES' && codeOf(error) !== 'EPERM') throw error;
        let file: File | undefined;
        ignoreErrors(() => (file = new File(this.#fs, this.#path, 'read')));
        if (file) return file;
        // The disk has already waited for whatever gives `EPERM`.
        if (pauses === MOST_PAUSES || codeOf(error) === 'EPERM') throw error;
      }
    }
  }
}

/** Who holds the lock on a file, where the system tells. */
export function holderOf({ fs, fd }: File): string | undefined {
  const pid = fs.lockHolder(fd);
  if (pid === undefined) return undefined;
  return pid === process.pid ? `this process (${pid})` : `process ${pid}`;
}

/** The error for a wait that ran out. `what` names the lock. */
export function lockTimeout(
  what: string,
  timeoutMs: number,
  holder: string | undefined,
  cure: string,
): PerdureError {
  return new PerdureError(
    'PERDURE_LOCK_TIMEOUT',
    `Waited ${timeoutMs} ms for ${what}, which ${holder ?? 'another process or thread'} holds. ${cure}`,
  );
}
