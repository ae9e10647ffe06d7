// To drain a store is to remove its entries while the disk is full. A removal is a commit and needs
// space itself, so the backend keeps a reserve for removals. This file works out the reserve's
// size.
import { pathOf } from '../state/ancestry.js';
import type { Container } from '../state/node.js';
import { packedBytesOf } from '../state/size-estimates.js';
import type { State } from '../state/state.js';
import { Table } from '../state/table.js';

/** The size of a commit that removes one entry, without the key, and with some to spare. */
const REMOVAL_BYTES = 48;
/**
 * The share of a collection's size that is reserved for removals from nested containers that
 * `BigContainers` does not track.
 */
const NESTED_SHARE = 1 / 16;
/**
 * The space reserved for a compaction's files, in addition to the entries in them. A small store
 * does not reserve it, since compacting would free too little.
 */
const COMPACTION_BYTES = 64 << 10;
const MAX_RESERVE_BYTES = 32 << 20;
/** How much more a removal may write than it frees, for example to update a counter in the same commit. */
const SIDE_EFFECT_BYTES = 64;

/** Whether a commit that also stores values frees enough to count as a removal. */
export function freesEnough(payloadBytes: number, freedBytes: number): boolean {
  return freedBytes > 0 && payloadBytes <= freedBytes + SIDE_EFFECT_BYTES;
}

/**
 * The size of the reserve: enough to remove the entries one by one, or to write a snapshot,
 * whichever is less.
 */
export function drainBytesOf(state: State): number {
  let removals = 0;
  for (const { root, bytes } of state.collections())
    removals += removalBytesOf(root) + bytes * NESTED_SHARE;
  for (const container of state.storage.resources.cache.bigContainers.stored())
    removals += removalBytesOf(container);
  const isSmall = state.bytes < COMPACTION_BYTES && state.attachments.size === 0;
  // A small store reserves nothing for a compaction's files, so it needs enough for all its removals.
  if (isSmall && removals < COMPACTION_BYTES / 8) return Math.ceil(removals);
  return Math.ceil(COMPACTION_BYTES + Math.min(removals, state.bytes, MAX_RESERVE_BYTES));
}

function removalBytesOf(container: Container): number {
  if (container.size === 0) return 0;
  const keys = [
    ...pathOf(container),
    container instanceof Table ? container.keyAt(container.endSlot - 1) : 0,
  ];
  return (
    container.size * keys.reduce<number>((sum, key) => sum + packedBytesOf(key), REMOVAL_BYTES)
  );
}
