// Windows refuses to rename onto an open file, and to rename a folder with an open file in it.
import { codeOf, PerdureError } from '../../errors.js';
import type { FileSystem } from './file-system.js';
import { StreamedFile } from './streamed-file.js';

/** How long a call waits for another program to close a file. */
export const IN_USE_PATIENCE_MS = 2000;
/**
 * After this long, an open file is replaced in two renames: the old file aside, then the new one
 * into place. Between them, other programs find no file.
 */
const ONE_STEP_PATIENCE_MS = 200;
/**
 * Retry in bursts: a busy reader closes the file only briefly, and the shortest sleep on Windows is
 * about 15 ms.
 */
const TRIES_BETWEEN_PAUSES = 10;
const LONGEST_PAUSE_MS = 50;

/** Whether the system may have refused a call only because a file is open. */
export function isInUse(error: unknown): boolean {
  const code = codeOf(error);
  return code === 'EPERM' || code === 'EBUSY';
}

/** Wraps a file system for a writer that takes no lock, and so may only replace a file by a single rename. */
export function withoutLock(fs: FileSystem): FileSystem {
  return { ...fs, rename: (from, to) => fs.rename(from, to) };
}

/**
 * Renames, and retries for a while if a program has a file open. `check` runs before each try. The
 * caller must be the only writer of `to`, or else pass an `fs` from {@link withoutLock}.
 */
export function rename(fs: FileSystem, from: string, to: string, check?: () => void): void {
  retryWhileInUse(fs, from, `replace ${to}`, (waitedMs) => {
    check?.();
    fs.rename(from, to, { mayMoveOld: waitedMs >= ONE_STEP_PATIENCE_MS });
  });
}

/**
 * Retries a step that moves `path`, while an open file blocks it. `what` completes the message "Cannot
 * …".
 */
export function retryWhileInUse<T>(
  fs: FileSystem,
  path: string,
  what: string,
  step: (waitedMs: number) => T,
): T {
  let [refusedAt, waitedMs, pauseMs] = [0, 0, 1];
  for (let tries = 1; ; tries++) {
    try {
      return step(waitedMs);
    } catch (error) {
      if (!isInUse(error)) throw error;
      if (tries === 1) {
        // This thread's own streams cannot close while it blocks here, so they are switched to
        // copies of their files.
        StreamedFile.vacate(fs, path);
        refusedAt = fs.now();
      }
      if (waitedMs >= IN_USE_PATIENCE_MS) {
        throw new PerdureError(
          'PERDURE_WRITE_FAILED',
          `Cannot ${what} (${codeOf(error)}). Close the program that has it, or a file inside it, open. If this one file is mounted into a container, mount its folder instead.`,
          error,
        );
      }
      if (tries % TRIES_BETWEEN_PAUSES === 0) {
        fs.sleep(pauseMs);
        pauseMs = Math.min(2 * pauseMs, LONGEST_PAUSE_MS);
      }
      waitedMs = fs.now() - refusedAt;
    }
  }
}
