import type { Container } from '../state/node.js';
import { pathOf } from '../state/place.js';
import type { State } from '../state/state.js';
import { Table } from '../state/table.js';
import { weigh } from '../state/weigh.js';

/** What a commit that removes one entry takes beside the key, with some to spare. */
const REMOVAL_BYTES = 48;
/** The share of a collection's size that is kept for removals from containers that are not known. */
const NESTED_SHARE = 1 / 16;
/** For the files of a compaction, beside their entries. A small store has too little to give back. */
const COMPACTION_BYTES = 64 << 10;
const MOST_BYTES = 32 << 20;
/** How much more a removal may write than it frees, as one does that also counts what it has done. */
const SIDE_EFFECT_BYTES = 64;

/** Whether a commit that stores values still counts as a removal, by what it frees. */
export function freesEnough(payloadBytes: number, freedBytes: number): boolean {
  return freedBytes > 0 && payloadBytes <= freedBytes + SIDE_EFFECT_BYTES;
}

/**
 * The room that draining a store on a full disk takes: enough to remove its entries one by one, or
 * else for a snapshot, whichever is less.
 */
export function drainBytesOf(state: State): number {
  let removals = 0;
  for (const { root, bytes } of state.collections())
    removals += removalBytesOf(root) + bytes * NESTED_SHARE;
  for (const container of state.storage.resources.cache.bigContainers.stored())
    removals += removalBytesOf(container);
  const isSmall = state.bytes < COMPACTION_BYTES && state.attachments.size === 0;
  // A small store cannot count on a snapshot, since it keeps no room for the files.
  if (isSmall && removals < COMPACTION_BYTES / 8) return Math.ceil(removals);
  return Math.ceil(COMPACTION_BYTES + Math.min(removals, state.bytes, MOST_BYTES));
}

function removalBytesOf(container: Container): number {
  if (container.size === 0) return 0;
  const keys = [
    ...pathOf(container),
    container instanceof Table ? container.keyAt(container.endSlot - 1) : 0,
  ];
  return container.size * keys.reduce<number>((sum, key) => sum + weigh(key), REMOVAL_BYTES);
}
