import { codeOf, type ErrorCode } from '../errors.js';

/** The exit codes. They are public, and listed in docs/reference/cli.md. */
export const Exit = {
  done: 0,
  failed: 1,
  invalid: 2,
  damaged: 3,
  notFound: 4,
  refused: 5,
  busy: 6,
  newerFormat: 7,
  /** What a shell reports for a program that SIGPIPE has ended. */
  closedPipe: 141,
} as const;

export const EXIT_HELP = `
Exit codes:
  0  done
  1  failed, as on a full disk
  2  bad arguments or input
  3  the store is damaged
  4  no such store, collection, key or file
  5  would overwrite, or was not confirmed
  6  a lock is busy
  7  written by a newer perdure`;

/** The user did not confirm, or there was no terminal to ask on. */
export class Declined extends Error {
  readonly code = 'PERDURE_DECLINED';
}

const BY_CODE: Partial<Record<ErrorCode | Declined['code'] | 'ENOENT', number>> = {
  PERDURE_INVALID: Exit.invalid,
  PERDURE_LIMIT: Exit.invalid,
  PERDURE_CORRUPT: Exit.damaged,
  PERDURE_NOT_FOUND: Exit.notFound,
  PERDURE_NOT_A_STORE: Exit.notFound,
  ENOENT: Exit.notFound,
  PERDURE_EXISTS: Exit.refused,
  PERDURE_DECLINED: Exit.refused,
  PERDURE_LOCK_TIMEOUT: Exit.busy,
  PERDURE_NEWER_FORMAT: Exit.newerFormat,
};

export function exitCodeOf(error: unknown): number {
  const code = codeOf(error);
  // If the operating system refused to read the store, the arguments are not at fault.
  const isSystemError = error instanceof Error && 'syscall' in Object(error.cause);
  if (code === 'PERDURE_INVALID' && isSystemError) return Exit.failed;
  return Object.entries(BY_CODE).find(([known]) => known === code)?.[1] ?? Exit.failed;
}
