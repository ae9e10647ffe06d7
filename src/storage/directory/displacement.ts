import { codeOf } from '../../errors.js';
import type { BackendOptions } from '../backend.js';
import type { Chain } from './chain.js';
import { readOtherIdentity } from './creation.js';
import { Displaced } from '../damage.js';
import { lockDeleted, lockKeepsVanishing, unreadable } from '../failures.js';
import { basesOf, type Folder } from './folder.js';
import type { Identity } from './header.js';
import { leaseLost, type Locks } from './locks.js';

// An open file stays usable when it is deleted, moved or replaced, so writes to it would succeed and
// go nowhere. Any such change shows in the directory's change time, so one `stat` of the directory
// tells whether a close look is needed. A `stat` of the journal would cost far more: where the kernel
// keeps fine-grained timestamps, it makes the next write update the inode.

/** How often every process looks closely, whatever the directory's change time says. */
export const PLACE_CHECK_MS = 500;
/** How long a writer may rely on a look. */
const TRUST_MS = 0.5;
/** Two changes within one tick of the system's clock may get the same time. */
const TICK_MS = 10;
/** How often in a row a writer takes a new lock file, only to find that one deleted too. */
const MOST_RENEWALS = 50;

/** Notices that the files which a process has open are no longer the store at its path, or its lock. */
export class DisplacementDetector {
  readonly #folder: Folder;
  readonly #identity: Identity;
  readonly #chain: Chain;
  readonly #locks: Locks;
  readonly #options: BackendOptions;
  /** The directory's change time at the last close look, and when that was first seen. */
  #seen: number | undefined;
  #seenSince = 0;
  #checkedAt = -Infinity;
  #fullyCheckedAt: number;
  /** Whether the directory may have changed since the lock's file was last found in it. */
  #doubtsLock = true;
  #lockedAt = 0;
  #hasWarned = false;

  constructor(
    folder: Folder,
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

  /** Whether a writer may rely on the last look. */
  get isTrusted(): boolean {
    return this.#folder.fs.now() - this.#checkedAt < TRUST_MS;
  }

  /** Catches up without the lock, and now and then looks. The past stays as it is, and needs no look. */
  read(mayLag: boolean): void {
    try {
      this.#chain.read(false);
      const isDue = this.#folder.fs.now() - this.#fullyCheckedAt >= PLACE_CHECK_MS;
      if (isDue && this.#options.at === undefined) this.#checkAsReader();
    } catch (error) {
      // After a repair this thread may hold commits that the disk has lost, so they stay readable.
      if (!(mayLag && error instanceof Displaced && error.isRepaired)) throw error;
      const { message } = unreadable(this.#folder.path, error);
      if (!this.#hasWarned) this.#options.warn({ code: 'PERDURE_WATCH_FAILED', message });
      this.#hasWarned = true;
    }
  }

  /** Throws `Displaced` unless the store is in its place. It may catch up, so not during a commit. */
  check(): void {
    this.#chain.journal.checkRecords();
    this.#checkFolder(true);
  }

  /** Before a new holder of the lock reads. If only the lock file was deleted, it takes the new one. */
  checkAfterLocking(timeoutMs: number): void {
    const now = (this.#lockedAt = this.#folder.fs.now());
    if (now - this.#checkedAt >= TRUST_MS) this.#checkFolder(true, this.#options.isStrict, now);
    this.#renewLock(timeoutMs);
  }

  /** Under the lock, right before a write. Unless `isExact`, a recent look will do. */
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

  isInPlace(): boolean {
    this.#expireChecks();
    try {
      this.check();
      return true;
    } catch (error) {
      return !(this.explain(error) instanceof Displaced);
    }
  }

  /** A better reason for a failure, if the store is no longer in its place. */
  explain(error: unknown): unknown {
    if (!isMissing(error) && codeOf(error) !== 'PERDURE_CORRUPT') return error;
    this.#expireChecks();
    try {
      this.#checkFolder(false);
    } catch (found) {
      // Damage that is found first may be all that is wrong, and then says more.
      const isWholeStore = found instanceof Displaced && found.path === this.#folder.path;
      if (isWholeStore) return found;
    }
    return error;
  }

  /** Returns whether the lock's file was gone, so that others may have written meanwhile. */
  #renewLock(timeoutMs: number): boolean {
    if (!this.#doubtsLock || this.#identity.locking === 'lockfile') return false;
    let renewals = 0;
    for (; !this.#locks.commit.isIntact(); renewals++) {
      if (renewals === MOST_RENEWALS) throw lockKeepsVanishing(this.#folder.path);
      this.#locks.renew(timeoutMs);
      this.#checkFolder(false);
    }
    this.#doubtsLock = false;
    return renewals > 0;
  }

  #checkAsReader(): void {
    try {
      this.#checkFolder(true);
    } catch (error) {
      // Reading needs no new descriptor, so it goes on when a look fails for want of one.
      if (error instanceof Displaced || codeOf(error)?.startsWith('PERDURE_')) throw error;
    }
  }

  /** A change in the same tick as the one before is noticed a tick later, or with `isExact` at once. */
  #checkFolder(mayCatchUp: boolean, isExact = true, now = this.#folder.fs.now()): void {
    const { fs, path } = this.#folder;
    try {
      const found = fs.changed(path);
      const isSame = found !== undefined && found === this.#seen;
      const tickEndsAt = this.#seenSince + TICK_MS;
      const mayHide = this.#fullyCheckedAt < tickEndsAt && (isExact || now >= tickEndsAt);
      if (!isSame || mayHide || now - this.#fullyCheckedAt >= PLACE_CHECK_MS) {
        this.#doubtsLock = true;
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
      const isRepaired = folder.fs.stat(folder.original(folder.identity, other.id)) !== undefined;
      const problem = isRepaired ? 'was repaired' : 'was deleted and replaced by another store';
      throw new Displaced(folder.path, problem, isRepaired);
    }
    // A compaction explains a missing file, if reading on then leads to another journal.
    for (let problem = this.#findProblem(); problem;) {
      const { journal } = this.#chain;
      if (mayCatchUp) this.#chain.read(false);
      problem = this.#findProblem();
      if (problem && mayCatchUp) this.#chain.read(false);
      if (problem && journal === this.#chain.journal) throw problem;
    }
  }

  /** Why an open of the store would not lead to our journal. */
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

  /** Makes the next look a close one, and due at once. */
  #expireChecks(): void {
    this.#checkedAt = this.#fullyCheckedAt = -Infinity;
  }
}

function isMissing(error: unknown): boolean {
  return codeOf(error) === 'ENOENT' || codeOf(error) === 'ENOTDIR';
}
