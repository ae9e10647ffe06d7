import type { Shapes } from '../codec/shapes.js';
import { List } from './list.js';
import type { Container } from './node.js';
import { Table } from './table.js';

/** In the order of their codes on disk. */
export const COLLECTION_KINDS = ['dict', 'list', 'set', 'object'] as const;

export type CollectionKind = (typeof COLLECTION_KINDS)[number];

/** A named root. Its id is never used again, so a name can be dropped and made anew. */
export class Collection {
  readonly id: number;
  readonly name: string;
  readonly kind: CollectionKind;
  shapes: Shapes;
  root: Container;
  /** About how many bytes a snapshot of it takes, and never much less. */
  bytes = 0;
  isDropped = false;
  /** The run of code that last copied all of it, and so saw every list in it. */
  copiedInRun = -1;
  /** How many of the first objects that were stored in it have been watched for late edits. */
  watchedEarly = 0;

  constructor(id: number, name: string, kind: CollectionKind, shapes: Shapes) {
    this.id = id;
    this.name = name;
    this.kind = kind;
    this.shapes = shapes;
    this.root = kind === 'list' ? new List([]) : Table.root(kind === 'dict' ? 'map' : kind);
    this.root.collection = this;
  }
}
