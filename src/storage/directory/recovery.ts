// Decides what it means when a journal's valid records end without a seal, the record that closes a journal.
/** What is known about the point where a journal's valid records end. */
export interface JournalEnd {
  /** The generation of the last good record. */
  generation: number;
  /** The highest generation that is vouched for: some record, mark or later file shows that it was synced. */
  vouched: number;
  /** Whether the rest of the file is all zeros. */
  isBlank: boolean;
  /** The first generation of the earliest later journal that has been used, if there is one. */
  successor: number | undefined;
}

/**
 * - `clean`: the journal simply ends here.
 * - `torn`: what follows is an unfinished write, or cannot be told from one. A writer discards it.
 * - `unsealed`: only the seal is lost. Reading goes on in the successor.
 * - `corrupt`: synced commits are lost. The store is refused.
 */
export type Verdict = 'clean' | 'torn' | 'unsealed' | 'corrupt';

/** The first row that applies decides. */
const TABLE: [(end: JournalEnd) => boolean, Verdict][] = [
  // No crash harms what was synced, so this is damage.
  [({ vouched, generation }) => vouched > generation, 'corrupt'],
  // A seal is synced before its successor is used. It was damaged since, but no commit is missing.
  [({ successor, generation }) => successor === generation + 1, 'unsealed'],
  // Two journals claim the same generations: files of different times have been mixed.
  [({ successor }) => successor !== undefined, 'corrupt'],
  // A writer died inside a record, or power failed before a sync. Unsynced writes reach the disk in
  // any order, so even whole records may come after the gap.
  [({ isBlank }) => !isBlank, 'torn'],
];

export function judge(end: JournalEnd): Verdict {
  return TABLE.find(([applies]) => applies(end))?.[1] ?? 'clean';
}
