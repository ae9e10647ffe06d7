import { resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { quote } from '../codec/path.js';
import type { TypeDefinition } from '../codec/types.js';
import { PerdureError, type Warning } from '../../errors.js';
import type { BackendSource, Locking } from '../../storage/backend.js';
import { directory } from '../../storage/directory/directory.js';
import type { LateEditMode } from '../live/late-edits/index.js';

/** A directory, which is created with its parents, or a backend. */
export type Where = string | URL | BackendSource;

/** The options of a store that need no knowledge of collections. */
export interface Settings {
  /**
   * `'strict'`, the default, syncs each change before the call returns. `'relaxed'` writes it before
   * the call returns, so it survives a killed process, and syncs it within a second.
   */
  durability?: 'strict' | 'relaxed';
  /** Creates, repairs and writes nothing. Works beside writers and on a read-only mount. */
  readOnly?: boolean;
  /** Opens the store read-only as it was at this generation, within the kept history. */
  at?: number;
  /** How many older snapshots are kept, each with its journal. 1 by default. */
  history?: number;
  /** How many milliseconds a write waits for another process. 30,000 by default. */
  lockTimeout?: number;
  /** `'lockfile'` is for file systems without `flock`. It is fixed when the store is created. */
  locking?: Locking;
  /**
   * What becomes of a change to an object after it was stored. `'save'` saves it, if it is made before
   * the event loop turns. Otherwise it is not saved, and gets a warning: in bulk work only for a
   * `'sample'`, the default, or else for `'all'`, or never if this is `'off'`.
   */
  lateEdits?: LateEditMode;
  /**
   * About how much memory this thread spends on values that it has read or edited. 128 MiB by default, or
   * an eighth of the heap's limit if that is less. `Infinity` keeps them all.
   */
  cacheBytes?: number;
  /** Types for this store alone: see `registerType`. */
  types?: readonly TypeDefinition[];
  /**
   * Chooses the name and folder of each new attachment. It gets those of the call, and the value, which
   * is `undefined` for a stream. What it leaves out stays as it is.
   */
  placeAttachment?: (attachment: {
    name: string;
    folder: string | undefined;
    value: unknown;
  }) => { name?: string; folder?: string } | undefined;
  /** Takes the place of `process.emitWarning`. */
  onWarning?: (warning: Warning) => void;
}

/** How long to wait for something. */
export interface WaitOptions {
  /** In milliseconds. Without it there is no limit. */
  timeout?: number;
  /** Ends the wait, which then rejects with the signal's reason. */
  signal?: AbortSignal;
}

/** The options of `withLock`. */
export interface LockOptions extends WaitOptions {
  /**
   * `false` does not follow the function's awaits, which costs time at each promise and each write. Its
   * writes then go through after the lock is lost, and it is not told if it asks for the same lock again.
   */
  guard?: boolean;
}

/** A test of an option's value, and the words for what passes it. */
export type Rule = [accepts: (value: unknown) => boolean, wanted: string];

export const oneOf = (...values: unknown[]): Rule => [
  (value) => values.includes(value),
  values.map(quote).join(' or '),
];
export const NAME: Rule = [
  (value) => typeof value === 'string' && value !== '',
  'a non-empty string',
];
const COUNT: Rule = [
  (value) => Number.isSafeInteger(value) && Number(value) >= 0,
  'a whole number',
];
const FUNCTION: Rule = [(value) => typeof value === 'function', 'a function'];
const DURATION: Rule = [
  (value) => typeof value === 'number' && value >= 0,
  'a number of milliseconds',
];

export const SETTING_RULES: Record<keyof Settings, Rule> = {
  durability: oneOf('strict', 'relaxed'),
  readOnly: oneOf(true, false),
  at: COUNT,
  history: COUNT,
  lockTimeout: DURATION,
  locking: oneOf('flock', 'lockfile'),
  lateEdits: oneOf('sample', 'all', 'off', 'save'),
  cacheBytes: [
    (value) => typeof value === 'number' && value >= 0,
    'a number of bytes, or Infinity',
  ],
  types: [Array.isArray, 'an array of type definitions'],
  placeAttachment: FUNCTION,
  onWarning: FUNCTION,
};

export const WAIT_RULES: Record<keyof WaitOptions, Rule> = {
  timeout: DURATION,
  signal: [(value) => 'aborted' in Object(value), 'an AbortSignal'],
};

export const LOCK_RULES: Record<keyof LockOptions, Rule> = {
  ...WAIT_RULES,
  guard: oneOf(true, false),
};

export function invalid(message: string): PerdureError {
  return new PerdureError('PERDURE_INVALID', message);
}

/** Refuses options that are misspelt or of the wrong kind. `undefined` stands for the default. */
export function checkOptions(options: unknown, rules: Record<string, Rule>): void {
  if (typeof options !== 'object' || options === null || Array.isArray(options)) {
    throw invalid(`The options must be an object, not ${quote(options)}.`);
  }
  for (const [name, value] of Object.entries(options)) {
    if (!Object.hasOwn(rules, name)) {
      throw invalid(
        `There is no option ${quote(name)}. The options are ${Object.keys(rules).join(', ')}.`,
      );
    }
    const [accepts, wanted] = rules[name];
    if (value !== undefined && !accepts(value)) {
      throw invalid(`The option ${name} must be ${wanted}, not ${quote(value)}.`);
    }
  }
}

export function checkFunction(value: unknown, method: string): void {
  if (typeof value !== 'function')
    throw invalid(`${method} needs a function, not ${quote(value)}.`);
}

export function checkName(name: unknown, of: string): asserts name is string {
  if (typeof name === 'string' && name !== '') return;
  throw invalid(`The name of ${of} must be a non-empty string, not ${quote(name)}.`);
}

/** The absolute path that a string or file URL stands for. */
export function pathFrom(where: unknown): string {
  const text = where instanceof URL ? where.href : where;
  // These are not shown, since they may hold a password.
  if (['url', 'connectionString', 'password'].some((name) => name in Object(text))) {
    throw invalid(
      "Expected the path of a directory, not a server's options. Give those to postgres() from 'perdure/postgres'.",
    );
  }
  if (typeof text !== 'string' || text === '' || text.includes('\0')) {
    throw invalid(
      `Expected the path of a directory, not ${quote(where)}. First contents go in the option initial.`,
    );
  }
  if (!/^[a-z][a-z0-9+]+:\/\//i.test(text) && !(where instanceof URL)) return resolve(text);
  try {
    return fileURLToPath(text);
  } catch {
    // Only the scheme is shown, since the rest may hold a password.
    throw invalid(`Expected a path or a local file URL, not this ${text.split(':')[0]}: URL.`);
  }
}

export function backendFor(where: Where): BackendSource {
  const isBackend = typeof where === 'object' && where !== null && 'identify' in where;
  return isBackend ? where : directory(pathFrom(where));
}
