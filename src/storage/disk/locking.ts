/**
 * How processes exclude each other. `'flock'` is the operating system's file lock. `'lockfile'` is a
 * lease, held by creating a folder, for file systems that have no `flock`.
 */
export type Locking = 'flock' | 'lockfile';
