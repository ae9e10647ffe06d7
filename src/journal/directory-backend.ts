import { syncDirectory } from '../disk/publish.js';
import { watchDirectory } from '../disk/watch.js';
import { attempt, type PerdureError } from '../errors.js';
import type {
  Backend,
  BackendOptions,
  BackendStats,
  DiscardedTail,
  Follower,
  Locking,
  NamedLock,
  SnapshotWriter,
} from './backend.js';
import { BlobFiles } from './blobs.js';
import { Chain, outsideHistory } from './chain.js';
import { isSuperseded, publishIdentity, startCopy } from './creation.js';
import { gone, superseded, unconfirmed, unreadable, unwritable } from './failures.js';
import { Folder } from './folder.js';
import type { Identity } from './header.js';
import { measureReplay, measureStore, prune } from './history.js';
import { createJournal, JournalWriter, secureSeal, Uncertain } from './journal-writer.js';
import { leaseLost, Locks } from './locks.js';
import { NewSnapshot } from './snapshot.js';

/** How often a writer checks that its files have not been deleted or repaired under it. */
export const PLACE_CHECK_MS = 500;
const CLOSE_PATIENCE_MS = 1000;

/** A store in a directory. */
export class DirectoryBackend implements Backend {
  readonly blobs: BlobFiles;
  readonly #folder: Folder;
  readonly #identity: Identity;
  readonly #options: BackendOptions;
  readonly #isLeased: boolean;
  readonly #locks: Locks;
  readonly #chain: Chain;
  readonly #discarded: DiscardedTail[] = [];
  /** Of the journal that was last made ready for writing. */
  #writer: JournalWriter | undefined;
  #failure: Uncertain | undefined;
  #nextPlaceCheck = 0;
  /** The generation of our own latest commit. */
  #appended = 0;

  constructor(folder: Folder, identity: Identity, options: BackendOptions, follower: Follower) {
    this.blobs = new BlobFiles(folder);
    this.#folder = folder;
    this.#identity = identity;
    this.#options = options;
    this.#isLeased = identity.locking === 'lockfile';
    this.#locks = new Locks(folder, identity.locking);
    this.#chain = new Chain(folder, identity, options, follower);
    try {
      this.#finishOpening();
    } catch (error) {
      this.#release();
      throw error;
    }
  }

  get location(): string {
    return this.#folder.path;
  }

  get locking(): Locking {
    return this.#identity.locking;
  }

  get synced(): number {
    return this.#chain.journal.synced;
  }

  get replayBytes(): number {
    const { damaged, earlierBytes, journal } = this.#chain;
    return damaged.size > 0 ? Infinity : earlierBytes + journal.end;
  }

  get isBroken(): boolean {
    return this.#failure !== undefined;
  }

  read(): void {
    try {
      this.#chain.read(false);
    } catch (error) {
      throw unreadable(this.location, error);
    }
  }

  lock(timeoutMs = this.#options.lockTimeoutMs): void {
    try {
      if (this.#failure) throw this.#failure;
      this.#locks.acquire(timeoutMs);
    } catch (error) {
      throw this.#explain(error);
    }
    try {
      const isCheckDue = this.#folder.fs.now() >= this.#nextPlaceCheck;
      if (isCheckDue && isSuperseded(this.#folder, this.#identity)) throw superseded(this.location);
      if (this.#isLeased) this.#distrustCache();
      this.#catchUpAsWriter();
      if (isCheckDue) this.#checkPlace(timeoutMs);
    } catch (error) {
      this.#locks.commit.release();
      throw this.#explain(error);
    }
  }

  append(payload: Buffer): void {
    try {
      if (this.#isLeased && !this.#locks.commit.isIntact()) throw leaseLost(this.location);
      this.#readyWriter().append(payload);
      this.#appended = this.#chain.journal.generation;
    } catch (error) {
      throw this.#explain(error);
    }
  }

  unlock(): void {
    try {
      if (this.#isLeased && this.#appended > this.synced) this.#confirmUnderLease();
    } catch (error) {
      throw this.#explain(error);
    } finally {
      this.#locks.commit.release();
    }
  }

  sync(): void {
    try {
      if (this.#needsSync()) this.#readyWriter().sync();
    } catch (error) {
      throw this.#explain(error);
    }
  }

  async syncInBackground(): Promise<void> {
    try {
      if (this.#needsSync()) await this.#readyWriter().syncInBackground();
    } catch (error) {
      throw this.#explain(error);
    }
  }

  startSnapshot(aboveBytes: number): SnapshotWriter | 'busy' | 'needless' {
    const { compaction } = this.#locks;
    let started: SnapshotWriter | 'needless' = 'needless';
    try {
      if (!compaction.tryAcquire()) return 'busy';
      return (started = this.#startSnapshot(aboveBytes));
    } catch (error) {
      throw this.#explain(error);
    } finally {
      if (started === 'needless') compaction.close();
    }
  }

  startBackup(path: string): SnapshotWriter {
    const target = new Folder(this.#folder.fs, path);
    const { generation } = this.#chain.journal;
    try {
      return startCopy(target, this.locking, generation, this.#options.lockTimeoutMs);
    } catch (error) {
      throw unwritable(path, error);
    }
  }

  watch(changed: () => void): () => void {
    return watchDirectory(this.#folder.fs, this.location, changed);
  }

  now(): number {
    return this.#folder.fs.now();
  }

  namedLock(name: string): NamedLock {
    return this.#locks.named(name);
  }

  isInPlace(): boolean {
    // A second look, since a compaction may have removed the journal just after it was read.
    return [1, 2].some(() => {
      attempt(() => this.read());
      return this.#chain.journal.file.isAtPath();
    });
  }

  stats(): BackendStats {
    const { damaged, journal } = this.#chain;
    return {
      ...measureStore(this.#folder, damaged, journal),
      discarded: structuredClone(this.#discarded),
    };
  }

  close(): void {
    const { journal } = this.#chain;
    const isVouchedFor = journal.isEmpty || journal.marked >= journal.generation;
    // The mark only sharpens the detection of damage, so nothing is lost if it cannot be left.
    if (!this.#options.readOnly && !isVouchedFor) attempt(() => this.#leaveMark());
    this.#release();
  }

  /** Under a lease, others may be on other machines, whose writes and failures no open file shows. */
  #distrustCache(): void {
    const { journal } = this.#chain;
    // If it has been compacted away, the open file still leads to its successor.
    if (journal.file.isAtPath()) journal.reopen();
    this.#chain.read(false);
    if (journal.generation !== this.#appended) this.#dropWriter();
  }

  /** The next holder must find our commit, and must not have been at work while we wrote it. */
  #confirmUnderLease(): void {
    this.#readyWriter().sync();
    try {
      if (!this.#locks.commit.isIntact()) throw new Error('the lease was lost during a commit');
    } catch (error) {
      throw new Uncertain(error);
    }
  }

  #finishOpening(): void {
    const tornBytes = this.#chain.read(true);
    const { at = 0, readOnly } = this.#options;
    const { generation } = this.#chain.journal;
    if (generation < at) throw outsideHistory(this.location, at, `the latest is ${generation}`);
    if (tornBytes === 0) return;
    // If the lock is taken, the tail is a write in progress, or its holder is about to repair it.
    attempt(() => {
      if (readOnly) return this.#locks.whileIdle(() => this.#noteTail(this.#chain.read(true)));
      this.lock(0);
      this.unlock();
    });
  }

  /** Under the lock: reads to the end, and leaves the journal fit to be appended to. */
  #catchUpAsWriter(): void {
    const chain = this.#chain;
    let tornBytes = chain.read(false);
    if (this.#writer?.journal !== chain.journal) {
      tornBytes = chain.read(true);
      this.#adoptJournal();
    }
    if (tornBytes === 0) return;
    const keptIn = this.#folder.discarded(chain.journal.generation);
    try {
      this.#readyWriter().discardTail(tornBytes, keptIn);
    } catch (error) {
      // The tail may lie behind zeros, where only the thorough reading of an adoption finds it.
      this.#dropWriter();
      throw error;
    }
    this.#noteTail(tornBytes, keptIn);
  }

  /** Makes durable all that a first append to a journal builds on: its writer may have died early. */
  #adoptJournal(): void {
    const { fs, path, identity } = this.#folder;
    const { journal, previous } = this.#chain;
    this.#dropWriter();
    if (!journal.file.isAtPath()) throw gone(journal.file.path);
    if (!fs.stat(identity)) {
      // The witness must never be durable without the files that it is the witness of.
      syncDirectory(fs, path);
      publishIdentity(this.#folder, this.#identity);
    }
    if (previous) secureSeal(previous);
    this.#chain.dropPrevious();
    this.#writer = JournalWriter.adopt(journal);
  }

  #noteTail(bytes: number, keptIn?: string): void {
    if (bytes === 0) return;
    const { file, end, generation } = this.#chain.journal;
    this.#discarded.push({ file: file.path, offset: end, bytes, keptIn: keptIn ?? file.path });
    this.#options.warn({
      code: 'PERDURE_DISCARDED_TAIL',
      message: `${file.path} has ${bytes} bytes after generation ${generation} that are not a whole commit, as a crash during a write leaves. They are left out, and kept in ${keptIn ?? 'place'}. If no crash explains it, check the disk.`,
    });
  }

  #checkPlace(timeoutMs: number): void {
    if (!this.#chain.journal.file.isAtPath()) throw gone(this.#chain.journal.file.path);
    if (!this.#locks.commit.isIntact()) {
      // Only the lock file was deleted. Others now lock a new one, and so must we.
      this.#locks.renew(timeoutMs);
      this.#catchUpAsWriter();
    }
    this.#nextPlaceCheck = this.#folder.fs.now() + PLACE_CHECK_MS;
  }

  #startSnapshot(aboveBytes: number): SnapshotWriter | 'needless' {
    const folder = this.#folder;
    const chain = this.#chain;
    const { generation } = chain.journal;
    const listing = folder.list();
    const replay = measureReplay(folder, listing, chain.damaged, chain.journal);
    chain.earlierBytes = replay.snapshotBytes + replay.endedBytes;
    if (replay.snapshotGeneration === generation || this.replayBytes <= aboveBytes)
      return 'needless';
    // Files are only made under one of the two locks that we hold, so these have lost their makers.
    for (const path of listing.temporaries) folder.fs.remove(path);
    if (!chain.journal.isEmpty) this.#rotate();
    const snapshot = new NewSnapshot(folder, this.#identity, generation);
    return {
      isOverdue: replay.endedCount >= 2,
      write: (chunk) => snapshot.write(chunk),
      finish: () => {
        snapshot.publish();
        chain.damaged.delete(generation);
        prune(folder, this.#options.history, chain.damaged);
        // A later pruning must not count a damaged snapshot as history, so it goes now.
        for (const at of chain.damaged) attempt(() => folder.fs.remove(folder.snapshot(at)));
        chain.damaged.clear();
        chain.earlierBytes = folder.sizeOf(folder.snapshot(generation));
        this.#locks.compaction.close();
      },
      abort: () => {
        snapshot.discard();
        this.#locks.compaction.close();
      },
    };
  }

  /** Ends the journal and starts the next. After a crash at any step, one of the two is in force. */
  #rotate(): void {
    this.sync();
    createJournal(this.#folder, this.#identity, this.#chain.journal.generation + 1);
    this.#readyWriter().seal();
    this.#catchUpAsWriter();
  }

  #leaveMark(): void {
    this.lock(Math.min(this.#options.lockTimeoutMs, CLOSE_PATIENCE_MS));
    this.sync();
    this.#readyWriter().mark();
    this.#readyWriter().sync();
  }

  #needsSync(): boolean {
    if (this.#failure) throw this.#failure;
    const isBehind = () => this.synced < this.#chain.journal.generation;
    if (isBehind() && this.#writer?.journal !== this.#chain.journal) {
      // A sync proves nothing of a journal that has not been adopted.
      this.lock();
      this.unlock();
    }
    return isBehind();
  }

  #readyWriter(): JournalWriter {
    if (this.#failure) throw this.#failure;
    if (this.#writer?.journal !== this.#chain.journal)
      throw new Error('the journal has not been locked');
    return this.#writer;
  }

  #dropWriter(): void {
    this.#writer?.close();
    this.#writer = undefined;
  }

  #release(): void {
    this.#dropWriter();
    this.#chain.close();
    this.#locks.close();
  }

  /** The error for a failure on the way to a commit. An uncertain one ends all writing. */
  #explain(error: unknown): PerdureError {
    if (!(error instanceof Uncertain)) return unwritable(this.location, error);
    this.#failure ??= error;
    return unconfirmed(this.location, error);
  }
}
