import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf, messageOf } from '../../errors.js';
import { findOwnProcess, type ServerProcess } from './pooler.js';
import {
  type ConnectionSetup,
  IDLE_TIMEOUT,
  IS_OWN_SESSION,
  isBlocked,
  lockSliceMs,
  longestConnectMs,
  type ResultRow,
  type SqlQuery,
} from './protocol.js';
import { Wire } from './wire.js';

/** Part of the error message of a statement that runs in a session other than ours. */
const NOT_OURS = 'not the session that perdure set up';
/**
 * The SQLSTATEs for a prepared statement that is missing or already exists. Both mean that the
 * statement ran in another session.
 */
const WRONG_STATEMENTS = /^(26000|42P05)$/;
/** Pauses that give a pooler time to notice that a client has left, and to reset its session. */
const RESET_PAUSES_MS = [10, 20, 40, 80, 160];
/**
 * Switches back to the login user. A user may be configured to take on another role at login, and
 * that role can neither see nor end the user's own sessions.
 */
const AS_USER = 'SET LOCAL ROLE NONE';
const START = 'extract(epoch FROM backend_start)::text';
const RESET = 'RESET ALL; UNLISTEN *; DEALLOCATE ALL; SELECT pg_advisory_unlock_all()';

/** In the worker thread: a server session that no other client shares. */
export class Session {
  readonly wire: Wire;
  /** The id of the session's server process. */
  pid = 0;
  /**
   * Identifies the session. It is stored in a setting, and in an SQL comment at the start of each
   * statement. If a server process's last statement has this token, the process is still ours: a
   * pooler's reset or another client would have run a later statement.
   */
  readonly token = randomBytes(12).toString('hex');
  /** Set as soon as the session's settings may have been changed. */
  isSetUp = false;
  /** Whether the server can end a session that is idle, as it can from version 14 on. */
  canExpire = false;
  readonly #setup: ConnectionSetup;
  /** The text of each prepared statement, by name. */
  readonly #prepared = new Map<string, string>();
  #isPooled = false;
  /** When the server process started, which distinguishes it from a later one with the same id. */
  #start = '';

  constructor(setup: ConnectionSetup) {
    this.#setup = setup;
    this.wire = new Wire(setup.clientOptions, setup.timeoutMs);
  }

  /**
   * Connects and sets the session up. Also ends `lostSession` on the server, where it may still
   * hold locks.
   */
  async open(lostSession: Session | undefined): Promise<void> {
    const { clientOptions, timeoutMs } = this.#setup;
    await this.wire.connect();
    const process = await findOwnProcess(
      this.wire,
      () => new Wire(clientOptions, longestConnectMs(timeoutMs)),
    );
    [this.pid, this.#isPooled] = [process.pid, process.isPooled];
    if (lostSession) await this.#endLostSession(lostSession);
    await this.#setUp(process);
  }

  /** Runs a statement. If that turns out to run in another session, the connection is ended. */
  async query(query: SqlQuery, timeoutMs?: number): Promise<ResultRow[]> {
    try {
      return await this.wire.query(this.#signed(query), timeoutMs);
    } catch (error) {
      if (!messageOf(error).includes(NOT_OURS) && !WRONG_STATEMENTS.test(codeOf(error) ?? ''))
        throw error;
      this.wire.destroy();
      const problem = 'the connection now leads to another session, as behind a pooler';
      throw Object.assign(new Error(problem), { code: '08003' });
    }
  }

  /** Never fails. Behind a pooler it resets the session first, since the pooler may be set not to. */
  close(): void {
    const end = () => this.wire.end();
    if (!this.#isPooled || !this.isSetUp) return end();
    this.query({ text: `SELECT ${IS_OWN_SESSION}; ${RESET}` }).then(end, end);
  }

  #signed(query: SqlQuery): SqlQuery {
    const { text, name, values = [] } = query;
    if (!name) return { ...query, text: this.#sign(text, `'${this.token}'`) };
    // Another perdure session has a prepared statement of this name too. If each had its own token
    // in its text, the check would pass in the wrong session too. So the token is a parameter.
    const signed = this.#prepared.get(name) ?? this.#sign(text, `$${values.length + 1}`);
    this.#prepared.set(name, signed);
    return { name, text: signed, values: [...values, this.token] };
  }

  #sign(text: string, token: string): string {
    const isOwn = requiring(`current_setting('perdure.session', true) = ${token}`);
    return `${commentOf(this.token)} ${text.replaceAll(IS_OWN_SESSION, () => isOwn)}`;
  }

  async #setUp({ pid, isPooled }: ServerProcess): Promise<void> {
    const { setupSql, timeoutMs } = this.#setup;
    const isProbed = `SELECT ${requiring(`pg_backend_pid() = ${pid}`)}`;
    const [[canExpire, isLeftOver, start]] = await this.query({
      text: `${AS_USER}; SELECT current_setting('${IDLE_TIMEOUT}', true) IS NOT NULL,
        current_setting('perdure.session', true) <> '', (SELECT ${START} FROM pg_stat_get_activity(${pid}))`,
    });
    this.canExpire = canExpire === true;
    this.#start = String(start);
    this.isSetUp = true;
    // The server must give up on a vanished client well after that client has given up its locks.
    // Behind a pooler, TCP keepalives do not reach the client, so an idle timeout detects that its
    // heartbeats have stopped.
    const seconds = Math.ceil(timeoutMs / 1000);
    const idleMs = isPooled ? 5000 * seconds : 0;
    const text = `${isProbed}; ${isLeftOver ? RESET : ''};
        SET statement_timeout = 0; SET lock_timeout = ${lockSliceMs(timeoutMs)};
        SELECT set_config('transaction_timeout', '0', false)
          WHERE current_setting('transaction_timeout', true) IS NOT NULL;
        SET perdure.session = '${this.token}'; SET perdure.idle_timeout = '${idleMs}';
        ${this.canExpire ? `SET ${IDLE_TIMEOUT} = ${idleMs}` : ''};
        SET tcp_keepalives_idle = ${2 * seconds}; SET tcp_keepalives_interval = ${seconds};
        SET tcp_keepalives_count = 3; SET tcp_user_timeout = ${5000 * seconds};
        ${setupSql}`;
    for (const deadline = performance.now() + timeoutMs; ;) {
      try {
        return void (await this.query({ text }));
      } catch (error) {
        if (!isBlocked(error) || performance.now() >= deadline) throw error;
      }
    }
  }

  async #endLostSession(lostSession: Session): Promise<void> {
    // With `track_activities` off, no last statement is shown. Without a pooler, the process's id
    // and start time are proof enough.
    const isUntracked = lostSession.#isPooled ? 'false' : `state = 'disabled'`;
    const ofLostSession = (result: string) => ({
      text: `${AS_USER}; SELECT ${result} FROM pg_stat_get_activity(${lostSession.pid})
        WHERE ${START} = ${this.wire.client.escapeLiteral(lostSession.#start)} AND pid <> pg_backend_pid()
        AND (starts_with(query, '${commentOf(lostSession.token)}') OR ${isUntracked})`,
    });
    try {
      // A pooler that has seen the loss is about to reset the session and give it to another
      // client. Wait for that, so as not to end that client's session.
      for (const pauseMs of this.#isPooled ? RESET_PAUSES_MS : []) {
        if ((await this.query(ofLostSession('pid'))).length === 0) return;
        await sleep(pauseMs);
      }
      await this.query(ofLostSession('pg_terminate_backend(pid)'));
    } catch (error) {
      // Without the privilege to end it, that session lasts until the server drops it.
      if (!this.wire.isOpen) throw error;
    }
  }
}

const commentOf = (token: string) => `/* perdure ${token} */`;

/**
 * An SQL expression that is true if `condition` is, and otherwise fails this statement and those
 * after it.
 */
function requiring(condition: string): string {
  return `(CASE WHEN ${condition} THEN 'true' ELSE '${NOT_OURS}' END)::boolean`;
}
