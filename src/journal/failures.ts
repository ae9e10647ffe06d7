import { messageOf, PerdureError } from '../errors.js';

export function superseded(path: string): PerdureError {
  return new PerdureError(
    'PERDURE_WRITE_FAILED',
    `The store ${path} was repaired, or deleted or replaced, while it was open. Nothing was committed. Open the store again.`,
  );
}

export function unwritable(path: string, error: unknown): PerdureError {
  if (error instanceof PerdureError) return error;
  return new PerdureError(
    'PERDURE_WRITE_FAILED',
    `Cannot write to ${path} (${messageOf(error)}). Nothing was committed. Check the free space and the permissions, then try again.`,
    error,
  );
}

export function unreadable(path: string, error: unknown): PerdureError {
  if (error instanceof PerdureError) return error;
  return new PerdureError(
    'PERDURE_INVALID',
    `Cannot read the store ${path} (${messageOf(error)}). Check the disk and the permissions; readOnly: true opens a store that may not be written.`,
    error,
  );
}

export function gone(journal: string): PerdureError {
  return new PerdureError(
    'PERDURE_WRITE_FAILED',
    `${journal} was deleted or replaced while the store was open, so writes would go nowhere. Open the store again.`,
  );
}

export function unconfirmed(path: string, error: Error): PerdureError {
  return new PerdureError(
    'PERDURE_OUTCOME_UNKNOWN',
    `The disk failed to confirm a write to ${path} (${error.message}). The last commits may or may not be there, so this thread makes no more. Check the disk, then open the store again to see.`,
    error.cause,
  );
}
