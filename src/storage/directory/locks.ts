import { clearInterval, setInterval } from 'node:timers';
import { codeOf, ignoreErrors, PerdureError } from '../../errors.js';
import { immediately } from '../async/steps.js';
import type { NamedLock } from '../backend.js';
import { createLock, lockPath } from '../disk/create-lock.js';
import { FileLock, type Lock, lockTimeout } from '../disk/lock.js';
import type { Locking } from '../disk/locking.js';
import { AWAITING, COMMITTING, Turnstile } from '../disk/turnstile.js';
import type { StoreFolder } from './folder.js';

const CREATION_PAUSE_MS = 10;
/**
 * A wait that times out on a deleted lock file starts again on the new file. This is the most waits
 * for one `acquire`.
 */
const MAX_WAITS = 3;
/**
 * The index lock is a named lock with this fixed hash. Hashing a name would make a plain write load
 * `node:crypto`.
 */
const INDEX_LOCK_HASH = '0'.repeat(32);
const NAMED_LOCK_FILE = /^perdure\.([0-9a-f]{32}(\.gate)?)\.(lock|lease)$/;
/**
 * If the commit lock's file is deleted and made again, another process may still hold the deleted
 * one. That process notices within a millisecond, unless it is descheduled. So the new file's first
 * holder waits this long.
 */
const FENCE_MS = 100;
const NAMED_LOCK_CHECK_MS = 250;
const SWEEP_EVERY_MS = 10_000;
/**
 * How many times a waiter pauses for another process's sweep to end. Limited, since the sweeper may
 * be suspended.
 */
const SWEEP_PAUSES = 50;
const SWEEP_PAUSE_MS = 2;
const CURES = {
  flock: 'Keep transactions short, look for a suspended process, or raise lockTimeout.',
  lockfile:
    'Keep transactions short or raise lockTimeout; if the holder is gone, run perdure unlock.',
};

type LockFolder = Pick<StoreFolder, 'fs' | 'path'>;

/** The locks of one store: for commits, for compaction, for the index file, and named ones for `withLock`. */
export class Locks {
  /** Held around every change to a journal. */
  readonly commit: Lock;
  /** Held for the whole of a compaction. */
  readonly compaction: Lock;
  /**
   * Whether `awaitTurn` has taken the commit lock. If so, `acquire` must follow at once, and does not
   * wait.
   */
  isTaken = false;
  readonly #folder: LockFolder;
  readonly #locking: Locking;
  readonly #gate: Lock;
  readonly #turnstile: Turnstile;
  #nextSweep = -Infinity;
  /**
   * Whether the next holder must wait {@link FENCE_MS}. Undefined before the first try for the commit
   * lock.
   */
  #needsFence: boolean | undefined;

  constructor(folder: LockFolder, locking: Locking) {
    this.#folder = folder;
    this.#locking = locking;
    this.commit = this.#make('commit');
    this.compaction = this.#make('compaction');
    this.#gate = this.#make('gate');
    this.#turnstile = new Turnstile(folder.fs, this.commit, this.#gate);
  }

  /** Takes the commit lock, or throws `PERDURE_LOCK_TIMEOUT`. `meanwhile` runs after each pause. */
  acquire(timeoutMs: number, meanwhile?: () => void): void {
    this.#needsFence ??= this.#isCommitLockNew();
    for (let waits = 1; !this.isTaken && !this.#turnstile.acquire(timeoutMs, meanwhile); waits++) {
      if (waits === MAX_WAITS || !this.#isCommitLockDeleted()) throw this.timedOut(timeoutMs);
      this.#forgetCommitLock();
    }
    if (this.#needsFence) this.#folder.fs.sleep(FENCE_MS);
    this.#needsFence = this.isTaken = false;
  }

  /** Waits for the commit lock without blocking: yields the milliseconds to pause. Sets `isTaken`. */
  *awaitTurn(timeoutMs: number): Generator<number, void> {
    const turnstile = this.#turnstile;
    this.#needsFence ??= this.#isCommitLockNew();
    this.isTaken = turnstile.retake() || (yield* turnstile.acquireSteps(timeoutMs, COMMITTING));
    if (!this.isTaken && this.#isCommitLockDeleted()) this.#forgetCommitLock();
  }

  timedOut(timeoutMs: number, lock = this.commit): PerdureError {
    const what = `the lock of ${this.#folder.path}`;
    return lockTimeout(what, timeoutMs, lock.holder(), CURES[this.#locking]);
  }

  /**
   * Takes the commit lock of a store that does not exist yet. Two creators may differ in `locking`, so
   * each takes its own kind of lock and then checks that the other kind is free. They cannot both go
   * ahead.
   */
  acquireToCreate(timeoutMs: number): void {
    const { fs } = this.#folder;
    const otherKind = this.#locking === 'flock' ? 'lockfile' : 'flock';
    const other = this.#make('commit', otherKind);
    this.#needsFence = false;
    try {
      for (const deadline = fs.now() + timeoutMs; ; fs.sleep(CREATION_PAUSE_MS * Math.random())) {
        this.acquire(timeoutMs);
        if (!fs.stat(this.#pathOf('commit', otherKind)) || isFree(other)) return;
        this.commit.release();
        if (fs.now() >= deadline) throw this.timedOut(timeoutMs, other);
      }
    } finally {
      other.close();
    }
  }

  /** Drops a commit lock whose file was deleted, and takes the lock on the current file. */
  renew(timeoutMs: number): void {
    this.#forgetCommitLock();
    this.acquire(timeoutMs);
  }

  /** Runs `read` only if no write is in progress. With `flock`, none can start meanwhile. Creates no file. */
  whileIdle(read: () => void): void {
    const { fs } = this.#folder;
    const path = this.#pathOf('commit');
    if (!fs.stat(path)) return read();
    if (this.#locking === 'lockfile') return;
    whileHolding(new FileLock(fs, path, 'read'), read);
  }

  named(name: string): NamedLock {
    return this.#withHash(hashOf(name));
  }

  /**
   * Whether anyone holds a named lock. If a dead holder left its file, this takes the lock briefly and
   * removes it.
   */
  isHeld(name: string): boolean {
    const hash = hashOf(name);
    if (!this.#folder.fs.stat(this.#pathOf(hash))) return false;
    let isHeld = true;
    whileHolding(this.#makeTransient(hash), () => (isHeld = false));
    return isHeld;
  }

  /** Held while an index file is written. */
  index(): NamedLock {
    return this.#withHash(INDEX_LOCK_HASH);
  }

  #withHash(hash: string): NamedLock {
    const lost = new AbortController();
    const explain = this.#locking === 'lockfile' ? leaseLost : namedLockDeleted;
    const signalLoss = () => lost.abort(explain(this.#folder.path));
    const lock = this.#makeTransient(hash, signalLoss);
    const gate = this.#makeTransient(`${hash}.gate`);
    let timer: NodeJS.Timeout | undefined;
    const check = () => lock.isIntact() || signalLoss();
    const startChecks = () => {
      if (this.#locking === 'lockfile') return;
      timer = setInterval(() => ignoreErrors(check), NAMED_LOCK_CHECK_MS).unref();
    };
    return {
      lost: lost.signal,
      acquireSteps: (timeoutMs) =>
        afterAcquiring(this.#acquireNamed(lock, gate, timeoutMs), startChecks),
      confirm: () => lock.confirm(),
      signalLoss,
      holder: () => immediately(lock.holder()),
      close() {
        clearInterval(timer);
        for (const each of [gate, lock]) each.close();
      },
    };
  }

  close(): void {
    for (const lock of [this.commit, this.compaction, this.#gate]) lock.close();
  }

  #isCommitLockNew(): boolean {
    return this.#locking === 'flock' && !this.#folder.fs.stat(this.#pathOf('commit'));
  }

  /** The holder of a deleted lock file can no longer commit, so nobody needs to wait for it. */
  #isCommitLockDeleted(): boolean {
    return this.#locking === 'flock' && !this.commit.isIntact();
  }

  #forgetCommitLock(): void {
    this.commit.close();
    this.#gate.close();
    this.#needsFence = true;
  }

  *#acquireNamed(lock: Lock, gate: Lock, timeoutMs: number): Generator<number, boolean> {
    ignoreErrors(() => this.#sweep());
    if (yield* new Turnstile(this.#folder.fs, lock, gate).acquireSteps(timeoutMs, AWAITING))
      return true;
    // Another process may have held the lock only to sweep it. So try once more while no sweep can run.
    const sweep = this.#makeTransient('sweep');
    try {
      for (let i = 0; i < SWEEP_PAUSES && !sweep.tryAcquire(); i++) yield SWEEP_PAUSE_MS;
      return lock.tryAcquire();
    } finally {
      sweep.close();
    }
  }

  /** Removes the files of named locks whose holders were killed, by taking and releasing each. */
  #sweep(): void {
    const { fs, path } = this.#folder;
    if (fs.now() < this.#nextSweep) return;
    this.#nextSweep = fs.now() + SWEEP_EVERY_MS;
    const purposes = fs.list(path).flatMap((name) => NAMED_LOCK_FILE.exec(name)?.[1] ?? []);
    whileHolding(this.#makeTransient('sweep'), () => {
      for (const purpose of purposes)
        ignoreErrors(() => whileHolding(this.#makeTransient(purpose)));
    });
  }

  #makeTransient(purpose: string, onLost?: () => void): Lock {
    const { fs, path: folder } = this.#folder;
    return createLock(fs, { folder, purpose, locking: this.#locking, isTransient: true, onLost });
  }

  #make(purpose: string, locking = this.#locking): Lock {
    return createLock(this.#folder.fs, { folder: this.#folder.path, purpose, locking });
  }

  #pathOf(purpose: string, locking = this.#locking): string {
    return lockPath({ folder: this.#folder.path, purpose, locking });
  }
}

function hashOf(name: string): string {
  const { createHash } = process.getBuiltinModule('node:crypto');
  return createHash('sha256').update(name, 'utf16le').digest('hex').slice(0, 32);
}

/** Runs the steps of a wait for a lock, and then `step` if they took it. */
function* afterAcquiring(
  steps: Generator<number, boolean>,
  step: () => void,
): Generator<number, boolean> {
  const isHeld = yield* steps;
  if (isHeld) step();
  return isHeld;
}

/** Runs `step` if the lock is free, and closes the lock either way. */
function whileHolding(lock: Lock, step?: () => void): void {
  try {
    if (lock.tryAcquire()) step?.();
  } finally {
    lock.close();
  }
}

/** Tries to take a lock. A kind of lock that this file system does not support counts as free. */
function isFree(lock: Lock): boolean {
  try {
    return lock.tryAcquire();
  } catch (error) {
    if (codeOf(error) === 'PERDURE_UNSUPPORTED') return true;
    throw error;
  }
}

function namedLockDeleted(path: string): PerdureError {
  return new PerdureError(
    'PERDURE_WRITE_FAILED',
    `The file of a lock of ${path} was deleted while it was held, so another process may hold it now. Leave lock files in place, and try again.`,
  );
}

/** The error for a holder that finds its lock gone. */
export function leaseLost(path: string): PerdureError {
  return new PerdureError(
    'PERDURE_WRITE_FAILED',
    `A lock of ${path} was taken away: its lease ran out, or it was freed by hand. Keep the work under a lock short, and try again.`,
  );
}

/** Tries a lock once, and closes it on failure. Returns false instead of sleeping for a second try. */
export function tryOnce(lock: NamedLock): boolean {
  const steps = lock.acquireSteps(0);
  let isHeld = false;
  try {
    for (;;) {
      const { value } = steps.next();
      if (typeof value !== 'object') return (isHeld = value === true);
      value.block();
    }
  } finally {
    steps.return(false);
    if (!isHeld) lock.close();
  }
}
