/** A kind's index here is its code on disk, so the order must not change. */
export const COLLECTION_KINDS = ['dict', 'list', 'set', 'object'] as const;

export type CollectionKind = (typeof COLLECTION_KINDS)[number];
