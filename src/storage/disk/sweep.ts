// Removes staged files and folders that will never be renamed. A writer that fails discards its own. A
// writer that is killed leaves them behind, and such a leftover may be removed only when no running
// writer can own it. How that is known depends on whether the writers stage under a lock:
//
//   Writer   Stages                     Its leftovers are removed
//   store    under one of its 2 locks   all at once, by a compaction or repair that holds both locks
//   tree     under its folder lock      by the next save of the same tree: `sweepTagged`
//   shelf    without a lock             when they are a day old: `sweepByAge`
//   model    under its folder lock      never: the user may delete them
//
// Finish the folder's intent before a sweep. `finishIntent` treats a step whose staged file is missing
// as already done.
import { join } from 'node:path';
import { codeOf, ignoreErrors } from '../../errors.js';
import type { FileSystem } from './file-system.js';
import { isTemporary } from './paths.js';
import { stagingPath } from './staged-file.js';

const ABANDONED_AFTER_NS = 24n * 3600n * 10n ** 9n;

/** Removes a file, or a folder with its contents, without following links. The path need not exist. */
export function removeAll(fs: FileSystem, path: string): void {
  try {
    fs.remove(path);
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return;
    if (codeOf(error) !== 'EISDIR' && codeOf(error) !== 'EPERM') throw error;
    for (const name of fs.list(path)) removeAll(fs, join(path, name));
    fs.removeDirectory(path);
  }
}

/** Removes a staged file or folder that is no longer needed. Never fails: what stays is a leftover. */
export function discardStaged(fs: FileSystem, path: string): void {
  ignoreErrors(() => removeAll(fs, path));
}

/** Where an old folder is moved, to make room for the one that is staged at `staged`. */
export function asidePath(staged: string): string {
  return staged.replace(/tmp$/, 'old');
}

/**
 * Removes all that was staged in a folder with `tag`, and the old folders that were moved aside for it.
 * The caller holds the lock under which every writer with that tag stages.
 */
export function sweepTagged(fs: FileSystem, folder: string, tag: string): void {
  for (const name of fs.list(folder)) {
    const isLeftover =
      name.startsWith(`perdure-${tag}`) && isTemporary(name.replace(/old$/, 'tmp'));
    if (isLeftover) discardStaged(fs, join(folder, name));
  }
}

/**
 * Removes all that was staged in a folder a day ago or more. The caller has just taken the folder's lock.
 * A running writer may be that slow, so each leftover is renamed before it is removed. Its write then
 * fails as a whole, and cannot publish a folder that is half removed.
 */
export function sweepByAge(fs: FileSystem, folder: string): void {
  // Taking the lock has just modified the folder, so this is the current time by the disk's own clock.
  const nowNs = fs.details(folder)?.modifiedNs ?? 0n;
  const names = fs.list(folder);
  // The intent of a tree or a model in this folder still needs what it has staged, however old that is.
  if (names.some((name) => /^perdure\..+\.intent$/.test(name))) return;
  for (const name of names.filter(isTemporary)) {
    const path = join(folder, name);
    ignoreErrors(() => {
      const { modifiedNs } = fs.details(path) ?? {};
      if (!modifiedNs || nowNs - modifiedNs < ABANDONED_AFTER_NS) return;
      const renamed = stagingPath(path);
      fs.rename(path, renamed);
      removeAll(fs, renamed);
    });
  }
}
