// Windows refuses to rename onto an open file, and to rename a folder with an open file in it.
import { codeOf, PerdureError } from '../../errors.js';
import type { FileSystem } from './file-system.js';
import { StreamedFile } from './streamed-file.js';

/** How long a call waits for another program to let go of a file. */
export const IN_USE_PATIENCE_MS = 2000;
/** From then on an open file is replaced in two steps, between which other programs find none. */
const ONE_STEP_PATIENCE_MS = 200;
/** A busy reader leaves only short gaps, and the shortest pause on Windows is about 15 ms. */
const TRIES_BETWEEN_PAUSES = 10;
const LONGEST_PAUSE_MS = 50;

/** Whether the system may have refused a call only because a file is open. */
export function isInUse(error: unknown): boolean {
  const code = codeOf(error);
  return code === 'EPERM' || code === 'EBUSY';
}

/** The disk for a writer that takes no lock, and so must replace each file in one step. */
export function withoutLock(fs: FileSystem): FileSystem {
  return { ...fs, rename: (from, to) => fs.rename(from, to) };
}

/**
 * Renames, and waits a moment for programs that are in the way. `check` runs before each try. The caller
 * is the only writer of `to`, or has its disk from {@link withoutLock}.
 */
export function rename(fs: FileSystem, from: string, to: string, check?: () => void): void {
  retryWhileInUse(fs, from, `replace ${to}`, (waitedMs) => {
    check?.();
    fs.rename(from, to, { mayMoveOld: waitedMs >= ONE_STEP_PATIENCE_MS });
  });
}

/** Repeats a step that moves `path`, until no open file hinders it. `what` is for the error. */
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
        // This thread's own streams cannot end while it waits.
        StreamedFile.vacate(fs, path);
        refusedAt = fs.now();
      }
      if (waitedMs >= IN_USE_PATIENCE_MS) {
        throw new PerdureError(
          'PERDURE_WRITE_FAILED',
          `Cannot ${what} (${codeOf(error)}). Close the program that has it open, or a file in it. If this one file is mounted into a container, mount its folder instead.`,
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
