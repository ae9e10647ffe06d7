// Reads and saves files that a person may be editing at the same time. An editor takes no lock, so a save
// checks that the file is unchanged just before it replaces it, and otherwise starts again.
import { PerdureError } from '../../errors.js';
import type { FileSystem } from '../../storage/disk/file-system.js';
import { readWhole, replaceFile } from '../../storage/disk/replace.js';
import { invalidateCaches } from './epoch.js';

/** How long a reader waits for an editor that has truncated a file to write its new content. */
const REFILL_MS = 250;
/** How many times a save is tried before its {@link WriteConflict} reaches the user. */
export const MAX_SAVE_TRIES = 100;

/** Thrown by a save that found the file changed by someone who takes no lock. Nothing was written. */
export class WriteConflict extends PerdureError {
  #isFinal = false;

  constructor(path: string) {
    super(
      'PERDURE_STALE',
      `${path} kept changing while it was being saved, so nothing was written. Stop the program that writes it, and try again.`,
    );
  }

  /**
   * Whether a loop that has tried so many times may try again. Once one loop has given up, so must
   * those around it, or their limits would multiply.
   */
  mayRetry(tries: number): boolean {
    this.#isFinal ||= tries >= MAX_SAVE_TRIES;
    return !this.#isFinal;
  }
}

/** Runs a step that reads, changes and saves, and runs it again after a {@link WriteConflict}. */
export function retryOnConflict<T>(step: () => T): T {
  for (let tries = 1; ; tries++) {
    try {
      return step();
    } catch (error) {
      if (!(error instanceof WriteConflict) || !error.mayRetry(tries)) throw error;
      invalidateCaches();
    }
  }
}

/**
 * The bytes of a file that people edit, or undefined if there is none. Some editors save by
 * truncating the file and writing it again, so this waits briefly if the file is empty and has
 * only just been modified.
 */
export function readEdited(fs: FileSystem, path: string): Buffer | undefined {
  const deadline = fs.now() + REFILL_MS;
  for (; ; fs.sleep(2)) {
    const bytes = readWhole(fs, path);
    if (bytes?.length !== 0 || fs.now() >= deadline) return bytes;
    const { size = 0, modifiedNs = 0n } = fs.details(path) ?? {};
    if (size === 0 && Math.abs(Date.now() - Number(modifiedNs) / 1e6) > REFILL_MS) return bytes;
  }
}

/** Whether two reads of a file gave the same bytes. Undefined means that there was no file. */
export function isSameContent(a: Buffer | undefined, b: Buffer | undefined): boolean {
  return a && b ? a.equals(b) : a === b;
}

/** Throws {@link WriteConflict} unless the file still holds `old`. */
export function checkUnchanged(fs: FileSystem, path: string, old: Buffer | undefined): void {
  if (!isSameContent(readWhole(fs, path), old)) throw new WriteConflict(path);
}

/**
 * Replaces a file atomically if it still holds `old`. The check comes after the slow sync and right
 * before the rename, to leave an editor the least time to get in between.
 */
export function replaceUnchanged(
  fs: FileSystem,
  path: string,
  old: Buffer | undefined,
  bytes: Buffer,
  checkLock: () => void,
): void {
  invalidateCaches();
  replaceFile(fs, path, bytes, () => {
    checkLock();
    checkUnchanged(fs, path, old);
  });
}
