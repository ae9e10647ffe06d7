import type { Store } from '../../core/collections/store.js';
import { saveTree } from '../../files/tree/index.js';
import { standIn } from '../../files/tree/nodes.js';
import type { CollectionContents } from './contents.js';

/** Saves the collections as a tree: one object, with a property for each. Needs no registered classes. */
export function exportTree(store: Store, collections: CollectionContents[], path: string): void {
  const { state, types } = store.engine;
  const roots = collections.map(
    ({ name }) => [name, standIn(state.named(name)?.root, types)] as const,
  );
  saveTree(path, Object.fromEntries(roots));
}
