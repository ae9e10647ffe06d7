import { codeOf, PerdureError } from '../../errors.js';
import type { BackendOptions, Follower } from '../backend.js';
import { Damage, Displaced } from '../damage.js';
import { outsideHistory, unreadable } from '../failures.js';
import type { DataFile, DataFileOptions, FileOwner } from './data-file.js';
import { FileList } from './file-list.js';
import { basesOf, type StoreFolder, type StoreListing } from './folder.js';
import type { Identity } from './header.js';
import { measureReplay } from './history.js';
import { IndexFile } from './index-file.js';
import { JournalReader, type StopReason } from './journal-reader.js';
import { judge, type Verdict } from './recovery.js';
import { readSnapshot } from './snapshot.js';

/**
 * Reads a store's chain of files: the index file or else the latest good snapshot, then each journal
 * after it. It takes no lock and changes nothing. A write in progress can look like damage, so it
 * reads a second time before it reports any.
 */
export class Chain implements FileOwner {
  /** The current journal, from which new commits are read. */
  journal: JournalReader;
  /** The journal before that, kept open until its seal (its closing record) is known to be durable. */
  previous: JournalReader | undefined;
  /**
   * The size of the last snapshot that we know of, and of the finished journals after it. Another
   * process may have made a newer snapshot.
   */
  earlierBytes = 0;
  /** The generations of snapshots that could not be read. They are treated as missing. */
  readonly damaged = new Set<number>();
  rejectedIndex: number | undefined = undefined;
  readonly openFiles: Set<DataFile>;
  readonly #folder: StoreFolder;
  readonly #identity: Identity;
  readonly #options: BackendOptions;
  readonly #follower: Follower;
  readonly #damages = new Map<number, Damage>();

  constructor(
    folder: StoreFolder,
    identity: Identity,
    options: BackendOptions,
    follower: Follower,
    openFiles = new Set<DataFile>(),
  ) {
    this.openFiles = openFiles;
    this.#folder = folder;
    this.#identity = identity;
    this.#options = options;
    this.#follower = follower;
    this.journal = this.#load(-1);
  }

  /** An upper bound on the bytes that an open would have to read. */
  get replayBytes(): number {
    return this.damaged.size > 0 ? Infinity : this.earlierBytes + this.journal.end;
  }

  /**
   * Reads all new commits, and returns the size of the torn tail after them, or 0. Unless
   * `thorough`, it stops where the next record would start with zeros. Only a power cut can leave
   * data after such a gap.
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

  /** Closes every file, including those from which the state still reads values. */
  close(): void {
    for (const { file } of this.openFiles) file.close();
    this.openFiles.clear();
  }

  explain(damage: Damage, file: DataFile): Error {
    const { path } = this.#folder;
    if (damage.cause && codeOf(damage.cause) !== 'EIO') return unreadable(path, damage.cause);
    const overwritten = this.#findOverwritten(file);
    return overwritten ? unreadable(path, Displaced.overwritten(overwritten)) : damage.toError();
  }

  findFallback(file: DataFile, upTo: number): number | undefined {
    // Another copy was written over the store, so the files in the directory may hold a different history.
    if (this.#findOverwritten(file)) return undefined;
    if (file.kind === 'index') return file.generation;
    // Another process may have removed this snapshot as damaged. The history may still rebuild its state.
    const own = file.kind === 'snapshot' ? file.generation : undefined;
    return this.findSnapshot(file.generation, upTo) ?? own;
  }

  findSnapshot(from: number, to: number): number | undefined {
    return this.#folder.list().snapshots.findLast((at) => at >= from && at <= to);
  }

  readAgain(at: number, follower: Follower): void {
    const options = { ...this.#options, readOnly: true, at, warn() {} };
    const other = new Chain(this.#folder, this.#identity, options, follower, this.openFiles);
    try {
      other.read(false);
      if (other.journal.generation !== at) throw Damage.missing(this.#folder.snapshot(at));
      for (const [generation, damage] of other.#damages) this.noteDamaged(generation, damage);
    } finally {
      other.dropPrevious();
      other.journal.close();
    }
  }

  noteDamaged(generation: number, damage: Damage): void {
    if (this.damaged.has(generation)) return;
    this.damaged.add(generation);
    this.#damages.set(generation, damage);
    this.#options.warn({
      code: 'PERDURE_DAMAGED_SNAPSHOT',
      message: `${damage.describe()}. Its state is rebuilt from the kept history, and the next write makes a new snapshot. Check the disk.`,
    });
  }

  #read(thorough: boolean): number {
    // The first read's verdict on the journal's end. It is acted on only if a second read stops at
    // the same offset.
    let doubt: { journal: JournalReader; end: number; verdict: Verdict; bytes: number } | undefined;
    for (;;) {
      const { journal } = this;
      const stop = this.#replay(journal);
      if (stop === 'reloaded') continue;
      if (this.previous && !journal.isEmpty) this.dropPrevious();
      if (stop === 'limit') return 0;
      if (stop === 'sealed') this.#follow(true);
      else if (doubt?.journal === journal && doubt.end === journal.end) {
        if (doubt.verdict === 'torn') return doubt.bytes;
        if (doubt.verdict === 'corrupt')
          throw new Damage(journal.file.path, journal.end, 'has lost a synced commit');
        this.#follow(false);
      } else {
        // If the journal grew between the two reads, a writer is alive, and that writer has checked the end.
        if (stop === 'blank' && (!thorough || doubt?.journal === journal)) return 0;
        doubt = { journal, end: journal.end, ...this.#judgeEnd() };
        if (doubt.verdict === 'clean') return 0;
      }
    }
  }

  #replay(journal: JournalReader): StopReason | 'reloaded' {
    const { at = Infinity } = this.#options;
    try {
      return journal.replay(this.#follower, at);
    } catch (error) {
      // A commit edits a value that is damaged. If there is a later snapshot, load it, which skips
      // both the value and the commit.
      const isForValue = error instanceof PerdureError && error.cause instanceof Damage;
      if (!isForValue || this.findSnapshot(journal.generation + 1, at) === undefined) throw error;
      this.journal = this.#load(journal.generation);
      this.dropPrevious();
      journal.close();
      return 'reloaded';
    }
  }

  /** The path of `data` or of the current journal, whichever has had another file copied over it. */
  #findOverwritten(data: DataFile): string | undefined {
    if (data.kind !== 'index' && data.isOverwritten()) return data.file.path;
    // While the store is being opened there is no journal yet.
    const journal = this.journal as JournalReader | undefined;
    return journal?.hasLostLastRecord() ? journal.file.path : undefined;
  }

  #judgeEnd(): { verdict: Verdict; bytes: number } {
    const { generation, header } = this.journal;
    const { bytes, vouched } = this.journal.remainder();
    const { journals, snapshots } = this.#folder.list();
    const later = journals.filter((first) => first > header.generation);
    // A compaction that died before it sealed this journal leaves a later one that was never used.
    const successor = later.find((first) => snapshots.includes(first - 1) || this.#isUsed(first));
    const proven = Math.max(vouched, snapshots.at(-1) ?? 0, (later.at(-1) ?? 0) - 1);
    return {
      verdict: judge({ generation, vouched: proven, isBlank: bytes === 0, successor }),
      bytes,
    };
  }

  #isUsed(firstGeneration: number): boolean {
    if (!this.#folder.fs.stat(this.#folder.journal(firstGeneration))) return false;
    const journal = new JournalReader(this.#folder, firstGeneration, { identity: this.#identity });
    try {
      return journal.remainder().bytes > 0;
    } finally {
      journal.close();
    }
  }

  /** Switches to the next journal, once the current one has ended. */
  #follow(isSealed: boolean): void {
    const ended = this.journal;
    this.dropPrevious();
    try {
      this.journal = this.#open(ended.generation + 1);
      this.earlierBytes += ended.end;
      if (isSealed) this.previous = ended;
    } catch (error) {
      // While this process was idle, compactions may have deleted the next journal. A snapshot replaces it.
      const isOvertaken =
        error instanceof Damage && (this.#folder.list().snapshots.at(-1) ?? 0) > ended.generation;
      if (!isOvertaken) throw error;
      this.journal = this.#load(ended.generation);
    }
    if (this.previous !== ended) ended.close();
  }

  /**
   * Loads the index file or the latest good snapshot newer than `after`, and opens the journal in
   * which reading continues.
   */
  #load(after: number): JournalReader {
    for (const files = new FileList(this.#folder); ;) {
      const { listing } = files;
      try {
        return this.#resume(listing, after) ?? this.#loadFrom(listing, after);
      } catch (error) {
        if (!(error instanceof Damage)) throw error;
        // A compaction may have replaced the files since they were listed.
        if (files.refresh(error)) continue;
        const reached = listing.snapshots.find((at) => this.#folder.journal(at + 1) === error.path);
        throw error.toError(Math.max(after, reached ?? 0));
      }
    }
  }

  /**
   * Loads the index file, if that is the fastest way to open. After any failure a snapshot is used
   * instead.
   */
  #resume(listing: StoreListing, after: number): JournalReader | undefined {
    const index = this.#follower.resume && IndexFile.open(this.#folder, this.#openOptions);
    if (!index) return undefined;
    try {
      const { journal } = index;
      if (journal.generation <= after || !this.#isFasterFrom(journal, listing)) return undefined;
      const replay = measureReplay(this.#folder, listing, this.damaged, journal);
      this.rejectedIndex = index.salt;
      this.#follower.resume?.(journal.generation, index.chunks, index.files);
      this.rejectedIndex = undefined;
      this.earlierBytes = replay.snapshotBytes + replay.endedBytes;
      return index.takeJournal();
    } catch {
      return undefined;
    } finally {
      index.close();
    }
  }

  /** Whether loading the index and replaying the commits after it beats reading a later snapshot. */
  #isFasterFrom({ generation, header, end }: JournalReader, listing: StoreListing): boolean {
    const folder = this.#folder;
    const { at = Infinity } = this.#options;
    const base = basesOf(listing).findLast((each) => each <= at);
    // The index must not hide a missing file: a store that cannot be opened without the index must
    // not open with it.
    if (generation > at || base === undefined || !listing.journals.includes(base + 1)) return false;
    const between = listing.journals.filter((first) => first >= header.generation && first <= base);
    const bytes = between.reduce((sum, first) => sum + folder.sizeOf(folder.journal(first)), -end);
    return bytes <= folder.sizeOf(folder.snapshot(base)) / 2;
  }

  #loadFrom(listing: StoreListing, after: number): JournalReader {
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
          base === 0 ? 0 : readSnapshot(this.#folder, this.#identity, base, this.#follower, this);
      } catch (error) {
        journal.close();
        if (!(error instanceof Damage) || !this.#folder.fs.stat(error.path)) throw error;
        failures.set(base, error);
        continue;
      }
      for (const [generation, damage] of failures) this.noteDamaged(generation, damage);
      return journal;
    }
    const [first = 1] = listing.journals;
    const missing = first === 1 ? this.#folder.journal(1) : this.#folder.snapshot(first - 1);
    throw [...failures.values()].at(0) ?? Damage.missing(missing);
  }

  get #openOptions(): DataFileOptions {
    return {
      mode: this.#options.readOnly ? 'read' : 'write',
      identity: this.#identity,
      owner: this,
    };
  }

  #open(firstGeneration: number): JournalReader {
    return new JournalReader(this.#folder, firstGeneration, this.#openOptions);
  }
}
