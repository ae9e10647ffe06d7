import { inspect } from 'node:util';

/** The stable code of a {@link PerdureError}. `docs/reference/api.md` says when each one is thrown. */
export type ErrorCode = `PERDURE_${Problem}`;

type Problem =
  | 'UNSUPPORTED'
  | 'LIMIT'
  | 'INVALID'
  | 'STALE'
  | 'UNKNOWN_TYPE'
  | 'ASYNC_TRANSACTION'
  | 'KIND_MISMATCH'
  | 'NOT_FOUND'
  | 'EXISTS'
  | 'READ_ONLY'
  | 'CLOSED'
  | 'LOCK_TIMEOUT'
  | 'TIMEOUT'
  | 'NOT_A_STORE'
  | 'NEWER_FORMAT'
  | 'CORRUPT'
  | 'UNREACHABLE'
  | 'WRITE_FAILED'
  | 'OUTCOME_UNKNOWN';

/** The class of perdure's own errors. Branch on `code`; `cause` holds the error underneath, if any. */
export class PerdureError extends Error {
  static {
    this.prototype.name = 'PerdureError';
  }

  /** What went wrong. Codes never change between releases; messages may. */
  readonly code: ErrorCode;

  constructor(code: ErrorCode, message: string, cause?: unknown) {
    super(message, cause === undefined ? undefined : { cause });
    this.code = code;
  }
}

/**
 * A problem that made no call fail, but that you should know about. The option `onWarning` receives
 * these.
 */
export interface Warning {
  /** What happened. Codes never change between releases; messages may. */
  code:
    | 'PERDURE_LATE_EDIT'
    | 'PERDURE_DISCARDED_TAIL'
    | 'PERDURE_DAMAGED_SNAPSHOT'
    | 'PERDURE_COMPACTION_FAILED'
    | 'PERDURE_SYNC_FAILED'
    | 'PERDURE_WATCH_FAILED'
    | 'PERDURE_WORKER_STALLED';
  /** A description for people. */
  message: string;
}

/** The error for an argument, an option or a file that cannot be used. */
export function invalid(message: string): PerdureError {
  return new PerdureError('PERDURE_INVALID', message);
}

/** A user's key, name or value as a message shows it: on one line, escaped, and cut if it is long. */
export function quote(value: unknown): string {
  return inspect(value, { maxStringLength: 80, depth: 0, breakLength: Infinity });
}

/** Shortens text for a message, and adds `...` if anything was cut. */
export function cutAt(text: string, maxCharacters: number): string {
  return text.length > maxCharacters ? `${text.slice(0, maxCharacters)}...` : text;
}

/** The `code` of a thrown value, such as `ENOENT`. Works on errors from another realm. */
export function codeOf(error: unknown): string | undefined {
  const code: unknown = Reflect.get(Object(error) as object, 'code');
  return typeof code === 'string' ? code : undefined;
}

/** The message of a thrown value. */
export function messageOf(error: unknown): string {
  const message: unknown = Reflect.get(Object(error) as object, 'message');
  return typeof message === 'string' ? message : String(error);
}

/**
 * Runs `step` and discards any error. For work whose failure does not matter, such as a clean-up
 * after another error.
 */
export function ignoreErrors(step: () => void): void {
  try {
    step();
  } catch {
    // The caller has an outcome of its own to report.
  }
}
