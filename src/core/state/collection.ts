import type { Shapes } from '../codec/shapes.js';
import { topOf } from './ancestry.js';
import type { CollectionKind } from './collection-kind.js';
import type { ValueStorage } from './index/storage.js';
import type { Child, CollectionInfo } from './node.js';
import { type Root, RootList, RootTable } from './root.js';

/**
 * One dict, list, set or object of a store. Ids are never reused, so a collection that is dropped
 * and created again under the same name is a different one.
 */
export class Collection implements CollectionInfo {
  readonly id: number;
  readonly name: string;
  readonly kind: CollectionKind;
  shapes: Shapes;
  root: Root;
  /** Its approximate size in a snapshot. The estimate is never much too low. */
  bytes = 0;
  isDropped = false;
  /** The id of the run that last copied the whole collection, and so read every list in it. */
  copiedInRun = -1;
  /** How many of the first originals stored in it have been watched for late edits. */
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

  /** Adds to the estimated size of the collection and of its store. `bytes` may be negative. */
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
