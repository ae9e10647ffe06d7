import { codeOf, ignoreErrors, PerdureError } from '../../errors.js';
import { File } from './file.js';
import type { FileSystem } from './file-system.js';

const MAX_OPEN_RETRIES = 20;

/** A mutex between threads and processes. Nothing is opened or created before the first use. */
export interface Lock {
  /** Takes the lock, or returns false at once. */
  tryAcquire(): boolean;
  release(): void;
  /** Whether the held lock still excludes others. It does not once its file has been deleted. */
  isIntact(): boolean;
  /** As `isIntact`, and also makes sure that a lease will last long enough for a write. */
  isSafeToWrite(): boolean;
  /** As `isIntact`, and also renews a lease in the same step. */
  confirm(): boolean;
  /** Describes the holder for an error message, such as `process 77`. Undefined if unknown. */
  holder(): string | undefined;
  /** Releases the lock and closes its file. */
  close(): void;
}

/** `flock` on a lock file. The system releases it when its holder dies, and never before. */
export class FileLock implements Lock {
  readonly #fs: FileSystem;
  readonly #path: string;
  readonly #mode: 'ensure' | 'read';
  #file: File | undefined;
  /** Tracked here, since on Windows locking fails even on the descriptor that holds the lock. */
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
   * Falls back to reading if another user's lock file is not writable, since that is enough to lock on a
   * local disk. Retries if it is not even readable: its creator may be about to set its owner and mode.
   */
  #open(): File {
    for (let retries = 0; ; retries++, this.#fs.sleep(1)) {
      try {
        return new File(this.#fs, this.#path, this.#mode);
      } catch (error) {
        if (codeOf(error) !== 'EACCES' && codeOf(error) !== 'EPERM') throw error;
        let file: File | undefined;
        ignoreErrors(() => (file = new File(this.#fs, this.#path, 'read')));
        if (file) return file;
        // The layer for Windows has already retried an `EPERM`.
        if (retries === MAX_OPEN_RETRIES || codeOf(error) === 'EPERM') throw error;
      }
    }
  }
}

/** Describes who holds the lock on a file, if the system can tell. */
export function holderOf({ fs, fd }: File): string | undefined {
  const pid = fs.lockHolder(fd);
  if (pid === undefined) return undefined;
  return pid === process.pid ? `this process (${pid})` : `process ${pid}`;
}

/** The error for a wait that timed out. `what` names the lock, and `cure` advises the user. */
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
