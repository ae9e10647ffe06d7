import type { Shapes } from '../codec/shapes.js';
import type { Storage } from './index/storage.js';
import { type Root, RootList, RootTable } from './root.js';

/** In the order of their codes on disk. */
export const COLLECTION_KINDS = ['dict', 'list', 'set', 'object'] as const;

export type CollectionKind = (typeof COLLECTION_KINDS)[number];

/** A named root. Its id is never used again, so a name can be dropped and made anew. */
export class Collection {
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

  constructor(id: number, name: string, kind: CollectionKind, shapes: Shapes, storage: Storage) {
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
