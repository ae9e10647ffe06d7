import { resolve } from 'node:path';
import type { Warning } from '../../errors.js';
import {
  BOOLEAN,
  COUNT,
  DURATION,
  FUNCTION,
  oneOf,
  pathFrom,
  type Rule,
  WAIT_RULES,
  type WaitOptions,
} from '../../options.js';
import type { BackendSource } from '../../storage/backend.js';
import { directory } from '../../storage/directory/directory.js';
import type { Locking } from '../../storage/disk/locking.js';
import type { TypeDefinition } from '../codec/types.js';
import type { LateEditMode } from '../live/late-edits/index.js';

/**
 * Where a store is kept: a directory, as a path or a file URL, or `postgres(...)`. A directory is
 * created with its parents.
 */
export type Where = string | URL | BackendSource;

/** The options of a store, other than its migrations. */
export interface Settings {
  /**
   * `'strict'`, the default, syncs each change before the call returns. `'relaxed'` writes the
   * change before the call returns, so that it survives a killed process, but syncs it later,
   * within a second.
   */
  durability?: 'strict' | 'relaxed';
  /**
   * Opens the store without creating, repairing or writing anything. It works beside writers and on
   * a read-only mount.
   */
  readOnly?: boolean;
  /** Opens the store read-only as it was at this generation, within the kept history. */
  at?: number;
  /** How many older snapshots are kept, each with its journal. 1 by default. */
  history?: number;
  /** How many milliseconds a write waits for another process. 30,000 by default. */
  lockTimeout?: number;
  /**
   * The kind of lock. `'lockfile'` is for file systems without `flock`. The choice is fixed when
   * the store is created.
   */
  locking?: Locking;
  /**
   * What happens when you change an object after storing it. `'save'` saves the change, if it is
   * made before the event loop turns. The other modes do not save it, and differ in their warnings:
   * `'sample'`, the default, checks only a sample of the objects in bulk work, `'all'` checks every
   * one, and `'off'` none.
   */
  lateEdits?: LateEditMode;
  /**
   * About how much memory this thread spends on values that it has read or edited. 128 MiB by default, or
   * an eighth of the heap's limit if that is less. `Infinity` keeps them all.
   */
  cacheBytes?: number;
  /** Classes that only this store can hold. See `registerType`. */
  types?: readonly TypeDefinition[];
  /**
   * Chooses the name and folder of each new attachment. It gets the name and folder of the call,
   * and the value, which is `undefined` for a stream. A field that it does not return stays as it
   * was.
   */
  placeAttachment?: (attachment: {
    name: string;
    folder: string | undefined;
    value: unknown;
  }) => { name?: string; folder?: string } | undefined;
  /** Gets each warning, instead of `process.emitWarning`. */
  onWarning?: (warning: Warning) => void;
}

/** The options of `withLock`. */
export interface LockOptions extends WaitOptions {
  /**
   * By default perdure tracks which code runs inside the lock, and that costs time at each promise
   * and each write. `false` turns the tracking off. Writes then succeed even after the lock is
   * lost, and asking for the same lock again waits instead of failing.
   */
  guard?: boolean;
}

export const SETTING_RULES: Record<keyof Settings, Rule> = {
  durability: oneOf('strict', 'relaxed'),
  readOnly: BOOLEAN,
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

export const LOCK_RULES: Record<keyof LockOptions, Rule> = {
  ...WAIT_RULES,
  guard: BOOLEAN,
};

/** The absolute path of a store's directory, from what a user gave. */
export function storePathFrom(where: unknown): string {
  return resolve(pathFrom(where, "A collection's first contents go in the option initial."));
}

export function backendFor(where: Where): BackendSource {
  const isBackend = typeof where === 'object' && where !== null && 'identify' in where;
  return isBackend ? where : directory(storePathFrom(where));
}
