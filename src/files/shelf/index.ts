import { resolve } from 'node:path';
import { invalid } from '../../errors.js';
import { pathFrom } from '../../options.js';
import { nodeFileSystem } from '../../storage/disk/node-file-system.js';
import { inStoredCase } from '../../storage/disk/spelling.js';
import type { Meta } from './entry.js';
import type { ShelfOptions } from './layout.js';
import { Shelf } from './shelf.js';

export type { Attribute } from './attributes.js';
export type { Problem } from './check.js';
export type { AddOptions, Browser, Entry, FileStat, Meta, PutOptions } from './entry.js';
export type { Layout, ShelfOptions } from './layout.js';
export type { Level } from './levels.js';
export type { Query, Shelf, TableOptions } from './shelf.js';
export type { Row } from './tables.js';
export type { ViewOptions } from './view.js';
export type { QueryOptions } from './walk.js';

function defaultRoot(): string {
  const root = process.env.PERDURE_SHELF;
  if (root) return root;
  throw invalid('openShelf needs a path. Give one, or set the environment variable PERDURE_SHELF.');
}

/**
 * Opens a tree of folders as a shelf. Without a path, it opens the folder in the environment
 * variable `PERDURE_SHELF`.
 *
 * If the options give a layout, it is saved in the root, so that the path alone opens the shelf
 * again. Otherwise nothing is created before the first write.
 *
 * `M` is the type of the metadata. It is not checked at run time.
 */
export function openShelf<M extends object = Meta>(
  path: string | URL = defaultRoot(),
  options?: ShelfOptions,
): Shelf<M> {
  return new Shelf(nodeFileSystem, inStoredCase(nodeFileSystem, resolve(pathFrom(path))), options);
}
