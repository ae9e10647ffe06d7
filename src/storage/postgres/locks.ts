import { ignoreErrors, PerdureError } from '../../errors.js';
import { type PollingSteps, type Steps, Task } from '../async/steps.js';
import type { NamedLock } from '../backend.js';
import { GATE_PATIENCE_MS } from '../disk/turnstile.js';
import type { Connection } from './connection.js';
import { unwritable } from './failures.js';
import { holderOf } from './holders.js';
import { IS_OWN_SESSION } from './protocol.js';
import { lockKey } from './schema.js';

/** Each try costs a round trip, so the pause after it grows: it is this share of the time waited so far. */
const PAUSE_SHARE = 1 / 8;
const LONGEST_PAUSE_MS = { atGate: 50, behindGate: 250 };

// One try for a named lock, by the scheme of `Turnstile`: the waiter that is next in line holds a
// second lock, the gate ($2), and only that waiter tries the lock itself ($1). The flags are: $3,
// the gate is held already; $4, try even without the gate; $5, this is the last try. It returns
// whether the lock is held, and whether the gate still is.
const TRY_LOCK = `
  WITH gate AS MATERIALIZED (
    SELECT CASE WHEN $3 = 1 THEN true ELSE pg_try_advisory_lock($2::bigint) END AS is_next
    WHERE ${IS_OWN_SESSION}),
  tried AS MATERIALIZED (
    SELECT is_next, CASE WHEN is_next OR $4 = 1 THEN pg_try_advisory_lock($1::bigint) ELSE false END AS is_held
    FROM gate)
  SELECT is_held, CASE WHEN is_next AND (is_held OR $5 = 1) THEN NOT pg_advisory_unlock($2::bigint) ELSE is_next END
  FROM tried`;

/** Takes an advisory lock if it is free. Returns the session that holds it, or 0 if it was not free. */
export function* tryLock(connection: Connection, key: string): Steps<number> {
  const text = `SELECT pg_try_advisory_lock($1::bigint) WHERE ${IS_OWN_SESSION}`;
  const [[isTaken]] = yield* connection.retrying(() => connection.ask(text, key));
  return isTaken ? connection.session : 0;
}

/** Which of these named locks are held, by any client. Takes none of them. */
export function* heldLocks(
  connection: Connection,
  store: string,
  names: readonly string[],
): Steps<string[]> {
  const keys = names.map((name) => lockKey(store, 'lock', name));
  const text = `SELECT key::text FROM (SELECT classid::bigint << 32 | objid::bigint AS key FROM pg_locks
      WHERE locktype = 'advisory' AND granted AND objsubid = 1
      AND database = (SELECT oid FROM pg_database WHERE datname = current_database())) held
    WHERE key = ANY ($1::bigint[])`;
  const rows = yield* connection.retrying(() => connection.ask(text, `{${keys.join()}}`));
  const held = new Set(rows.map(([key]) => key));
  return names.filter((_, i) => held.has(keys[i]));
}

/**
 * A named lock, which lasts as long as the session that took it. Waiters poll, since waiting in the
 * server would occupy the connection that writes need.
 */
export class AdvisoryLock implements NamedLock {
  readonly #connection: Connection;
  readonly #key: string;
  readonly #gate: string;
  readonly #lost = new AbortController();
  // The sessions that hold the lock and the gate, and the session of an unanswered try. 0 means none.
  #lockSession = 0;
  #gateSession = 0;
  #pendingSession = 0;
  #stopListening: (() => void) | undefined;
  #closing: Task<void> | undefined;

  constructor(connection: Connection, store: string, name: string) {
    this.#connection = connection;
    this.#key = lockKey(store, 'lock', name);
    this.#gate = lockKey(store, 'gate', name);
    // A held lock stays held after its store is closed.
    connection.retain();
  }

  get lost(): AbortSignal {
    return this.#lost.signal;
  }

  *acquireSteps(timeoutMs: number): PollingSteps<boolean> {
    const connection = this.#connection;
    const start = performance.now();
    this.#stopListening = connection.listen(() => this.signalLoss(), { isForCommits: false });
    try {
      for (;;) {
        const waitedMs = performance.now() - start;
        const isLast = waitedMs >= timeoutMs;
        yield* connection.retrying(() =>
          this.#tryOnce(isLast || waitedMs >= GATE_PATIENCE_MS, isLast),
        );
        if (this.#lockSession !== 0 || isLast) return this.#lockSession !== 0;
        const longestMs = LONGEST_PAUSE_MS[this.#gateSession === 0 ? 'behindGate' : 'atGate'];
        // The jitter keeps waiters from falling into a rhythm that always favours the same one.
        const pauseMs = 1 + Math.min(waitedMs * PAUSE_SHARE, longestMs) * (0.5 + Math.random());
        yield Math.min(pauseMs, timeoutMs - waitedMs);
      }
    } catch (error) {
      throw unwritable(connection.config.location, error);
    }
  }

  confirm(isForOwnStore: boolean): boolean {
    // If this query fails, the session has ended, which `#isIntact` then shows.
    if (!isForOwnStore && this.#isIntact())
      ignoreErrors(() => this.#connection.query(`SELECT ${IS_OWN_SESSION}`));
    return this.#isIntact();
  }

  signalLoss(): void {
    if (this.#lockSession === 0 || this.#isIntact()) return;
    const problem = `The connection to ${this.#connection.config.location} was lost, and its locks with it. Another client may hold this one now: stop the work, and take the lock again.`;
    this.#lost.abort(new PerdureError('PERDURE_UNREACHABLE', problem));
  }

  holder(): Steps<string | undefined> {
    return holderOf(this.#connection, this.#key);
  }

  close(): void {
    this.#close().finish();
  }

  closeInBackground(): Promise<void> {
    return this.#close().result;
  }

  #close(): Task<void> {
    return (this.#closing ??= new Task(this.#release()));
  }

  *#release(): Steps<void> {
    const connection = this.#connection;
    // A try that was abandoned before its answer may still get the lock or the gate.
    const [gateSession, lockSession] = [
      this.#pendingSession || this.#gateSession,
      this.#pendingSession || this.#lockSession,
    ];
    this.#stopListening?.();
    if (this.#lockSession !== 0) connection.namedLocks--;
    this.#lockSession = 0;
    const keys = [
      ...(gateSession === connection.session ? [this.#gate] : []),
      ...(lockSession === connection.session ? [this.#key] : []),
    ];
    yield* connection.unlocking(connection.session, ...keys);
    connection.release();
  }

  *#tryOnce(isImpatient: boolean, isLast: boolean): Steps<void> {
    const connection = this.#connection;
    const session = (this.#pendingSession = connection.session);
    const flags = [this.#gateSession === session, isImpatient, isLast].map(Number);
    const query = { name: 'attempt', text: TRY_LOCK, values: [this.#key, this.#gate, ...flags] };
    const [[isHeld, hasGate]] = yield* connection.sending(query);
    this.#pendingSession = 0;
    this.#gateSession = hasGate ? session : 0;
    this.#lockSession = isHeld ? session : 0;
    if (isHeld) connection.namedLocks++;
  }

  #isIntact(): boolean {
    return this.#lockSession !== 0 && this.#lockSession === this.#connection.liveSession;
  }
}
