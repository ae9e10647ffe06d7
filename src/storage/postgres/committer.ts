import type { PerdureError } from '../../errors.js';
import { blocking, type Steps } from '../async/steps.js';
import { inDoubt, isPassing, isReadOnly, overtaken, sweptAway, unwritable } from './failures.js';
import { checksumOf, commitFile, NewFile } from './files.js';
import { lastKnownOf } from './history.js';
import { writeTimeout } from './holders.js';
import { START_EXPIRY, STOP_EXPIRY } from './kept-lock.js';
import { randomId } from './schema.js';
import { detached, type Link } from './link.js';
import { IS_OWN_SESSION, isBlocked, lockSliceMs, type Parameter, type Query } from './protocol.js';
import type { Batch, Reader } from './reader.js';

/** A longer payload goes into a file, so that a batch of commits has a bounded size. */
const INLINE_BYTES = 64 << 10;
const LONGEST_WAIT_MS = 2 ** 31 - 1;
/** Writes that follow each other this closely keep the lock between them, and save a round trip each. */
const BURST_GAP_MS = 1;
/** For so long at most. Then the writer queues again. */
const TURN_MS = 4;
/** The time to claim a lock that was waited for in the background. It doubles each time that it was too short. */
const CLAIM_WITHIN_MS = 20;
/** By then that time is over a minute. The wait counts as run out, and the caller's deadline decides. */
const MOST_MISSED_GRANTS = 12;
const MOST_ATTEMPTS = 3;
const EMPTY = new Uint8Array();

// One statement commits and unlocks. The session's lock is swapped for the transaction's, which the
// server releases once the row is visible. A session that did not hold the lock inserts nothing.
// With $8, the session takes its lock back. Named locks belong to the same session, so a commit that is
// sent to it either lands while they are held, or not at all. Once it has its table, it cannot be
// repeated, so its waits get no limit: its notification queues behind the server's other commits.
const APPEND = `
  WITH held AS MATERIALIZED (SELECT pg_try_advisory_xact_lock($1) AS is_held,
    set_config('lock_timeout', '0', true) WHERE ${IS_OWN_SESSION})
  INSERT INTO perdure_commits SELECT $1, $2, $3, $4, $5, $6, $7 FROM held
  WHERE CASE WHEN NOT is_held THEN false WHEN NOT pg_advisory_unlock($1) THEN false
    WHEN $8 = 1 THEN pg_try_advisory_lock($1) ELSE true END
  RETURNING pg_notify('perdure_' || store, generation::text),
    CASE WHEN $8 = 1 THEN ${START_EXPIRY} ELSE ${STOP_EXPIRY} END`;

/** Takes a store's commit lock and appends under it, exactly once whatever happens to the connection. */
export class Committer {
  /** Set for good once a commit is in doubt. */
  failure: PerdureError | undefined;
  readonly #link: Link;
  readonly #store: string;
  readonly #reader: Reader;
  readonly #lockTimeoutMs: number;
  #writer = randomId();
  /** The session that may hold the lock, or 0. */
  #lockedIn = 0;
  /** The session and the time of the last commit. */
  #last = { session: 0, at: -Infinity };
  #turnEnds = 0;
  #claimWithinMs = CLAIM_WITHIN_MS;
  #premises: (() => boolean)[] = [];

  constructor(link: Link, store: string, reader: Reader, lockTimeoutMs: number) {
    this.#link = link;
    this.#store = store;
    this.#reader = reader;
    this.#lockTimeoutMs = lockTimeoutMs;
  }

  lock(): void {
    if (this.failure) throw this.failure;
    if (this.#premises.length > 0) this.#premises = [];
    const link = this.#link;
    const now = performance.now();
    const isBurst = now - this.#last.at < BURST_GAP_MS;
    if (link.claimKept()) {
      this.#lockedIn = this.#last.session;
      // Nobody else can have written, so there is nothing to read.
      if (isBurst && this.#lockedIn === link.liveSession) return;
      this.unlock();
    }
    try {
      blocking(link.persisting(() => this.#acquireAndRead(now + this.#lockTimeoutMs)));
      this.#turnEnds = isBurst ? performance.now() + TURN_MS : 0;
    } catch (error) {
      this.unlock();
      throw unwritable(this.#link.address.location, error);
    }
  }

  /** Returns false after about `waitMs`. Until its last step, the worker thread may let the lock go again. */
  *lockInBackground(waitMs: number): Steps<boolean> {
    if (this.failure) throw this.failure;
    this.#premises = [];
    this.#turnEnds = 0;
    try {
      for (let missed = 0; missed < MOST_MISSED_GRANTS; missed++) {
        const isClaimed = yield* this.#link.persisting(() => this.#awaitGrant(waitMs));
        const longerMs = Math.min(2 * this.#claimWithinMs, LONGEST_WAIT_MS);
        this.#claimWithinMs = isClaimed ? CLAIM_WITHIN_MS : longerMs;
        if (isClaimed) return true;
      }
      return false;
    } catch (error) {
      if (isBlocked(error)) return false;
      throw unwritable(this.#link.address.location, error);
    }
  }

  /** Throws if the lock was taken in a session that has been replaced. */
  checkLock(): void {
    if (this.#lockedIn !== 0 && this.#lockedIn !== this.#link.session)
      throw new Error('the connection was lost');
  }

  /** Notes what was found under the lock, and can change without a commit once the lock is lost. */
  relyOn(holds: () => boolean): void {
    if (this.#lockedIn !== 0) this.#premises.push(holds);
  }

  unlock(): void {
    if (this.#lockedIn !== 0) blocking(this.unlocking());
  }

  unlocking(): Steps<void> {
    const session = this.#lockedIn;
    this.#lockedIn = 0;
    return this.#link.unlocking(session, this.#store);
  }

  /** Commits the next generation, and releases the lock. */
  *append(payload: Buffer, checkNamedLocks: () => void, isInBackground: boolean): Steps<void> {
    try {
      checkNamedLocks();
      yield* this.#appendOnce(payload, checkNamedLocks, isInBackground);
      this.#reader.advance(this.#writer, payload.length);
    } catch (error) {
      // Others may have seen the commit on a server that then lost it. Our next is not that one.
      this.#writer = randomId();
      throw unwritable(this.#link.address.location, error);
    }
  }

  *#appendOnce(payload: Buffer, checkNamedLocks: () => void, isInBackground: boolean): Steps<void> {
    const link = this.#link;
    const { generation, writer } = this.#reader;
    const head = [this.#store, generation + 1, this.#writer, payload.length, checksumOf(payload)];
    for (let attempt = 1; ; attempt++) {
      const file = payload.length > INLINE_BYTES && (yield* this.#file(payload, isInBackground));
      const body = file ? [EMPTY, file.id] : [detached(payload), null];
      let failure: unknown;
      const isSent = this.#lockedIn === link.liveSession;
      try {
        if (isSent) return yield* this.#insert([...head, ...body], file ? file.statements : []);
      } catch (error) {
        failure = error;
      }
      if (isBlocked(failure)) throw yield* writeTimeout(link, this.#store, this.#lockTimeoutMs);
      if (isReadOnly(failure)) throw failure;
      const batch = yield* this.#relock(isSent);
      if (batch === 'landed') return;
      checkNamedLocks();
      if (isSent && (!isPassing(failure) || attempt >= MOST_ATTEMPTS)) throw failure;
      const { rows } = batch;
      const isUnchanged =
        rows.length === 1 && Number(rows[0][0]) === generation && rows[0][1] === writer;
      if (!isUnchanged || attempt > MOST_ATTEMPTS) throw overtaken(link.address.location, failure);
      if (!this.#premises.every((holds) => holds())) throw sweptAway(link.address.location);
    }
  }

  *#insert(values: Parameter[], before: Query[]): Steps<void> {
    const keeps = performance.now() < this.#turnEnds && this.#link.mayKeep && this.#store;
    const query = {
      name: 'append',
      text: APPEND,
      values: [...values, keeps ? 1 : 0],
      keeps,
      before,
    };
    if ((yield* this.#link.sending(query, 0, this.#lockTimeoutMs)).length === 0)
      throw new Error('the session no longer held the write lock');
    this.#last = { session: this.#lockedIn, at: performance.now() };
    this.#lockedIn = 0;
  }

  /**
   * In the background, the file's statements go with the commit's, so that the lock does not wait for this
   * thread's event loop. Otherwise they are sent now, one chunk at a time, which takes less memory.
   */
  *#file(payload: Buffer, isInBackground: boolean): Steps<{ id: string; statements: Query[] }> {
    const generation = this.#reader.generation + 1;
    if (isInBackground) return commitFile(this.#store, generation, payload);
    const file = yield* NewFile.start(this.#link, this.#store, { kind: 'commit', generation });
    try {
      yield* file.write(payload);
      yield* file.finish();
      return { id: file.id, statements: [] };
    } catch (error) {
      yield* file.discard();
      throw error;
    }
  }

  /**
   * Takes the lock again, and looks for our commit. With the lock in hand, the statement that was
   * sent has either ended or can never run.
   */
  *#relock(wasSent: boolean): Steps<Batch | 'landed'> {
    const link = this.#link;
    const deadline = performance.now() + this.#lockTimeoutMs + link.address.timeoutMs;
    try {
      return yield* link.persisting(() => this.#lookForCommit(deadline));
    } catch (error) {
      throw wasSent ? (this.failure = inDoubt(link.address.location, error)) : error;
    }
  }

  *#lookForCommit(deadline: number): Steps<Batch | 'landed'> {
    const link = this.#link;
    const generation = this.#reader.generation + 1;
    yield* this.unlocking();
    const batch = yield* this.#acquire(deadline);
    if ((yield* lastKnownOf(link, this.#store, this.#writer, generation)) < generation)
      return batch;
    // Its session may have ended before a standby had it. A later commit waits for both.
    yield* link.ask('UPDATE perdure_stores SET name = name WHERE id = $1', this.#store);
    return 'landed';
  }

  *#acquireAndRead(deadline: number): Steps<void> {
    yield* this.#reader.read(yield* this.#acquire(deadline));
  }

  *#acquire(deadline: number): Steps<Batch> {
    const link = this.#link;
    for (;;) {
      // Set first, since a statement can fail after the lock was granted.
      this.#lockedIn = link.session;
      try {
        return yield* this.#queue(deadline - performance.now());
      } catch (error) {
        if (!isBlocked(error)) throw error;
      }
      yield* this.unlocking();
      if (performance.now() >= deadline)
        throw yield* writeTimeout(link, this.#store, this.#lockTimeoutMs);
    }
  }

  /** Returns false if the lock arrived while this thread was busy, and has gone again. */
  *#awaitGrant(waitMs: number): Steps<boolean> {
    const link = this.#link;
    const grant = { key: this.#store, claimWithinMs: this.#claimWithinMs };
    let isClaimed = false;
    try {
      yield* this.#reader.read(yield* this.#queue(waitMs, grant));
      if ((isClaimed = link.claimGrant())) this.#lockedIn = link.session;
      return isClaimed;
    } finally {
      if (!isClaimed) link.forgoGrant();
    }
  }

  /** Waits in the server's queue for the lock, and gives the rows that the reader lacks. */
  *#queue(patienceMs: number, grant?: Query['grant']): Steps<Batch> {
    const link = this.#link;
    const from = this.#reader.generation;
    const waitMs = Math.max(Math.ceil(patienceMs), 1);
    // The long wait is for the lock alone. A wait for the table ends as soon as any other.
    const text = `SET LOCAL lock_timeout = ${waitMs > LONGEST_WAIT_MS ? 0 : waitMs};
      SELECT pg_advisory_lock(${this.#store}), set_config('lock_timeout', '${lockSliceMs(link.address.timeoutMs)}', true)
        WHERE ${IS_OWN_SESSION}; ${this.#reader.statement}`;
    return { from, rows: yield* link.sending({ text, grant }, waitMs, 0) };
  }
}
