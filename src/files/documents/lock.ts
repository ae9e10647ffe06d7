import { join } from 'node:path';
import { checkHoldings, signalLostHoldings } from '../../core/live/holdings.js';
import { leaseLost } from '../../storage/directory/locks.js';
import { plainDisk } from '../../storage/disk/access.js';
import { createLock } from '../../storage/disk/create-lock.js';
import type { FileSystem } from '../../storage/disk/file-system.js';
import { finishIntent } from '../../storage/disk/intent.js';
import { type Lock, lockTimeout } from '../../storage/disk/lock.js';
import type { Locking } from '../../storage/disk/locking.js';
import { withWriteErrors } from '../../storage/disk/replace.js';
import { truePath } from '../../storage/disk/spelling.js';
import { Turnstile } from '../../storage/disk/turnstile.js';
import { invalidateCaches } from './epoch.js';

/** How processes that write the same files lock each other out. All must use the same `locking`. */
export interface LockOptions {
  /** `'flock'` by default. Use `'lockfile'` on a file system that has no `flock`. */
  locking?: Locking;
  /** How many milliseconds a write waits for another process. 30,000 by default. */
  lockTimeout?: number;
}

/**
 * Code that runs under a folder's lock. `checkLock` throws if that lock has been lost, or any
 * named lock that the running task holds. `realFolder` is the folder's path without links, in
 * the disk's own spelling.
 */
export type LockedStep<T> = (checkLock: () => void, realFolder: string) => T;

/** The folder locks that this thread holds, by file system and real path. */
const held = new WeakMap<FileSystem, Map<string, Lock>>();

/**
 * Runs `step` as the only writer of a folder, which must exist. Calls may nest. The lock file exists only
 * while the lock is held.
 */
export function withFolderLock<T>(
  fs: FileSystem,
  folder: string,
  options: LockOptions,
  step: LockedStep<T>,
): T {
  const { locking = 'flock', lockTimeout: timeoutMs = 30_000 } = options;
  const path = truePath(fs, folder);
  const locks = held.get(plainDisk(fs)) ?? new Map<string, Lock>();
  held.set(plainDisk(fs), locks);
  const checkLock = () => {
    if (!locks.get(path)?.isSafeToWrite()) throw leaseLost(path);
    checkHoldings();
  };
  const run = () => {
    invalidateCaches();
    try {
      return step(checkLock, path);
    } finally {
      invalidateCaches();
    }
  };
  if (locks.has(path)) return run();
  const [lock, gate] = ['edit', 'edit.gate'].map((purpose) =>
    createLock(fs, { folder: path, purpose, locking, isTransient: true }),
  );
  try {
    if (!withWriteErrors(path, () => new Turnstile(fs, lock, gate).acquire(timeoutMs))) {
      const cure = 'Look for a suspended process, or raise lockTimeout.';
      throw lockTimeout(`the lock of ${path}`, timeoutMs, lock.holder(), cure);
    }
    locks.set(path, lock);
    return run();
  } finally {
    locks.delete(path);
    gate.close();
    lock.close();
    signalLostHoldings();
  }
}

/**
 * As {@link withFolderLock}, but first finishes any multi-file change that an earlier writer left half
 * done. `intentName` is the name of the intent file in the folder.
 */
export function withRecoveredFolder<T>(
  fs: FileSystem,
  folder: string,
  intentName: string,
  options: LockOptions,
  step: LockedStep<T>,
): T {
  return withFolderLock(fs, folder, options, (checkLock, realFolder) => {
    finishIntent(fs, join(realFolder, intentName));
    return step(checkLock, realFolder);
  });
}
