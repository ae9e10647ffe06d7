// The errors that users get when a store cannot be read or written. Each names the cause and the cure.
import { codeOf, messageOf, PerdureError } from '../errors.js';
import { Displaced } from './damage.js';
import { adviceFor } from './disk/advice.js';

export function unwritable(path: string, error: unknown): PerdureError {
  if (error instanceof PerdureError) return error;
  if (error instanceof Displaced) return displacedWrite(error);
  return new PerdureError(
    'PERDURE_WRITE_FAILED',
    `Cannot write to ${path} (${messageOf(error)}). Nothing was committed. ${adviceFor(error)}, then try again.`,
    error,
  );
}

export function unreadable(path: string, error: unknown): PerdureError {
  if (error instanceof PerdureError) return error;
  if (error instanceof Displaced) return displacedRead(error);
  const isRefused = ['EACCES', 'EPERM', 'EROFS'].includes(codeOf(error) ?? '');
  const otherWay = isRefused ? '; readOnly: true opens a store that may not be written' : '';
  return new PerdureError(
    'PERDURE_INVALID',
    `Cannot read the store ${path} (${messageOf(error)}). ${adviceFor(error)}${otherWay}.`,
    error,
  );
}

const RESCUE =
  'This thread still has its old files open, so try backup() to save their data. Then open the store again.';

/** The store was displaced before the write, so nothing was committed. */
function displacedWrite(error: Displaced): PerdureError {
  const message = `${error.message}. Nothing was committed. ${RESCUE}`;
  return new PerdureError('PERDURE_WRITE_FAILED', message, error);
}

/** Commits were written, but to files that turn out to be no longer the store. */
export function displacedSync(error: Displaced): PerdureError {
  const message = `${error.message}, so the last commits may not be in it. ${RESCUE}`;
  return new PerdureError('PERDURE_OUTCOME_UNKNOWN', message, error);
}

function displacedRead(error: Displaced): PerdureError {
  const message = `${error.message}, so this Store object is out of date. ${RESCUE}`;
  return new PerdureError('PERDURE_STALE', message, error);
}

export function lockDeleted(path: string): PerdureError {
  return new PerdureError(
    'PERDURE_WRITE_FAILED',
    `The lock file of ${path} was deleted during this write, and another process has written since. Nothing was committed: try again. Leave lock files in place, and end a process that is stuck instead.`,
  );
}

export function lockKeepsVanishing(path: string): PerdureError {
  return new PerdureError(
    'PERDURE_WRITE_FAILED',
    `The lock file of ${path} was deleted or replaced each time that it was taken. Nothing was committed. Stop the program that removes it, or keep the store on a local disk.`,
  );
}

export function keepsChanging(path: string, cause?: unknown): PerdureError {
  return new PerdureError(
    'PERDURE_TIMEOUT',
    `The files of ${path} were replaced each time that they were about to be read. Try again, and look for a program that compacts or copies over the store without a pause.`,
    cause,
  );
}

/** A sync or a write failed in a way that leaves it unknown what is on the disk. */
export function unconfirmed(path: string, error: Error): PerdureError {
  return new PerdureError(
    'PERDURE_OUTCOME_UNKNOWN',
    `The disk failed to confirm a write to ${path} (${error.message}). The last commits may or may not be there, so this thread makes no more commits. Check the disk, then open the store again to see.`,
    error.cause,
  );
}

/**
 * The option `at` names a generation that the store does not have. `bound` names the nearest one
 * that exists, as in "the latest is 7".
 */
export function outsideHistory(path: string, at: number, bound: string): PerdureError {
  return new PerdureError(
    'PERDURE_NOT_FOUND',
    `The store ${path} has no generation ${at}: ${bound}. Choose one that it has; the option history says how much of the past is kept.`,
  );
}
