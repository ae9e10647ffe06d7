import { withWord, wordAt } from './index/columns.js';
import type { Rows } from './index/rows.js';
import type { CachedEntry } from './node.js';
import { run } from './run.js';

// The position guard (`live/positions.ts`) detects a write at an index whose element another
// process has changed since this run read the list. The guard records this on the list's node
// (`readInRun` and `disturbed`), and that record would be lost if the entry were freed and loaded
// again within one run. So each row also has a guard word, which holds the run's id and two flags
// for the whole entry.

/** Flag: the run has read one of the entry's lists. */
export const READ = 1;
/**
 * Flag: another process has since changed one of the lists. The entry could not be kept in memory,
 * so it is unknown which list changed.
 */
export const DISTURBED = 2;

const MAX_KEPT_BYTES = 4 << 20;

/** Entries whose lists were changed after this run read them. They stay in memory until the run ends. */
const kept = { bytes: 0, entries: new Set<CachedEntry>() };

const stampOfRun = () => ((run.id + 1) << 2) >>> 0;

/** The flags in a row's guard word, or 0 if the word is from an earlier run. */
export function guardFlagsIn(word: number): number {
  return (word & ~3) >>> 0 === stampOfRun() ? word & 3 : 0;
}

export function noteListRead(entry: CachedEntry | undefined): void {
  if (entry?.parent && entry.owner) addGuardFlags(entry.owner.rows, entry.row, READ);
}

/** Called when another process has changed a list in an entry. */
export function noteListDisturbed(entry: CachedEntry | undefined): void {
  const owner = entry?.parent && entry.owner;
  if (!owner) return;
  const isRead = guardFlagsIn(wordAt(owner.rows.guards, entry.row)) & READ;
  if ((!isRead && owner.collection.copiedInRun !== run.id) || kept.entries.has(entry)) return;
  if (kept.bytes > MAX_KEPT_BYTES) return addGuardFlags(owner.rows, entry.row, DISTURBED);
  entry.mayBeHeld = true;
  kept.entries.add(entry);
  kept.bytes += entry.heapBytes;
}

/** Called when a run has ended. */
export function forgetDisturbedEntries(): void {
  if (kept.bytes === 0) return;
  kept.entries.clear();
  kept.bytes = 0;
}

export function addGuardFlags(rows: Rows, row: number, flags: number): void {
  const all = guardFlagsIn(wordAt(rows.guards, row)) | flags;
  rows.guards = withWord(rows.guards, row, stampOfRun() + all);
}
