import type { Entry } from './entry.js';
import { withWord, wordAt } from './index/columns.js';
import { run } from './run.js';

// What the position guard knows of a list is in its node, and is lost if the entry is freed and read
// again within one run of code. So each row sums it up for all lists of its entry, beside the run's number.

/** The run has read one of the entry's lists. */
export const READ = 1;
/** Another process has changed one of them in this run, and after that read if there was one. */
export const DISTURBED = 2;

const stampOfRun = () => ((run.id + 1) << 2) >>> 0;

/** Which of the two a row's word says of the present run. */
export function factsIn(word: number): number {
  return (word & ~3) >>> 0 === stampOfRun() ? word & 3 : 0;
}

export function noteFact(entry: Entry | undefined, fact: typeof READ | typeof DISTURBED): void {
  const rows = entry?.parent && entry.owner?.rows;
  if (!rows) return;
  const known = factsIn(wordAt(rows.guards, entry.row));
  // A first read sees all that has been changed before it.
  const facts = fact === READ && !(known & READ) ? READ : known | fact;
  rows.guards = withWord(rows.guards, entry.row, stampOfRun() + facts);
}

/** For a run that has copied a whole collection, and so has seen all changes until now. */
export function forgetUnreadChanges(guards: Uint32Array): void {
  for (let row = 0; row < guards.length; row++) {
    if (factsIn(guards[row]) === DISTURBED) guards[row] = 0;
  }
}
