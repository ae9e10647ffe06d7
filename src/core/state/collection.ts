import type { Shapes } from '../codec/shapes.js';
import { topOf } from './ancestry.js';
import type { CollectionKind } from './collection-kind.js';
import type { ValueStorage } from './index/storage.js';
import type { Child, CollectionInfo } from './node.js';
import { type Root, RootList, RootTable } from './root.js';

export { COLLECTION_KINDS, type CollectionKind } from './collection-kind.js';

/** A named root. Its id is never used again, so a name can be dropped and made anew. */
export class Collection implements CollectionInfo {
  readonly id: number;
  readonly name: string;
  readonly kind: CollectionKind;
  shapes: Shapes;
  root: Root;
  /** About how many bytes a snapshot of it takes, and never much less. */
  bytes = 0;
  isDropped = false;
  /** The run of code that last copied all of it, and so saw every list in it. */
  copiedInRun = -1;
  /** How many of the first objects that were stored in it have been watched for late edits. */
  watchedEarly = 0;

  constructor(
    id: number,
    name: string,
    kind: CollectionKind,
    shapes: Shapes,
    storage: ValueStorage,
  ) {
    this.id = id;
    this.name = name;
    this.kind = kind;
    this.shapes = shapes;
    this.root =
      kind === 'list'
        ? new RootList(storage)
        : new RootTable(kind === 'dict' ? 'map' : kind, storage);
    this.root.collection = this;
  }

  grow(bytes: number): void {
    this.bytes += bytes;
    this.root.entries.storage.liveBytes += bytes;
  }
}

/** The collection that contains a node. Undefined if the node was removed, or the collection dropped. */
export function collectionOf(node: Child): Collection | undefined {
  const { collection } = topOf(node);
  return collection instanceof Collection && !collection.isDropped ? collection : undefined;
}
