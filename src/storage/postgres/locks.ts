import { GATE_PATIENCE_MS } from '../disk/turnstile.js';
import { ignoreErrors, PerdureError } from '../../errors.js';
import type { NamedLock } from '../backend.js';
import { type PollingSteps, type Steps, Task } from '../async/steps.js';
import { unwritable } from './failures.js';
import { holderOf } from './holders.js';
import { lockKey } from './schema.js';
import type { Link } from './link.js';
import { IS_OWN_SESSION } from './protocol.js';

/** Each attempt is a round trip, so the pause after it is this share of the time waited, within limits. */
const PAUSE_SHARE = 1 / 8;
const LONGEST_PAUSE_MS = { atGate: 50, behindGate: 250 };

// One attempt, as `Turnstile` makes it: the next in line holds the gate $2, and only it tries the lock $1.
// $3 says that the gate is held already, $4 to try in any case, and $5 that this is the last attempt.
// It gives whether the lock is held, and whether the gate still is.
const ATTEMPT = `
  WITH gate AS MATERIALIZED (
    SELECT CASE WHEN $3 = 1 THEN true ELSE pg_try_advisory_lock($2::bigint) END AS is_next
    WHERE ${IS_OWN_SESSION}),
  tried AS MATERIALIZED (
    SELECT is_next, CASE WHEN is_next OR $4 = 1 THEN pg_try_advisory_lock($1::bigint) ELSE false END AS is_held
    FROM gate)
  SELECT is_held, CASE WHEN is_next AND (is_held OR $5 = 1) THEN NOT pg_advisory_unlock($2::bigint) ELSE is_next END
  FROM tried`;

/** Takes an advisory lock if it is free. Gives the session that then holds it, or 0. */
export function* tryLock(link: Link, key: string): Steps<number> {
  const text = `SELECT pg_try_advisory_lock($1::bigint) WHERE ${IS_OWN_SESSION}`;
  const [[isTaken]] = yield* link.persisting(() => link.ask(text, key));
  return isTaken ? link.session : 0;
}

/** Those of the names whose locks are held. It looks, and takes none. */
export function* heldLocks(link: Link, store: string, names: readonly string[]): Steps<string[]> {
  const keys = names.map((name) => lockKey(store, 'lock', name));
  const text = `SELECT key::text FROM (SELECT classid::bigint << 32 | objid::bigint AS key FROM pg_locks
      WHERE locktype = 'advisory' AND granted AND objsubid = 1
      AND database = (SELECT oid FROM pg_database WHERE datname = current_database())) held
    WHERE key = ANY ($1::bigint[])`;
  const rows = yield* link.persisting(() => link.ask(text, `{${keys.join()}}`));
  const held = new Set(rows.map(([key]) => key));
  return names.filter((_, i) => held.has(keys[i]));
}

/**
 * A named lock, which ends with the session that took it. Waiters poll, since a wait in the server would
 * occupy the connection that writes need.
 */
export class AdvisoryLock implements NamedLock {
  readonly #link: Link;
  readonly #key: string;
  readonly #gate: string;
  readonly #lost = new AbortController();
  // The sessions that hold the lock and the gate, and the one whose answer is awaited, or 0.
  #heldIn = 0;
  #gateIn = 0;
  #askedIn = 0;
  #stopListening: (() => void) | undefined;
  #closing: Task<void> | undefined;

  constructor(link: Link, store: string, name: string) {
    this.#link = link;
    this.#key = lockKey(store, 'lock', name);
    this.#gate = lockKey(store, 'gate', name);
    // A lock that is held outlives the closing of its store.
    link.retain();
  }

  get lost(): AbortSignal {
    return this.#lost.signal;
  }

  *acquireSteps(timeoutMs: number): PollingSteps<boolean> {
    const link = this.#link;
    const start = performance.now();
    this.#stopListening = link.listen(() => this.signalLoss(), { isForCommits: false });
    try {
      for (;;) {
        const waitedMs = performance.now() - start;
        const isLast = waitedMs >= timeoutMs;
        yield* link.persisting(() => this.#attempt(isLast || waitedMs >= GATE_PATIENCE_MS, isLast));
        if (this.#heldIn !== 0 || isLast) return this.#heldIn !== 0;
        const longestMs = LONGEST_PAUSE_MS[this.#gateIn === 0 ? 'behindGate' : 'atGate'];
        // Uneven pauses keep waiters from falling into a step that always favours the same one.
        const pauseMs = 1 + Math.min(waitedMs * PAUSE_SHARE, longestMs) * (0.5 + Math.random());
        yield Math.min(pauseMs, timeoutMs - waitedMs);
      }
    } catch (error) {
      throw unwritable(link.address.location, error);
    }
  }

  confirm(isForOwnStore: boolean): boolean {
    // A failure ends the session, if it has not ended already.
    if (!isForOwnStore && this.#isIntact())
      ignoreErrors(() => this.#link.query(`SELECT ${IS_OWN_SESSION}`));
    return this.#isIntact();
  }

  signalLoss(): void {
    if (this.#heldIn === 0 || this.#isIntact()) return;
    const problem = `The connection to ${this.#link.address.location} was lost, and its locks with it. Another client may hold this one now: stop the work, and take the lock again.`;
    this.#lost.abort(new PerdureError('PERDURE_UNREACHABLE', problem));
  }

  holder(): Steps<string | undefined> {
    return holderOf(this.#link, this.#key);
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
    const link = this.#link;
    // An attempt that was given up may yet get either.
    const [gateIn, heldIn] = [this.#askedIn || this.#gateIn, this.#askedIn || this.#heldIn];
    this.#stopListening?.();
    if (this.#heldIn !== 0) link.namedLocks--;
    this.#heldIn = 0;
    const keys = [
      ...(gateIn === link.session ? [this.#gate] : []),
      ...(heldIn === link.session ? [this.#key] : []),
    ];
    yield* link.unlocking(link.session, ...keys);
    link.release();
  }

  *#attempt(isImpatient: boolean, isLast: boolean): Steps<void> {
    const link = this.#link;
    const session = (this.#askedIn = link.session);
    const flags = [this.#gateIn === session, isImpatient, isLast].map(Number);
    const query = { name: 'attempt', text: ATTEMPT, values: [this.#key, this.#gate, ...flags] };
    const [[isHeld, hasGate]] = yield* link.sending(query);
    this.#askedIn = 0;
    this.#gateIn = hasGate ? session : 0;
    this.#heldIn = isHeld ? session : 0;
    if (isHeld) link.namedLocks++;
  }

  #isIntact(): boolean {
    return this.#heldIn !== 0 && this.#heldIn === this.#link.liveSession;
  }
}
