import { ignoreErrors, type PerdureError } from '../../errors.js';
import { immediately, type PollingSteps, type Steps } from '../async/steps.js';
import type {
  Backend,
  BackendOptions,
  BackendStats,
  Follower,
  NamedLock,
  SnapshotWriter,
} from '../backend.js';
import { isDiskFull } from '../disk/advice.js';
import type { Locking } from '../disk/locking.js';
import { isDenied } from '../disk/permission.js';
import { watchDirectory } from '../disk/watch.js';
import { outsideHistory, unconfirmed, unreadable, unwritable } from '../failures.js';
import { BlobFiles } from './blobs.js';
import { Chain } from './chain.js';
import { startCompaction } from './compaction.js';
import { startCopy } from './creation.js';
import { DisplacementDetector } from './displacement.js';
import { StoreFolder } from './folder.js';
import type { Identity } from './header.js';
import { History, measureStore } from './history.js';
import { JournalTail } from './journal-tail.js';
import { createJournal, UnknownOutcome } from './journal-writer.js';
import { Locks } from './locks.js';
import { MOST_RELEASES, Space } from './space.js';
import { DirectoryFiles } from './value-files.js';

/** How long `close` waits for the lock in order to write the mark. */
const CLOSE_PATIENCE_MS = 1000;

/**
 * A store in a directory. A commit takes these steps:
 *
 * 1. `lock` takes the commit lock, reads the commits of other processes, and discards a torn tail.
 * 2. `append` checks that the files are still the store, and writes the record.
 * 3. `unlock` releases the lock. Under a lease it syncs first.
 * 4. `sync` makes the record durable. It comes after `unlock`, so that processes can share one sync.
 */
export class DirectoryBackend implements Backend {
  readonly blobs: BlobFiles;
  readonly space: Space;
  readonly files: DirectoryFiles;
  readonly #folder: StoreFolder;
  readonly #identity: Identity;
  readonly #options: BackendOptions;
  readonly #isLeased: boolean;
  readonly #locks: Locks;
  readonly #chain: Chain;
  readonly #displacement: DisplacementDetector;
  readonly #history: History;
  readonly #tail: JournalTail;
  /** The generation of our own latest commit. */
  #appended = 0;
  #isClosed = false;

  constructor(
    folder: StoreFolder,
    identity: Identity,
    options: BackendOptions,
    follower: Follower,
  ) {
    this.blobs = new BlobFiles(folder);
    this.#folder = folder;
    this.#identity = identity;
    this.#options = options;
    this.#isLeased = identity.locking === 'lockfile';
    this.#locks = new Locks(folder, identity.locking);
    this.#chain = new Chain(folder, identity, options, follower);
    this.#tail = new JournalTail(folder, identity, this.#chain, options);
    this.#displacement = new DisplacementDetector(
      folder,
      identity,
      this.#chain,
      this.#locks,
      options,
    );
    const { damaged } = this.#chain;
    this.#history = new History(folder, identity, options.history, damaged, this.#locks.compaction);
    this.space = new Space(folder, this.#history, follower);
    this.files = new DirectoryFiles({
      folder,
      identity,
      chain: this.#chain,
      lock: (timeoutMs) => this.lock(timeoutMs),
      unlock: () => this.unlock(),
      sync: () => this.#sync(),
      indexLock: () => this.#locks.index(),
    });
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
    return this.#chain.replayBytes;
  }

  get isBroken(): boolean {
    return this.#tail.failure !== undefined;
  }

  read(mayLag = false): void {
    try {
      this.#displacement.read(mayLag);
    } catch (error) {
      throw unreadable(this.location, error);
    }
    this.#tail.dropOutdatedWriter();
  }

  lock(timeoutMs = this.#options.lockTimeoutMs): void {
    for (let releases = 0; ; releases++) {
      try {
        return this.#lock(timeoutMs);
      } catch (error) {
        // Taking a lease and saving a torn tail both create a file, which a full disk may refuse.
        const mayRelease = isDiskFull(error) && releases < MOST_RELEASES;
        if (!mayRelease || !this.space.releaseForLock()) throw this.#explain(error);
      }
    }
  }

  *lockInBackground(waitMs: number): PollingSteps<boolean> {
    try {
      for (const pauseMs of this.#tail.failure ? [] : this.#locks.awaitTurn(waitMs)) {
        yield pauseMs;
        this.#readAhead();
      }
      if (!this.#tail.failure && !this.#locks.isTaken) return false;
    } catch {
      // `lock` below runs into the same failure, and recovers from it or reports it.
    }
    // A sync in the background may have failed during the wait.
    if (this.#tail.failure) this.#locks.commit.release();
    this.lock();
    return true;
  }

  lockTimedOut(timeoutMs: number): Steps<PerdureError> {
    return immediately(this.#locks.timedOut(timeoutMs));
  }

  append(payload: Buffer, isRemoval: boolean, checkNamedLocks: () => void): void {
    try {
      this.#displacement.checkBeforeWriting(this.#options.isStrict ?? false);
      checkNamedLocks();
      this.space.append(this.#tail.writer(), payload, isRemoval);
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
    const appended = this.#appended;
    this.#sync();
    // In strict mode, `append` checked for displacement just before it wrote. If that check is
    // recent, do not repeat it.
    if (this.#options.isStrict && this.#displacement.isTrusted)
      this.#displacement.confirmed = appended;
    else this.#displacement.checkAfterSync(appended, this.#isClosed);
  }

  async syncInBackground(): Promise<void> {
    const appended = this.#appended;
    try {
      if (this.#needsSync()) await this.#tail.writer().syncInBackground();
    } catch (error) {
      throw this.#explain(error);
    }
    this.#displacement.checkAfterSync(appended, this.#isClosed);
  }

  startSnapshot(aboveBytes: number, isUrgent: boolean): SnapshotWriter | 'busy' | 'needless' {
    const compacting = {
      folder: this.#folder,
      identity: this.#identity,
      chain: this.#chain,
      history: this.#history,
      space: this.space,
      rotate: () => this.#rotate(),
      checkInPlace: () => this.#displacement.check(),
    };
    let started: SnapshotWriter | 'needless' = 'needless';
    try {
      this.#displacement.checkBeforeWriting(true);
      if (!this.#history.lock()) return 'busy';
      return (started = startCompaction(compacting, aboveBytes, isUrgent));
    } catch (error) {
      throw this.#explain(error);
    } finally {
      if (started === 'needless') this.#history.unlock();
    }
  }

  startBackup(path: string): SnapshotWriter {
    const target = new StoreFolder(this.#folder.fs, path, this.#folder);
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

  heldLocks(names: readonly string[]): Steps<string[]> {
    try {
      return immediately(names.filter((name) => this.#locks.isHeld(name)));
    } catch (error) {
      throw unwritable(this.location, error);
    }
  }

  isInPlace(): boolean {
    return this.#displacement.isInPlace();
  }

  stats(): BackendStats {
    const { damaged, journal } = this.#chain;
    return {
      ...measureStore(this.#folder, damaged, journal),
      discarded: structuredClone(this.#tail.discarded),
    };
  }

  close(): void {
    const { journal } = this.#chain;
    const isVouchedFor = journal.isEmpty || journal.marked >= journal.generation;
    // The mark only helps to tell damage from a torn write, so failing to write it loses no data.
    if (!this.#options.readOnly && !isVouchedFor) ignoreErrors(() => this.#leaveMark());
    this.#release();
  }

  #lock(timeoutMs: number): void {
    if (this.#tail.failure) throw this.#tail.failure;
    try {
      this.#locks.acquire(timeoutMs, this.#readAhead);
    } catch (error) {
      throw this.#displacement.explain(error);
    }
    try {
      this.#displacement.checkAfterLocking(timeoutMs);
      if (this.#isLeased) this.#refreshUnderLease();
      this.#tail.catchUp();
    } catch (error) {
      this.#locks.commit.release();
      throw this.#displacement.explain(error);
    }
  }

  /** Reads new commits while waiting for the lock, so that less is left to read while holding it. */
  readonly #readAhead = (): void => ignoreErrors(() => this.read());

  #sync(): void {
    try {
      if (this.#needsSync()) this.#tail.writer().sync();
    } catch (error) {
      throw this.#explain(error);
    }
  }

  /**
   * Under a lease, other writers may be on other machines. A file that is already open may not show
   * their writes or their failed syncs, so the journal is reopened, and adopted again if they have
   * written.
   */
  #refreshUnderLease(): void {
    const { journal } = this.#chain;
    // If a compaction has deleted the journal, the open file still has the seal that leads to the next.
    if (journal.file.isAtPath()) journal.reopen();
    this.#chain.read(false);
    if (journal.generation !== this.#appended) this.#tail.dropWriter();
  }

  /** Syncs, so that the lease's next holder sees our commit, and checks that we held the lease throughout. */
  #confirmUnderLease(): void {
    this.#tail.writer().sync();
    try {
      if (!this.#locks.commit.isIntact()) throw new Error('the lease was lost during a commit');
    } catch (error) {
      throw new UnknownOutcome(error);
    }
  }

  #finishOpening(): void {
    ignoreErrors(() => this.#folder.learnAccess());
    const tornBytes = this.#chain.read(true);
    const { at = 0, readOnly } = this.#options;
    const { generation } = this.#chain.journal;
    if (generation < at) throw outsideHistory(this.location, at, `the latest is ${generation}`);
    if (tornBytes === 0) return;
    // If another process has the lock, it is either still writing these bytes or about to discard them.
    ignoreErrors(() => {
      if (readOnly)
        return this.#locks.whileIdle(() => this.#tail.reportTorn(this.#chain.read(true)));
      this.lock(0);
      this.unlock();
    });
  }

  /**
   * Seals the journal and starts the next. After a crash at any step, exactly one of the two
   * journals is current.
   */
  #rotate(): void {
    this.#sync();
    this.#displacement.checkBeforeWriting(false);
    createJournal(this.#folder, this.#identity, this.#chain.journal.generation + 1);
    this.#displacement.checkBeforeWriting(false);
    this.#tail.writer().seal();
    this.#tail.catchUp();
  }

  /** Records in the journal's mark that all its commits are synced. */
  #leaveMark(): void {
    this.lock(Math.min(this.#options.lockTimeoutMs, CLOSE_PATIENCE_MS));
    this.#sync();
    this.#tail.writer().mark();
    this.#tail.writer().sync();
  }

  #needsSync(): boolean {
    if (this.#tail.failure) throw this.#tail.failure;
    const isBehind = () => this.synced < this.#chain.journal.generation;
    if (isBehind() && !this.#tail.isAdopted) {
      // A sync proves the commits durable only once this thread has adopted the journal. Taking the
      // lock adopts it.
      this.lock();
      this.unlock();
    }
    return isBehind();
  }

  #release(): void {
    this.#isClosed = true;
    this.#tail.dropWriter();
    this.#chain.close();
    this.#locks.close();
  }

  /** The user's error for a failure during a commit. After an unknown outcome, this thread writes no more. */
  #explain(error: unknown): PerdureError {
    if (!(error instanceof UnknownOutcome)) return unwritable(this.location, error);
    // Node's permission model refuses the very first sync, before any append, so no commit is in doubt.
    if (isDenied(error.cause)) return unwritable(this.location, error.cause);
    this.#tail.failure ??= error;
    return unconfirmed(this.location, error);
  }
}
