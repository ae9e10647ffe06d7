import { dirname, join } from 'node:path';
import { codeOf, ignoreErrors } from '../../errors.js';
import { File } from './file.js';
import type { FileSystem } from './file-system.js';
import { leaseLibrary } from './lease-library.js';
import type { Lock } from './lock.js';
import { describeOwner, ownersOn } from './owner.js';
import { randomBytes } from './paths.js';
import { isInUse } from './rename.js';
import { isLeftOver, removeLater } from './stuck-tokens.js';

/** The term of a lease: how long it lasts without renewal, if we cannot tell whether its holder is alive. */
export const LEASE_MS = 10_000;
const RENEW_EVERY_MS = 1000;
const MOST_LAST_SEEN = 1000;
/**
 * After this many `isBeingRemoved` errors in a row, over at least `REFUSED_MS`, the cause is not a race
 * with another process, and the error is thrown.
 */
const MOST_REFUSALS = 20;
const REFUSED_MS = 5000;

/**
 * For each lease whose holder may or may not be alive: its tokens and modification time, and since
 * when, on our own monotonic clock, we have seen them unchanged. All of a thread's `Lease` objects
 * share this, so that several short waits can add up to `LEASE_MS`.
 */
const lastSeen = new Map<string, { fingerprint: string; at: number }>();

let leaseCount = 0;

/**
 * Whether this is an error that Windows gives for a file or folder that is being removed. An
 * `EPERM` may also mean a lack of rights.
 */
const isBeingRemoved = (error: unknown) => isInUse(error) || codeOf(error) === 'ENOTEMPTY';

/**
 * Whether a name in a lease's directory is a token. Hidden files, such as `.DS_Store` or one being
 * deleted, are not.
 */
export const isToken = (name: string): boolean => !name.startsWith('.');

/**
 * A lock for file systems without `flock`. It is a directory, which proper-lockfile creates, renews
 * and removes.
 *
 * On its own, that library would take the lock from a holder that is merely busy, and later let
 * that holder remove the new holder's lock. So each claimant puts a token in the directory: an
 * empty file whose name identifies its thread. The holder is whoever has the only token, and only
 * this class decides when a token is abandoned.
 */
export class Lease implements Lock {
  readonly #fs: FileSystem;
  readonly #path: string;
  readonly #onLost: () => void;
  /** The name under which proper-lockfile tracks this object. */
  readonly #key = String(leaseCount++);
  /** Our token. Each claim gets a new one, so that a delayed removal of an old token does no harm. */
  #token: string | undefined;
  /**
   * When the token got its current name. No waiter can have started to count the lease's term
   * before then.
   */
  #namedAt = 0;
  #refusals: { count: number; since: number } | undefined;
  #release: (() => void) | undefined;
  #renewedAt = new Date(0);

  constructor(fs: FileSystem, path: string, onLost = () => {}) {
    this.#fs = fs;
    this.#path = path;
    this.#onLost = onLost;
  }

  tryAcquire(): boolean {
    this.release();
    try {
      const isTaken = this.#clearAbandoned() && this.#take();
      this.#refusals = undefined;
      return isTaken;
    } catch (error) {
      if (!isBeingRemoved(error)) throw error;
      const now = this.#fs.now();
      const refusals = (this.#refusals ??= { count: 0, since: now });
      if (++refusals.count < MOST_REFUSALS || now - refusals.since < REFUSED_MS) return false;
      this.#refusals = undefined;
      throw error;
    }
  }

  release(): void {
    if (!this.#release) return;
    ignoreErrors(this.#release);
    this.#release = undefined;
    this.#giveUp();
    this.#token = undefined;
  }

  isIntact(): boolean {
    try {
      return this.#hasToken();
    } catch (error) {
      if (isBeingRemoved(error)) return false;
      throw error;
    }
  }

  /**
   * As `isIntact`, for a holder that is about to write. If true, at least half a term is left for the
   * write.
   */
  isSafeToWrite(): boolean {
    return this.#fs.now() - this.#namedAt < LEASE_MS / 2 ? this.isIntact() : this.confirm();
  }

  /**
   * As `isIntact`, and starts a new term atomically, by renaming the token. A waiter removes an
   * expired token by its old name, so either that removal or this rename succeeds, but never both.
   */
  confirm(): boolean {
    if (!this.#token) return false;
    const [token, now] = [this.#newToken(), this.#fs.now()];
    try {
      this.#fs.rename(join(this.#path, this.#token), join(this.#path, token));
    } catch {
      // A full disk may refuse the rename of a token that is there.
      return this.isIntact();
    }
    [this.#token, this.#namedAt] = [token, now];
    return true;
  }

  holder(): string | undefined {
    let token: string | undefined;
    ignoreErrors(() => (token = this.#names()?.find(isToken)));
    return token && describeOwner(token);
  }

  close(): void {
    this.release();
  }

  #hasToken(): boolean {
    return !!this.#token && this.#fs.stat(join(this.#path, this.#token)) !== undefined;
  }

  #newToken(): string {
    return `${ownersOn(this.#fs).self()}+${randomBytes(6).toString('hex')}`;
  }

  #take(): boolean {
    const token = this.#newToken();
    try {
      this.#release = leaseLibrary().lockSync(join(this.#path, this.#key), {
        lockfilePath: this.#path,
        realpath: false,
        stale: Infinity,
        update: RENEW_EVERY_MS,
        onCompromised: this.#onLost,
        fs: {
          mkdirSync: () => this.#claim(token),
          rmdirSync: () => this.#giveUp(),
          statSync: () => this.#stat(),
          utimesSync: (_: string, time: Date) => this.#renew(time),
        },
      });
      return true;
    } catch (error) {
      this.#giveUp();
      this.#token = undefined;
      if (codeOf(error) === 'ELOCKED') return false;
      throw error;
    }
  }

  /** Each claimant writes its token before it lists the directory, so at most one finds its token alone. */
  #claim(token: string): void {
    try {
      this.#fs.makeOneDirectory(this.#path);
      [this.#token, this.#namedAt] = [token, this.#fs.now()];
      new File(this.#fs, join(this.#path, token), 'create').close();
      if (this.#names()?.filter(isToken).length === 1) return;
    } catch (error) {
      // A waiter may have removed the directory while it was still empty.
      const isRemoved = codeOf(error) === 'ENOENT' && this.#fs.stat(dirname(this.#path));
      if (codeOf(error) !== 'EEXIST' && !isRemoved) throw error;
    }
    throw Object.assign(new Error('the lease is taken'), { code: 'ELOCKED' });
  }

  /**
   * proper-lockfile treats a lease as lost if its modification time changes, but another process's
   * failed claim changes that time too. So while our token exists, this reports the time that
   * proper-lockfile last set.
   */
  #stat(): { mtime: Date } {
    if (this.#hasToken()) return { mtime: this.#renewedAt };
    throw Object.assign(new Error('the lease is lost'), { code: 'ENOENT' });
  }

  #renew(time: Date): void {
    this.#fs.touch(this.#path, time.getTime());
    this.#renewedAt = time;
    // A lease may be held for months. `self` touches this thread's beacon, which keeps it from being
    // cleaned away.
    ownersOn(this.#fs).self();
  }

  /**
   * Removes the lease if it is abandoned, and returns false if it is still held. If the removal fails,
   * the claim that follows finds the directory and fails in turn.
   */
  #clearAbandoned(): boolean {
    const names = this.#names();
    if (!names) return true;
    const owners = ownersOn(this.#fs);
    const tokens = names.filter(isToken);
    const others = tokens.filter((token) => !isLeftOver(token));
    if (others.some((token) => owners.isAlive(token) ?? !this.#hasExpired(tokens))) return false;
    for (const name of names) this.#remove(name);
    ignoreErrors(() => this.#fs.removeDirectory(this.#path));
    return true;
  }

  #hasExpired(tokens: string[]): boolean {
    let fingerprint = '';
    ignoreErrors(() => (fingerprint = `${tokens.join()} ${this.#fs.modified(this.#path)}`));
    const now = this.#fs.now();
    const seen = lastSeen.get(this.#path);
    if (seen?.fingerprint === fingerprint) return fingerprint !== '' && now - seen.at >= LEASE_MS;
    if (!seen && lastSeen.size >= MOST_LAST_SEEN) lastSeen.clear();
    lastSeen.set(this.#path, { fingerprint, at: now });
    return false;
  }

  /** Removes our own token, now or later. */
  #giveUp(): void {
    const token = this.#token;
    if (token && !this.#remove(token)) removeLater(token, () => this.#remove(token));
  }

  /**
   * Removes a token, and returns whether it is gone. The directory is removed too, but only if the
   * token was there and nothing else is. A directory that stays behind is removed by the next
   * claimant.
   */
  #remove(token: string): boolean {
    try {
      this.#fs.remove(join(this.#path, token));
    } catch (error) {
      return codeOf(error) === 'ENOENT';
    }
    ignoreErrors(() => this.#fs.removeDirectory(this.#path));
    return true;
  }

  #names(): string[] | undefined {
    try {
      return this.#fs.list(this.#path);
    } catch (error) {
      if (codeOf(error) === 'ENOENT') return undefined;
      throw error;
    }
  }
}
