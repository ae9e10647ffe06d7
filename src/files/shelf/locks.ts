// The locks of `entry.withLock`. They are named locks, separate from the folder locks that writes take.
import { NamedLocks } from '../../core/store/named-locks.js';
import type { WaitOptions } from '../../options.js';
import { Locks } from '../../storage/directory/locks.js';
import { withWriteErrors } from '../../storage/disk/replace.js';
import { truePath } from '../../storage/disk/spelling.js';
import { invalidateCaches } from '../documents/epoch.js';
import type { Folders } from './folders.js';

/** A shelf holds nothing open, so it is never closed. */
const NEVER_CLOSING = { onClose: () => () => {} };

/** Keyed by a shelf's real path, so that a task's locks are recognised through any `Shelf` on that folder. */
const inUse = new Map<string, { locks: NamedLocks; tasks: number }>();

/** Runs `fn` under an entry's named lock. The lock files lie in the root, so the entry need not exist. */
export async function withEntryLock<T>(
  folders: Folders,
  names: readonly string[],
  fn: (lost: AbortSignal) => T,
  options: WaitOptions,
): Promise<Awaited<T>> {
  const { fs, root, layout } = folders;
  withWriteErrors(root, () => folders.makeRoot());
  const location = truePath(fs, root);
  let use = inUse.get(location);
  if (!use) {
    const files = new Locks({ fs, path: location }, layout.locking);
    const backend = { location, namedLock: (name: string) => files.named(name) };
    const owner = { backend, checkWritable() {}, refreshInBackground: invalidateCaches };
    use = { locks: new NamedLocks(owner), tasks: 0 };
    inUse.set(location, use);
  }
  use.tasks++;
  try {
    const name = names.map((each) => each.replace(/[%/]/g, encodeURIComponent)).join('/');
    return await use.locks.run(`/${name}`, fn, options, NEVER_CLOSING);
  } finally {
    if (--use.tasks === 0) inUse.delete(location);
  }
}
