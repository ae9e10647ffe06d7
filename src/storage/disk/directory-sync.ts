import { basename, dirname } from 'node:path';
import { codeOf } from '../../errors.js';
import { plainDisk } from './access.js';
import type { FileSystem } from './file-system.js';

/** How a file system says that it cannot sync a directory, or that we may not open this one. */
const NO_DIRECTORY_SYNC = ['EINVAL', 'ENOTSUP', 'ENOSYS', 'EISDIR', 'EPERM', 'EACCES', 'EROFS'];
const MOST_REMEMBERED = 10_000;

/**
 * For each file system, the {@link folderKey} of each folder whose entry in its parent this thread has
 * synced.
 */
const durable = new WeakMap<FileSystem, Set<string>>();
let hasWarned = false;

/** Makes the creations, renames and deletions in a directory durable. Warns once if that cannot be done. */
export function syncDirectory(fs: FileSystem, path: string): void {
  const refusal = trySync(fs, path);
  if (refusal === undefined || refusal === 'EROFS' || hasWarned) return;
  hasWarned = true;
  process.emitWarning(
    `The folder ${path} cannot be synced (${refusal}), so a power cut may undo the latest changes in it. Check your rights to the folder, or keep the data on a local disk.`,
    { code: 'PERDURE_NO_DIRECTORY_SYNC' },
  );
}

/**
 * Syncs every folder above `path`, so that a power cut cannot lose `path` itself. Any of them may be
 * new, created by us or by a process that died before syncing it. A sync can be slow, so each is done
 * only once.
 */
export function syncAncestors(fs: FileSystem, path: string): void {
  for (let child = path; dirname(child) !== child; child = dirname(child)) {
    const key = folderKey(fs, dirname(child), basename(child), child);
    if (key !== undefined && durable.get(plainDisk(fs))?.has(key)) continue;
    // A refusal is ignored. We often may not open the folders further up, but then we have created
    // nothing in them either.
    trySync(fs, dirname(child));
    noteDurable(fs, key);
  }
}

/**
 * A key that identifies one folder under one name in one parent. `path` is where the folder is now,
 * which differs if it is about to be renamed. The key includes the creation time, since a new folder
 * may reuse the inode of a deleted one. Undefined on a file system that records no creation time.
 */
export function folderKey(
  fs: FileSystem,
  parent: string,
  name: string,
  path: string,
): string | undefined {
  try {
    const [above, own] = [fs.details(parent), fs.details(path)];
    if (!above || !own?.createdNs) return undefined;
    return `${above.identity}/${name}/${own.identity}/${own.createdNs}`;
  } catch {
    return undefined;
  }
}

/**
 * Records that the folder with this {@link folderKey} has been synced, so that {@link syncAncestors}
 * skips it.
 */
export function noteDurable(fs: FileSystem, key: string | undefined): void {
  if (key === undefined) return;
  const keys = durable.get(plainDisk(fs)) ?? new Set();
  if (keys.size >= MOST_REMEMBERED) keys.clear();
  durable.set(plainDisk(fs), keys.add(key));
}

/** Syncs a directory. Returns the error's code if the system refuses, and undefined on success. */
function trySync(fs: FileSystem, path: string): string | undefined {
  try {
    fs.syncDirectory(path);
    return undefined;
  } catch (error) {
    if (NO_DIRECTORY_SYNC.includes(codeOf(error) ?? '')) return codeOf(error);
    throw error;
  }
}
