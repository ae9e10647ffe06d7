// Internal errors for a store whose files are not as they should be. Users get a `PerdureError` instead.
import { dirname } from 'node:path';
import { messageOf, PerdureError } from '../errors.js';

const MISSING = 'is missing';

/** Bytes that are not what was written, or a file that is gone. Recovery decides what it means. */
export class Damage extends Error {
  readonly path: string;
  readonly offset: number;

  constructor(path: string, offset: number, problem: string, cause?: unknown) {
    super(problem, { cause });
    this.path = path;
    this.offset = offset;
  }

  static missing(path: string, cause?: unknown): Damage {
    return new Damage(path, 0, MISSING, cause);
  }

  /** A value could not be read. Without a `cause`, it was read but its checksum is wrong. */
  static ofValue(path: string, offset: number, cause: unknown): Damage {
    const problem = cause ? `cannot be read (${messageOf(cause)})` : 'has a damaged value';
    return new Damage(path, offset, problem, cause);
  }

  describe(): string {
    const where = this.message === MISSING ? '' : ` at offset ${this.offset}`;
    return `${this.path} ${this.message}${where}`;
  }

  /** The error for damage that recovery cannot get past. */
  toError(lastGood?: number): PerdureError {
    const reached = lastGood === undefined ? '' : ` The last good generation is ${lastGood}.`;
    return new PerdureError(
      'PERDURE_CORRUPT',
      `${this.describe()}.${reached} Nothing was changed. ${cureFor(dirname(this.path))}`,
      this,
    );
  }
}

/** What to do about a damaged store. It ends in a command that can be pasted into a shell. */
export function cureFor(store: string): string {
  return `Restore a backup, or run this, which shows what can be kept and asks first: perdure repair ${shellWord(store)}`;
}

/** Quotes a path for a shell. On Windows, only double quotes work in both `cmd` and PowerShell. */
export function shellWord(path: string, platform = process.platform): string {
  if (platform === 'win32') return /^[\w\\/.:~+-]+$/.test(path) ? path : `"${path}"`;
  return /^[\w/.,:@+=-]+$/.test(path) ? path : `'${path.replaceAll("'", `'\\''`)}'`;
}

/** The store was deleted, replaced or rolled back, so the files that we have open no longer belong to it. */
export class Displaced extends Error {
  readonly path: string;
  /** Whether the cause is `perdure repair`, which has rebuilt the store. */
  readonly isRepaired: boolean;

  constructor(path: string, problem: string, isRepaired = false) {
    super(`${path} ${problem} while the store was open`);
    this.path = path;
    this.isRepaired = isRepaired;
  }

  static replaced(path: string): Displaced {
    return new Displaced(path, 'was deleted or replaced');
  }

  static overwritten(path: string): Displaced {
    return new Displaced(path, 'was overwritten or rolled back');
  }
}

/** A snapshot has valid checksums, but differs from the state that replaying the earlier commits gives. */
export class Disagreement extends Error {
  constructor(place: string) {
    super(`disagrees with the history before it, first at ${place}`);
  }
}
