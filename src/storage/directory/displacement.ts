import { codeOf } from '../../errors.js';
import type { BackendOptions } from '../backend.js';
import { Displaced } from '../damage.js';
import { displacedSync, lockDeleted, lockKeepsVanishing, unreadable } from '../failures.js';
import type { Chain } from './chain.js';
import { readOtherIdentity } from './creation.js';
import { basesOf, type StoreFolder } from './folder.js';
import type { Identity } from './header.js';
import { leaseLost, type Locks } from './locks.js';

// An open file stays usable when it is deleted, moved or replaced, so writes to it would succeed and
// be lost. Any such change updates the directory's change time (ctime). So a quick check is one `stat`
// of the directory, and a full check of the files follows if that time has changed. A `stat` of the
// journal would cost far more: where the kernel keeps fine-grained timestamps, it makes the next write
// update the inode.

/** How often every process makes a full check, whatever the directory's change time says. */
export const FULL_CHECK_EVERY_MS = 500;
/** How long a writer may rely on a check. */
const TRUST_MS = 0.5;
/** Two changes within one tick of the system's clock may get the same time. */
const TICK_MS = 10;
/** How many times in a row a writer may lock a new lock file, only to find that one deleted too. */
const MOST_RENEWALS = 50;

/** Notices when the store or its lock file is deleted, replaced or rolled back while we have it open. */
export class DisplacementDetector {
  /** Our latest commit that is known to have gone to the store's files, and not to displaced ones. */
  confirmed = 0;
  readonly #folder: StoreFolder;
  readonly #identity: Identity;
  readonly #chain: Chain;
  readonly #locks: Locks;
  readonly #options: BackendOptions;
  /** The directory's change time at the last full check. `#seenSince` is when we first saw that value. */
  #seen: number | undefined;
  #seenSince = 0;
  #checkedAt = -Infinity;
  #fullyCheckedAt: number;
  /** Whether the directory may have changed since the lock's file was last found in it. */
  #mustCheckLockFile = true;
  #lockedAt = 0;
  #hasWarned = false;
  /** The displacement that `checkAfterSync` has found, if any. */
  #displaced: Displaced | undefined;

  constructor(
    folder: StoreFolder,
    identity: Identity,
    chain: Chain,
    locks: Locks,
    options: BackendOptions,
  ) {
    this.#folder = folder;
    this.#identity = identity;
    this.#chain = chain;
    this.#locks = locks;
    this.#options = options;
    this.#fullyCheckedAt = folder.fs.now();
  }

  /** Whether the last check is recent enough for a writer to rely on. */
  get isTrusted(): boolean {
    return this.#folder.fs.now() - this.#checkedAt < TRUST_MS;
  }

  /**
   * Reads new commits without the lock, and checks the files now and then. A store opened with `at`
   * shows a fixed generation, and is not checked.
   */
  read(mayLag: boolean): void {
    try {
      this.#chain.read(false);
      const isDue = this.#folder.fs.now() - this.#fullyCheckedAt >= FULL_CHECK_EVERY_MS;
      if (isDue && this.#options.at === undefined) this.#checkAsReader();
    } catch (error) {
      // After a repair this thread may hold commits that the disk has lost, so they stay readable.
      if (!(mayLag && error instanceof Displaced && error.isRepaired)) throw error;
      const { message } = unreadable(this.#folder.path, error);
      if (!this.#hasWarned) this.#options.warn({ code: 'PERDURE_WATCH_FAILED', message });
      this.#hasWarned = true;
    }
  }

  /**
   * Throws `Displaced` unless our files are still the store. It may read commits, so do not call it
   * during one.
   */
  check(): void {
    this.#chain.journal.checkRecords();
    this.#checkFolder(true);
  }

  /**
   * Call this after taking the lock, before reading. If only the lock file was deleted, it locks the
   * new one.
   */
  checkAfterLocking(timeoutMs: number): void {
    const now = (this.#lockedAt = this.#folder.fs.now());
    if (now - this.#checkedAt >= TRUST_MS) this.#checkFolder(true, this.#options.isStrict, now);
    this.#renewLock(timeoutMs);
  }

  /** Call this under the lock, right before a write. Unless `isExact`, a recent check is enough. */
  checkBeforeWriting(isExact: boolean): void {
    const { locking } = this.#identity;
    if (locking === 'lockfile' && !this.#locks.commit.isSafeToWrite())
      throw leaseLost(this.#folder.path);
    const now = this.#folder.fs.now();
    const wasTrusted = now - this.#checkedAt < TRUST_MS;
    if (wasTrusted && !isExact) return;
    const hasJustChecked =
      wasTrusted && this.#fullyCheckedAt >= this.#lockedAt && now > this.#lockedAt;
    this.#checkFolder(false, isExact && !hasJustChecked, now);
    const isRenewed = this.#renewLock(this.#options.lockTimeoutMs);
    if ((isRenewed || !wasTrusted) && this.#chain.journal.hasNewRecords())
      throw lockDeleted(this.#folder.path);
  }

  /** Throws if our commits up to `appended` went to files that are no longer the store. */
  checkAfterSync(appended: number, isClosed: boolean): void {
    if (appended <= this.confirmed) return;
    // A background sync may end after the store was closed. Closing has made this check already.
    if (isClosed && this.#displaced) throw displacedSync(this.#displaced);
    if (isClosed) return;
    try {
      this.check();
    } catch (error) {
      // The sync has succeeded, so a check that fails for any other reason is no cause to throw.
      if (error instanceof Displaced) throw displacedSync((this.#displaced = error));
    }
    this.confirmed = Math.max(this.confirmed, appended);
  }

  isInPlace(): boolean {
    this.#expireChecks();
    try {
      this.check();
      return true;
    } catch (error) {
      return !(this.explain(error) instanceof Displaced);
    }
  }

  /** Replaces an error about a missing or damaged file by `Displaced`, if the whole store was displaced. */
  explain(error: unknown): unknown {
    if (!isMissing(error) && codeOf(error) !== 'PERDURE_CORRUPT') return error;
    this.#expireChecks();
    try {
      this.#checkFolder(false);
    } catch (found) {
      // If only one file is affected, it may be plain damage, and the original error says more.
      const isWholeStore = found instanceof Displaced && found.path === this.#folder.path;
      if (isWholeStore) return found;
    }
    return error;
  }

  /**
   * Locks the new lock file if ours was deleted. Returns true in that case, and other processes may
   * then have written.
   */
  #renewLock(timeoutMs: number): boolean {
    if (!this.#mustCheckLockFile || this.#identity.locking === 'lockfile') return false;
    let renewals = 0;
    for (; !this.#locks.commit.isIntact(); renewals++) {
      if (renewals === MOST_RENEWALS) throw lockKeepsVanishing(this.#folder.path);
      this.#locks.renew(timeoutMs);
      this.#checkFolder(false);
    }
    this.#mustCheckLockFile = false;
    return renewals > 0;
  }

  #checkAsReader(): void {
    try {
      this.#checkFolder(true);
    } catch (error) {
      // Ignore other errors, such as too many open files: reading needs no new descriptor, so it can go on.
      if (error instanceof Displaced || codeOf(error)?.startsWith('PERDURE_')) throw error;
    }
  }

  /**
   * The quick check, followed by a full one if need be. Two changes in one clock tick leave the same
   * change time, so the second is noticed a tick later. With `isExact` it is noticed at once.
   */
  #checkFolder(mayCatchUp: boolean, isExact = true, now = this.#folder.fs.now()): void {
    const { fs, path } = this.#folder;
    try {
      const found = fs.changed(path);
      const isSame = found !== undefined && found === this.#seen;
      const tickEndsAt = this.#seenSince + TICK_MS;
      const mayHide = this.#fullyCheckedAt < tickEndsAt && (isExact || now >= tickEndsAt);
      if (!isSame || mayHide || now - this.#fullyCheckedAt >= FULL_CHECK_EVERY_MS) {
        this.#mustCheckLockFile = true;
        this.#checkFiles(mayCatchUp);
        if (!isSame) [this.#seen, this.#seenSince] = [found, fs.now()];
        this.#fullyCheckedAt = now;
      }
      this.#checkedAt = now;
    } catch (error) {
      this.#expireChecks();
      throw isMissing(error) ? new Displaced(path, 'was deleted or moved') : error;
    }
  }

  #checkFiles(mayCatchUp: boolean): void {
    const folder = this.#folder;
    const other = readOtherIdentity(folder, this.#identity);
    if (other) {
      const isRepaired =
        folder.fs.stat(folder.setAsidePath(folder.identity, other.id)) !== undefined;
      const problem = isRepaired ? 'was repaired' : 'was deleted and replaced by another store';
      throw new Displaced(folder.path, problem, isRepaired);
    }
    // A compaction also deletes files. If reading further leads to a newer journal, the cause was a
    // compaction, and the store is not displaced.
    for (let problem = this.#findProblem(); problem;) {
      const { journal } = this.#chain;
      if (mayCatchUp) this.#chain.read(false);
      problem = this.#findProblem();
      if (problem && mayCatchUp) this.#chain.read(false);
      if (problem && journal === this.#chain.journal) throw problem;
    }
  }

  /** Undefined if opening the store now would lead to our journal. Otherwise, the reason why it would not. */
  #findProblem(): Displaced | undefined {
    const folder = this.#folder;
    const { file, header } = this.#chain.journal;
    const listing = folder.list();
    if (!file.isAtPath()) return Displaced.replaced(file.path);
    const base = basesOf(listing).at(-1);
    if (base === undefined) return Displaced.replaced(folder.snapshot(header.generation - 1));
    if (base >= header.generation) return Displaced.overwritten(file.path);
    return listing.journals.includes(base + 1)
      ? undefined
      : Displaced.replaced(folder.journal(base + 1));
  }

  /** Makes a full check due at once. */
  #expireChecks(): void {
    this.#checkedAt = this.#fullyCheckedAt = -Infinity;
  }
}

function isMissing(error: unknown): boolean {
  return codeOf(error) === 'ENOENT' || codeOf(error) === 'ENOTDIR';
}
