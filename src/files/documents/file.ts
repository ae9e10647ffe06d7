import type { FileSystem } from '../../storage/disk/file-system.js';
import { readWhole, replaceFile } from '../../storage/disk/replace.js';
import { PerdureError } from '../../errors.js';
import { invalidateCaches } from './epoch.js';

/** How long an editor that has emptied a file gets to fill it again. */
const REFILL_MS = 250;
/** How often a save that is {@link Overtaken} is tried. */
export const MOST_TRIES = 100;

/** Thrown by a save that found the file changed by someone who takes no lock. Nothing was written. */
export class Overtaken extends PerdureError {
  constructor(path: string) {
    super(
      'PERDURE_STALE',
      `${path} kept changing while it was being saved, so nothing was written. Stop the program that writes it, and try again.`,
    );
  }
}

/** Runs a step that reads, changes and saves, and runs it again if it was {@link Overtaken}. */
export function untilSaved<T>(step: () => T): T {
  for (let tries = 1; ; tries++) {
    try {
      return step();
    } catch (error) {
      if (!(error instanceof Overtaken) || tries === MOST_TRIES) throw error;
      invalidateCaches();
    }
  }
}

/** The bytes of a file that people edit. One that was emptied a moment ago is being saved in place. */
export function readEdited(fs: FileSystem, path: string): Buffer | undefined {
  const deadline = fs.now() + REFILL_MS;
  for (; ; fs.sleep(2)) {
    const bytes = readWhole(fs, path);
    if (bytes?.length !== 0 || fs.now() >= deadline) return bytes;
    const { size = 0, modifiedNs = 0n } = fs.details(path) ?? {};
    if (size === 0 && Math.abs(Date.now() - Number(modifiedNs) / 1e6) > REFILL_MS) return bytes;
  }
}

/** Whether two readings of a file are equal. Undefined stands for no file. */
export function isSameContent(a: Buffer | undefined, b: Buffer | undefined): boolean {
  return a && b ? a.equals(b) : a === b;
}

/** Throws {@link Overtaken} unless a file still holds what it held. */
export function checkUnchanged(fs: FileSystem, path: string, old: Buffer | undefined): void {
  if (!isSameContent(readWhole(fs, path), old)) throw new Overtaken(path);
}

/**
 * Replaces a file atomically if it still holds `old`. An editor takes no lock, so that is looked at
 * in the last instant: after the sync, which takes most of the time.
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
