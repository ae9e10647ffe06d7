import type { PerdureError } from '../../errors.js';
import { blocking, type Steps } from '../async/steps.js';
import { type Connection, copyForWorker } from './connection.js';
import {
  attachmentRemoved,
  isReadOnly,
  isTransient,
  otherWroteFirst,
  outcomeUnknown,
  unwritable,
} from './failures.js';
import { checksumOf, commitFile, FileUpload } from './files.js';
import { lastCommitOf } from './history.js';
import { writeTimeout } from './holders.js';
import { START_EXPIRY, STOP_EXPIRY } from './kept-lock.js';
import {
  IS_OWN_SESSION,
  isBlocked,
  lockSliceMs,
  type Parameter,
  type SqlQuery,
} from './protocol.js';
import type { Batch, Reader } from './reader.js';
import { randomId } from './schema.js';

/** A longer payload is stored as a file, so that a batch of commit rows has a bounded size. */
const INLINE_BYTES = 64 << 10;
const LONGEST_WAIT_MS = 2 ** 31 - 1;
/**
 * Writes that follow each other this closely are a burst. They keep the lock between them, which
 * saves a round trip each.
 */
const BURST_GAP_MS = 1;
/** After this long a burst releases the lock, and queues behind the other writers. */
const LONGEST_BURST_MS = 4;
/**
 * How long this thread has to claim a lock that was granted in the background, before the worker
 * releases it. The time doubles after each missed claim.
 */
const CLAIM_WITHIN_MS = 20;
/**
 * After this many missed claims, the time to claim is over a minute. The wait then counts as timed
 * out, and the caller's deadline decides whether to try again.
 */
const MOST_MISSED_GRANTS = 12;
const MOST_TRIES = 3;
const EMPTY = new Uint8Array();

// One statement commits and unlocks. $1 to $7 are the row, and $8 is 1 to keep the lock.
//
// It swaps the session-level lock for a transaction-level one, which the server releases once the
// row is visible. A session that did not hold the lock inserts nothing. Named locks belong to the
// same session, so the commit either lands while they are held, or not at all.
//
// Once the statement has its lock on the table, it turns `lock_timeout` off. From then on it cannot
// be repeated, so it must not time out, even if its notification has to wait behind the server's
// other commits.
const APPEND = `
  WITH held AS MATERIALIZED (SELECT pg_try_advisory_xact_lock($1) AS is_held,
    set_config('lock_timeout', '0', true) WHERE ${IS_OWN_SESSION})
  INSERT INTO perdure_commits SELECT $1, $2, $3, $4, $5, $6, $7 FROM held
  WHERE CASE WHEN NOT is_held THEN false WHEN NOT pg_advisory_unlock($1) THEN false
    WHEN $8 = 1 THEN pg_try_advisory_lock($1) ELSE true END
  RETURNING pg_notify('perdure_' || store, generation::text),
    CASE WHEN $8 = 1 THEN ${START_EXPIRY} ELSE ${STOP_EXPIRY} END`;

/**
 * Takes a store's write lock and appends commits under it. A lost connection never makes a commit
 * land twice.
 */
export class Committer {
  /** Set once the outcome of a commit is unknown. Every later write throws it. */
  failure: PerdureError | undefined;
  readonly #connection: Connection;
  readonly #store: string;
  readonly #reader: Reader;
  readonly #lockTimeoutMs: number;
  #writer = randomId();
  /** The session that may hold the lock, or 0. */
  #lockSession = 0;
  /** The session and the time of this writer's last commit. */
  #last = { session: 0, at: -Infinity };
  #burstEndsAt = 0;
  #claimWithinMs = CLAIM_WITHIN_MS;
  /** What the next commit relies on. See `relyOn`. */
  #preconditions: (() => boolean)[] = [];

  constructor(connection: Connection, store: string, reader: Reader, lockTimeoutMs: number) {
    this.#connection = connection;
    this.#store = store;
    this.#reader = reader;
    this.#lockTimeoutMs = lockTimeoutMs;
  }

  lock(): void {
    if (this.failure) throw this.failure;
    if (this.#preconditions.length > 0) this.#preconditions = [];
    const connection = this.#connection;
    const now = performance.now();
    const isBurst = now - this.#last.at < BURST_GAP_MS;
    if (connection.claimKept()) {
      this.#lockSession = this.#last.session;
      // The lock was never released, so nobody else has written and there is nothing to read.
      if (isBurst && this.#lockSession === connection.liveSession) return;
      this.unlock();
    }
    try {
      blocking(connection.retrying(() => this.#acquireAndRead(now + this.#lockTimeoutMs)));
      this.#burstEndsAt = isBurst ? performance.now() + LONGEST_BURST_MS : 0;
    } catch (error) {
      this.unlock();
      throw unwritable(this.#connection.config.location, error);
    }
  }

  /**
   * Returns whether it got the lock within about `waitMs`. Until the last step claims the lock, the
   * worker thread may release it again.
   */
  *lockInBackground(waitMs: number): Steps<boolean> {
    if (this.failure) throw this.failure;
    this.#preconditions = [];
    this.#burstEndsAt = 0;
    try {
      for (let missed = 0; missed < MOST_MISSED_GRANTS; missed++) {
        const isClaimed = yield* this.#connection.retrying(() => this.#awaitGrant(waitMs));
        const longerMs = Math.min(2 * this.#claimWithinMs, LONGEST_WAIT_MS);
        this.#claimWithinMs = isClaimed ? CLAIM_WITHIN_MS : longerMs;
        if (isClaimed) return true;
      }
      return false;
    } catch (error) {
      if (isBlocked(error)) return false;
      throw unwritable(this.#connection.config.location, error);
    }
  }

  /** Throws if the lock was taken in a session that has since been replaced. */
  checkLock(): void {
    if (this.#lockSession !== 0 && this.#lockSession !== this.#connection.session)
      throw new Error('the connection was lost');
  }

  /**
   * Records a condition that the next commit depends on, such as that an attachment exists. If the
   * lock is lost, another client can break the condition without making a commit, so it is checked
   * again before our commit is resent.
   */
  relyOn(holds: () => boolean): void {
    if (this.#lockSession !== 0) this.#preconditions.push(holds);
  }

  unlock(): void {
    if (this.#lockSession !== 0) blocking(this.unlocking());
  }

  unlocking(): Steps<void> {
    const session = this.#lockSession;
    this.#lockSession = 0;
    return this.#connection.unlocking(session, this.#store);
  }

  /** Commits the next generation, and releases the lock unless a burst keeps it. */
  *append(payload: Buffer, checkNamedLocks: () => void, isInBackground: boolean): Steps<void> {
    try {
      checkNamedLocks();
      yield* this.#appendOnce(payload, checkNamedLocks, isInBackground);
      this.#reader.advance(this.#writer, payload.length);
    } catch (error) {
      // Others may have seen this commit on a server that then lost it. A new writer id keeps our
      // next commit, which may have the same generation, from being mistaken for the lost one.
      this.#writer = randomId();
      throw unwritable(this.#connection.config.location, error);
    }
  }

  *#appendOnce(payload: Buffer, checkNamedLocks: () => void, isInBackground: boolean): Steps<void> {
    const connection = this.#connection;
    const { generation, writer } = this.#reader;
    const head = [this.#store, generation + 1, this.#writer, payload.length, checksumOf(payload)];
    for (let tries = 1; ; tries++) {
      const file = payload.length > INLINE_BYTES && (yield* this.#file(payload, isInBackground));
      const body = file ? [EMPTY, file.id] : [copyForWorker(payload), null];
      let failure: unknown;
      const isSent = this.#lockSession === connection.liveSession;
      try {
        if (isSent) return yield* this.#insert([...head, ...body], file ? file.statements : []);
      } catch (error) {
        failure = error;
      }
      if (isBlocked(failure))
        throw yield* writeTimeout(connection, this.#store, this.#lockTimeoutMs);
      if (isReadOnly(failure)) throw failure;
      const batch = yield* this.#relock(isSent);
      if (batch === 'landed') return;
      checkNamedLocks();
      if (isSent && (!isTransient(failure) || tries >= MOST_TRIES)) throw failure;
      const { rows } = batch;
      const isUnchanged =
        rows.length === 1 && Number(rows[0][0]) === generation && rows[0][1] === writer;
      if (!isUnchanged || tries > MOST_TRIES)
        throw otherWroteFirst(connection.config.location, failure);
      if (!this.#preconditions.every((holds) => holds()))
        throw attachmentRemoved(connection.config.location);
    }
  }

  *#insert(values: Parameter[], before: SqlQuery[]): Steps<void> {
    const keeps = performance.now() < this.#burstEndsAt && this.#connection.mayKeep && this.#store;
    const query = {
      name: 'append',
      text: APPEND,
      values: [...values, keeps ? 1 : 0],
      keeps,
      before,
    };
    if ((yield* this.#connection.sending(query, 0, this.#lockTimeoutMs)).length === 0)
      throw new Error('the session no longer held the write lock');
    this.#last = { session: this.#lockSession, at: performance.now() };
    this.#lockSession = 0;
  }

  /**
   * Stores a big payload as a file. In the background, the file's statements are sent together with
   * the commit's, so that the lock is not held while this thread's event loop is busy. A blocking
   * commit uploads the file now, one chunk at a time, which takes less memory.
   */
  *#file(payload: Buffer, isInBackground: boolean): Steps<{ id: string; statements: SqlQuery[] }> {
    const generation = this.#reader.generation + 1;
    if (isInBackground) return commitFile(this.#store, generation, payload);
    const file = yield* FileUpload.start(this.#connection, this.#store, {
      kind: 'commit',
      generation,
    });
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
   * After a failure, takes the lock again and looks for our commit. Once we hold the lock, the
   * statement that was sent has either finished or can never run, so the answer is final.
   */
  *#relock(wasSent: boolean): Steps<Batch | 'landed'> {
    const connection = this.#connection;
    const deadline = performance.now() + this.#lockTimeoutMs + connection.config.timeoutMs;
    try {
      return yield* connection.retrying(() => this.#lookForCommit(deadline));
    } catch (error) {
      throw wasSent ? (this.failure = outcomeUnknown(connection.config.location, error)) : error;
    }
  }

  *#lookForCommit(deadline: number): Steps<Batch | 'landed'> {
    const connection = this.#connection;
    const generation = this.#reader.generation + 1;
    yield* this.unlocking();
    const batch = yield* this.#acquire(deadline);
    if ((yield* lastCommitOf(connection, this.#store, this.#writer, generation)) < generation)
      return batch;
    // The commit's session may have ended before a synchronous standby had it. This dummy write
    // waits until the standby has caught up, which includes that commit.
    yield* connection.ask('UPDATE perdure_stores SET name = name WHERE id = $1', this.#store);
    return 'landed';
  }

  *#acquireAndRead(deadline: number): Steps<void> {
    yield* this.#reader.read(yield* this.#acquire(deadline));
  }

  *#acquire(deadline: number): Steps<Batch> {
    const connection = this.#connection;
    for (;;) {
      // Set first, since a statement can fail after the lock was granted.
      this.#lockSession = connection.session;
      try {
        return yield* this.#queue(deadline - performance.now());
      } catch (error) {
        if (!isBlocked(error)) throw error;
      }
      yield* this.unlocking();
      if (performance.now() >= deadline)
        throw yield* writeTimeout(connection, this.#store, this.#lockTimeoutMs);
    }
  }

  /**
   * Returns false if the lock was granted while this thread was busy, and the worker has since
   * released the lock.
   */
  *#awaitGrant(waitMs: number): Steps<boolean> {
    const connection = this.#connection;
    const grant = { key: this.#store, claimWithinMs: this.#claimWithinMs };
    let isClaimed = false;
    try {
      yield* this.#reader.read(yield* this.#queue(waitMs, grant));
      if ((isClaimed = connection.claimGrant())) this.#lockSession = connection.session;
      return isClaimed;
    } finally {
      if (!isClaimed) connection.forgoGrant();
    }
  }

  /**
   * Waits in the server's queue for the lock, and fetches the reader's next commits in the same
   * round trip.
   */
  *#queue(patienceMs: number, grant?: SqlQuery['grant']): Steps<Batch> {
    const connection = this.#connection;
    const from = this.#reader.generation;
    const waitMs = Math.max(Math.ceil(patienceMs), 1);
    // The long timeout is only for the write lock. A wait for a table gets the usual short one.
    const text = `SET LOCAL lock_timeout = ${waitMs > LONGEST_WAIT_MS ? 0 : waitMs};
      SELECT pg_advisory_lock(${this.#store}), set_config('lock_timeout', '${lockSliceMs(connection.config.timeoutMs)}', true)
        WHERE ${IS_OWN_SESSION}; ${this.#reader.statement}`;
    return { from, rows: yield* connection.sending({ text, grant }, waitMs, 0) };
  }
}
