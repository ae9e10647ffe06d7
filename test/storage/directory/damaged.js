import fs from 'node:fs';
import { openStore } from 'perdure';
import { nodeFileSystem } from '../../../dist/storage/disk/node-file-system.js';
import { StoreFolder } from '../../../dist/storage/directory/folder.js';
import { apart, filesOf, flip, newPath } from '../../support/index.js';

export const folderAt = (path, disk = nodeFileSystem) => new StoreFolder(disk, path);

/** What the list of `storeWith` holds at a generation. */
export const itemsAt = (generation) =>
  Array.from({ length: Math.max(generation - 1, 0) }, (_, i) => `item-${i + 2}.`);

/**
 * Makes a closed store with `last` commits, and compacts it at each generation in `snapshots`. The
 * first commit creates the list, and each later one adds an item. Returns the path.
 */
export async function storeWith(last, snapshots = [], options = {}) {
  const path = newPath();
  const store = openStore(path, { durability: 'relaxed', ...options });
  const list = store.list('items');
  for (const item of itemsAt(last)) {
    list.push(item);
    if (snapshots.includes(store.generation)) await store.compact();
  }
  store.close();
  return path;
}

export function stateOf(path, options = {}, disk = nodeFileSystem) {
  const store = openStore(apart(path, disk), { readOnly: true, onWarning() {}, ...options });
  try {
    const items = store.names().length > 0 ? [...store.list('items')] : [];
    return { generation: store.generation, items };
  } finally {
    store.close();
  }
}

/** Flips a byte of a commit, and gives its journal. */
export function damageCommit(path, generation) {
  const text = `item-${generation}.`;
  const file = filesOf(path, '.journal').find((file) => fs.readFileSync(file).includes(text));
  flip(file, fs.readFileSync(file).indexOf(text));
  return file;
}
