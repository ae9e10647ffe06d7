// Turns the option `locking` into a lock. Every version of perdure must agree on these file names.
import { join } from 'node:path';
import type { FileSystem } from './file-system.js';
import { Lease } from './lease.js';
import { FileLock, type Lock } from './lock.js';
import type { Locking } from './locking.js';
import { TransientLock } from './transient-lock.js';

/** Which lock to make. */
export interface LockSpec {
  folder: string;
  /** The middle of the file's name, such as `commit` in `perdure.commit.lock`. */
  purpose: string;
  locking: Locking;
  /** Whether the file of a `flock` is removed on release. The folder of a lease always is. */
  isTransient?: boolean;
  /** Called if a lease is found to be lost. A `flock` has no such notice: poll `isIntact`. */
  onLost?: () => void;
}

/** The file of a `flock`, or the folder of a lease. */
export function lockPath({ folder, purpose, locking }: LockSpec): string {
  return join(folder, `perdure.${purpose}.${locking === 'flock' ? 'lock' : 'lease'}`);
}

/** A lock that is not held yet. Nothing is opened or created before the first `tryAcquire`. */
export function createLock(fs: FileSystem, spec: LockSpec): Lock {
  const path = lockPath(spec);
  if (spec.locking !== 'flock') return new Lease(fs, path, spec.onLost);
  return spec.isTransient ? new TransientLock(fs, path) : new FileLock(fs, path);
}
