import { PerdureError } from '../errors.js';
import type { BackendOptions, Follower } from './backend.js';
import { Damage } from './damage.js';
import { basesOf, type Folder, type Listing } from './folder.js';
import type { Identity } from './header.js';
import { JournalReader } from './journal-reader.js';
import { judge, type Verdict } from './recovery.js';
import { readSnapshot } from './snapshot.js';

/**
 * Reads a store: the latest good snapshot, then journal after journal. It takes no lock and changes
 * nothing, so whatever looks like damage is looked at again before it is believed.
 */
export class Chain {
  /** The journal being followed. */
  journal: JournalReader;
  /** The journal before it, for as long as nothing shows that its seal is durable. */
  previous: JournalReader | undefined;
  /** The bytes of the last snapshot and of the ended journals since. Another snapshot may be newer. */
  earlierBytes = 0;
  /** Snapshots that could not be read. They count as absent. */
  readonly damaged = new Set<number>();
  readonly #folder: Folder;
  readonly #identity: Identity;
  readonly #options: BackendOptions;
  readonly #follower: Follower;

  constructor(folder: Folder, identity: Identity, options: BackendOptions, follower: Follower) {
    this.#folder = folder;
    this.#identity = identity;
    this.#options = options;
    this.#follower = follower;
    this.journal = this.#load(-1);
  }

  /** No less than the bytes that an open would have to read. */
  get replayBytes(): number {
    return this.damaged.size > 0 ? Infinity : this.earlierBytes + this.journal.end;
  }

  /**
   * Reads to the end, and returns how many torn bytes lie after it. Unless it is `thorough`, it
   * takes zeros for the end, which is right as long as the machine has not lost power since.
   */
  read(thorough: boolean): number {
    try {
      return this.#read(thorough);
    } catch (error) {
      throw error instanceof Damage ? error.toError(this.journal.generation) : error;
    }
  }

  dropPrevious(): void {
    this.previous?.close();
    this.previous = undefined;
  }

  close(): void {
    this.dropPrevious();
    this.journal.close();
  }

  #read(thorough: boolean): number {
    let doubt: { journal: JournalReader; end: number; verdict: Verdict; bytes: number } | undefined;
    for (;;) {
      const { journal } = this;
      const stop = journal.replay(this.#follower, this.#options.at ?? Infinity);
      if (this.previous && !journal.isEmpty) this.dropPrevious();
      if (stop === 'limit') return 0;
      if (stop === 'sealed') this.#follow(true);
      else if (doubt?.journal === journal && doubt.end === journal.end) {
        if (doubt.verdict === 'torn') return doubt.bytes;
        if (doubt.verdict === 'corrupt')
          throw new Damage(journal.file.path, journal.end, 'has lost a synced commit');
        this.#follow(false);
      } else {
        // A journal that grew while it was doubted has a living writer, who has checked its end.
        if (stop === 'blank' && (!thorough || doubt?.journal === journal)) return 0;
        doubt = { journal, end: journal.end, ...this.#judgeEnding() };
        if (doubt.verdict === 'clean') return 0;
      }
    }
  }

  #judgeEnding(): { verdict: Verdict; bytes: number } {
    const { generation, header } = this.journal;
    const { bytes, vouched } = this.journal.remainder();
    const { journals, snapshots } = this.#folder.list();
    const later = journals.filter((first) => first > header.generation);
    // A later journal that was never used is left by a rotation that died before its seal.
    const successor = later.find((first) => snapshots.includes(first - 1) || this.#isUsed(first));
    const proven = Math.max(vouched, snapshots.at(-1) ?? 0, (later.at(-1) ?? 0) - 1);
    return {
      verdict: judge({ generation, vouched: proven, isBlank: bytes === 0, successor }),
      bytes,
    };
  }

  #isUsed(firstGeneration: number): boolean {
    if (!this.#folder.fs.stat(this.#folder.journal(firstGeneration))) return false;
    const journal = new JournalReader(this.#folder, firstGeneration, 'read', this.#identity);
    try {
      return journal.remainder().bytes > 0;
    } finally {
      journal.close();
    }
  }

  /** Moves on from a journal that has ended. */
  #follow(isSealed: boolean): void {
    const ended = this.journal;
    this.dropPrevious();
    try {
      this.journal = this.#open(ended.generation + 1);
      this.earlierBytes += ended.end;
      if (isSealed) this.previous = ended;
    } catch (error) {
      // This process may have slept through the compactions that made the next journal obsolete.
      const isOvertaken =
        error instanceof Damage && (this.#folder.list().snapshots.at(-1) ?? 0) > ended.generation;
      if (!isOvertaken) throw error;
      this.journal = this.#load(ended.generation);
    }
    if (this.previous !== ended) ended.close();
  }

  /** Restores the latest good snapshot after a generation, and opens the journal that follows it. */
  #load(after: number): JournalReader {
    for (let listing = this.#folder.list(); ;) {
      try {
        return this.#loadFrom(listing, after);
      } catch (error) {
        if (!(error instanceof Damage)) throw error;
        // A compaction may have replaced the files since they were listed.
        const again = this.#folder.list();
        const isSame =
          String(again.snapshots) === String(listing.snapshots) &&
          String(again.journals) === String(listing.journals);
        const reached = listing.snapshots.find((at) => this.#folder.journal(at + 1) === error.path);
        if (isSame) throw error.toError(Math.max(after, reached ?? 0));
        listing = again;
      }
    }
  }

  #loadFrom(listing: Listing, after: number): JournalReader {
    const { at = Infinity } = this.#options;
    const bases = basesOf(listing);
    if (at < bases[0])
      throw outsideHistory(this.#folder.path, at, `the oldest that is kept is ${bases[0]}`);
    const failures = new Map<number, Damage>();
    for (const base of bases.filter((base) => base > after && base <= at).reverse()) {
      // The journal first: once it is open, no compaction can take it away during a long restore.
      const journal = this.#open(base + 1);
      try {
        this.earlierBytes =
          base === 0 ? 0 : readSnapshot(this.#folder, this.#identity, base, this.#follower);
      } catch (error) {
        journal.close();
        if (!(error instanceof Damage) || !this.#folder.fs.stat(error.path)) throw error;
        failures.set(base, error);
        continue;
      }
      for (const [generation, damage] of failures) this.#noteDamaged(generation, damage);
      return journal;
    }
    const [first = 1] = listing.journals;
    const missing = first === 1 ? this.#folder.journal(1) : this.#folder.snapshot(first - 1);
    throw [...failures.values()].at(0) ?? Damage.missing(missing);
  }

  #noteDamaged(generation: number, damage: Damage): void {
    this.damaged.add(generation);
    this.#options.warn({
      code: 'PERDURE_DAMAGED_SNAPSHOT',
      message: `${damage.describe()}. Its state is rebuilt from the kept history, and the next write makes a new snapshot. Check the disk.`,
    });
  }

  #open(firstGeneration: number): JournalReader {
    const mode = this.#options.readOnly ? 'read' : 'write';
    return new JournalReader(this.#folder, firstGeneration, mode, this.#identity);
  }
}

export function outsideHistory(path: string, at: number, bound: string): PerdureError {
  return new PerdureError(
    'PERDURE_NOT_FOUND',
    `The store ${path} has no generation ${at}: ${bound}. Choose one that it has; the option history says how much of the past is kept.`,
  );
}
