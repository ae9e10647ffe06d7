import { nodeFileSystem } from '../../storage/disk/node-file-system.js';
import { openTreeOn, saveTreeOn, type Tree, type TreeOptions } from './tree.js';

export type { Tree, TreeOptions };

/**
 * Saves a value as a folder of readable files, and returns once it is on the disk. A crash leaves the
 * old tree or the new. Throws `PERDURE_EXISTS` rather than delete anything that is not part of a tree.
 */
export function saveTree(path: string | URL, value: unknown, options?: TreeOptions): void {
  saveTreeOn(nodeFileSystem, path, value, options);
}

/** Loads the whole value of a tree, with any edits made by hand. `T` is not checked at run time. */
export function loadTree<T = unknown>(path: string | URL, options?: TreeOptions): T {
  return openTree(path, options).load<T>();
}

/** Opens a tree so that its parts can be loaded or viewed one by one. This call reads nothing. */
export function openTree(path: string | URL, options?: TreeOptions): Tree {
  return openTreeOn(nodeFileSystem, path, options);
}
