import { ignoreErrors } from '../../errors.js';
import { areSameEntries } from './compare.js';
import type { Entries } from './entries.js';
import { addFacts, DISTURBED, factsIn, READ } from './guard.js';
import { wordAt } from './index/columns.js';
import { loadEntry } from './load.js';
import { outermostOrigin } from './origins.js';
import { run } from './run.js';

/**
 * Carries what only this thread knows of a collection's rows, their origins and the position guard's
 * facts, to a state that was read anew from a later snapshot.
 */
export function carryFacts(from: Entries, to: Entries): void {
  const { keys, guards } = from.rows;
  const isAllRead = from.collection.copiedInRun === run.id;
  for (const entry of from.all()) from.saveOrigins(entry);
  for (let row = 0; row < keys.count; row++) {
    const origins = from.originsAt(row);
    const facts = factsIn(wordAt(guards, row)) | (isAllRead ? READ : 0);
    const same = keys.has(row) && (origins ?? facts) ? to.rows.keys.findSame(keys, row) : -1;
    if (same < 0 || from.collection.kind === 'set') continue;
    const isUnchanged = holdsSame(from, row, to, same);
    if (facts) addFacts(to.rows, same, isUnchanged ? facts : facts | DISTURBED);
    // A list's row has the entry's birth as its key, so it is the same element however it has changed.
    const outermost = from.isList && outermostOrigin(origins);
    if (isUnchanged) to.setOrigins(same, origins);
    else if (outermost) to.setOrigins(same, [0, outermost]);
  }
}

function holdsSame(a: Entries, rowA: number, b: Entries, rowB: number): boolean {
  let isSame = a.rows.holdsSameBytes(rowA, b.rows, rowB);
  if (!isSame)
    ignoreErrors(
      () => (isSame = areSameEntries(loadEntry(a, rowA), a.shapes, loadEntry(b, rowB), b.shapes)),
    );
  return isSame;
}
