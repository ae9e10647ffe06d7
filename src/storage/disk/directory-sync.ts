import { basename, dirname } from 'node:path';
import { codeOf } from '../../errors.js';
import { plainDisk } from './access.js';
import type { FileSystem } from './file-system.js';

/** How a file system says that it cannot sync a directory, or that we may not open this one. */
const NO_DIRECTORY_SYNC = ['EINVAL', 'ENOTSUP', 'ENOSYS', 'EISDIR', 'EPERM', 'EACCES', 'EROFS'];
const MOST_REMEMBERED = 10_000;

/** For each disk, the folders whose place in their parent this thread has made durable, by {@link placeOf}. */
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
 * Makes the way to a directory durable. Any step may be new: made by us, or by a dead process. A sync
 * can be slow, so each step gets only one.
 */
export function syncAncestors(fs: FileSystem, path: string): void {
  for (let child = path; dirname(child) !== child; child = dirname(child)) {
    const key = placeOf(fs, dirname(child), basename(child), child);
    if (key !== undefined && durable.get(plainDisk(fs))?.has(key)) continue;
    // Folders further up are often not ours to open, and then we have made nothing in them.
    trySync(fs, dirname(child));
    noteDurable(fs, key);
  }
}

/**
 * A text that stands for one folder under one name in one parent. `path` is where the folder is now.
 * The time of creation is part of it, since a new folder may get the number of a deleted one. So on a
 * disk that keeps no such time, there is no text.
 */
export function placeOf(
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

/** Spares {@link syncAncestors} a step that has been synced since {@link placeOf} described it. */
export function noteDurable(fs: FileSystem, key: string | undefined): void {
  if (key === undefined) return;
  const keys = durable.get(plainDisk(fs)) ?? new Set();
  if (keys.size >= MOST_REMEMBERED) keys.clear();
  durable.set(plainDisk(fs), keys.add(key));
}

/** Gives the code of the refusal, if there is one. */
function trySync(fs: FileSystem, path: string): string | undefined {
  try {
    fs.syncDirectory(path);
    return undefined;
  } catch (error) {
    if (NO_DIRECTORY_SYNC.includes(codeOf(error) ?? '')) return codeOf(error);
    throw error;
  }
}
