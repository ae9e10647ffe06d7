import { dirname, join } from 'node:path';
import { ignoreErrors, codeOf } from '../../errors.js';
import type { FileSystem } from './file-system.js';
import { File } from './file.js';
import { leaseLibrary } from './lease-library.js';
import { isLeftOver, removeLater } from './leftovers.js';
import type { Lock } from './lock.js';
import { describeOwner, ownersOn } from './owner.js';
import { randomBytes } from './paths.js';
import { isInUse } from './rename.js';

/** How long a holder that cannot be seen may go without renewing its lease. */
export const LEASE_MS = 10_000;
const RENEW_EVERY_MS = 1000;
const MOST_LAST_SEEN = 1000;
/** Refusals that go on for so many attempts, and for so long, are not the work of a rival. */
const MOST_REFUSALS = 20;
const REFUSED_MS = 5000;

/**
 * How each lease of a holder that cannot be seen looked when it last changed, by our own steady clock.
 * Kept for the thread, so that waits shorter than a term add up.
 */
const lastSeen = new Map<string, { fingerprint: string; at: number }>();

let leaseCount = 0;

/** How Windows answers for a file or folder that is being removed. It also says `EPERM` for a lack of rights. */
const isRefusal = (error: unknown) => isInUse(error) || codeOf(error) === 'ENOTEMPTY';

/** A hidden name in a lease's directory, such as `.DS_Store` or that of a file being deleted, is no token. */
export const isToken = (name: string): boolean => !name.startsWith('.');

/**
 * A lock for file systems without `flock`: a directory, which proper-lockfile makes, renews and
 * removes. Left to itself it would take the lock from a busy holder, and let that one remove its
 * successor's. So the holder is whoever has the only file in the directory, a token that names it,
 * and only this class decides when a token has been abandoned.
 */
export class Lease implements Lock {
  readonly #fs: FileSystem;
  readonly #path: string;
  readonly #onLost: () => void;
  /** What the library knows this object by. */
  readonly #key = String(leaseCount++);
  /** A new one for each claim, so that the late removal of an old one does no harm. */
  #token: string | undefined;
  /** When the token got its name. No waiter can have seen it unchanged for longer. */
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
      if (!isRefusal(error)) throw error;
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
      if (isRefusal(error)) return false;
      throw error;
    }
  }

  /** As `isIntact`, for a holder that is about to write: at least half a term is then left to do so. */
  isSafeToWrite(): boolean {
    return this.#fs.now() - this.#namedAt < LEASE_MS / 2 ? this.isIntact() : this.confirm();
  }

  /**
   * As `isIntact`, and starts a new term in the same step. A waiter removes the token by the name that
   * it saw run out, so of that removal and this rename only one can succeed.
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

  /** Two who claim at once both write their token before they look, so at most one is alone. */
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

  /** The library gives up a lease whose time has changed, which a rival's failed claim does too. */
  #stat(): { mtime: Date } {
    if (this.#hasToken()) return { mtime: this.#renewedAt };
    throw Object.assign(new Error('the lease is lost'), { code: 'ENOENT' });
  }

  #renew(time: Date): void {
    this.#fs.touch(this.#path, time.getTime());
    this.#renewedAt = time;
    // A lease may be held for months, and asking for our name keeps our beacon fresh.
    ownersOn(this.#fs).self();
  }

  /** Returns whether a claim is worth making. After a removal that failed, it finds the directory there. */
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
   * Returns whether the token is gone. The directory goes only with a token that was there, and only if
   * it is then empty. One that stays is removed by the next who wants the lease.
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
