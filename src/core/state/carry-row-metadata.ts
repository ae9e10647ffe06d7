import { ignoreErrors } from '../../errors.js';
import { areSameEntries } from './compare.js';
import type { CollectionEntries } from './entries.js';
import { wordAt } from './index/columns.js';
import { loadEntry } from './load.js';
import { outermostOrigin } from './origins.js';
import { addGuardFlags, DISTURBED, guardFlagsIn, READ } from './position-guard.js';
import { run } from './run.js';

/**
 * Copies the origins and position guard flags of a collection's rows to a state that was reloaded
 * from a later snapshot. Origins and flags exist only in this thread's memory, so the new state
 * lacks them.
 */
export function carryRowMetadata(from: CollectionEntries, to: CollectionEntries): void {
  const { keys, guards } = from.rows;
  const isAllRead = from.collection.copiedInRun === run.id;
  for (const entry of from.all()) from.saveOrigins(entry);
  for (let row = 0; row < keys.count; row++) {
    const origins = from.originsAt(row);
    const flags = guardFlagsIn(wordAt(guards, row)) | (isAllRead ? READ : 0);
    const same = keys.has(row) && (origins ?? flags) ? to.rows.keys.findSame(keys, row) : -1;
    if (same < 0 || from.collection.kind === 'set') continue;
    const isUnchanged = holdsSame(from, row, to, same);
    if (flags) addGuardFlags(to.rows, same, isUnchanged ? flags : flags | DISTURBED);
    // A list's rows are keyed by birth, so this is the same element even if its contents have changed.
    const outermost = from.isList && outermostOrigin(origins);
    if (isUnchanged) to.setOrigins(same, origins);
    else if (outermost) to.setOrigins(same, [0, outermost]);
  }
}

function holdsSame(
  a: CollectionEntries,
  rowA: number,
  b: CollectionEntries,
  rowB: number,
): boolean {
  let isSame = a.rows.holdsSameBytes(rowA, b.rows, rowB);
  if (!isSame)
    ignoreErrors(
      () => (isSame = areSameEntries(loadEntry(a, rowA), a.shapes, loadEntry(b, rowB), b.shapes)),
    );
  return isSame;
}
