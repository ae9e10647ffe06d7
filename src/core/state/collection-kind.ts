/** In the order of their codes on disk. */
export const COLLECTION_KINDS = ['dict', 'list', 'set', 'object'] as const;

export type CollectionKind = (typeof COLLECTION_KINDS)[number];
