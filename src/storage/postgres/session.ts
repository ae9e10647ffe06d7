import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf, messageOf } from '../../errors.js';
import { findOwnProcess, type ServerProcess } from './pooler.js';
import {
  IDLE_TIMEOUT,
  type ConnectionSetup,
  IS_OWN_SESSION,
  isBlocked,
  lockSliceMs,
  longestConnectMs,
  type SqlQuery,
  type ResultRow,
} from './protocol.js';
import { Wire } from './wire.js';

/** In the message of the error that a statement raises in any other session. */
const NOT_OURS = 'not the session that perdure set up';
/** A prepared statement is missing, or is there already. */
const WRONG_STATEMENTS = /^(26000|42P05)$/;
/** What a pooler gets to notice that a client has left, and to reset its session. */
const RESET_PAUSES_MS = [10, 20, 40, 80, 160];
/** A role that the user is set to take on can neither see nor end the user's own sessions. */
const AS_USER = 'SET LOCAL ROLE NONE';
const START = 'extract(epoch FROM backend_start)::text';
const RESET = 'RESET ALL; UNLISTEN *; DEALLOCATE ALL; SELECT pg_advisory_unlock_all()';

/** In the worker thread: a session of the server that is ours alone. */
export class Session {
  readonly wire: Wire;
  /** The server's process. */
  pid = 0;
  /**
   * The session keeps it as a setting, and each statement begins with it in a comment. So a server process
   * whose last statement shows it is still ours: a pooler's reset, or a stranger, would have run another.
   */
  readonly token = randomBytes(12).toString('hex');
  /** Set as soon as the session may have been changed. */
  isSetUp = false;
  /** Whether the server can end a session that is idle, as it can from version 14 on. */
  canExpire = false;
  readonly #setup: ConnectionSetup;
  /** The texts of the statements that have a name. */
  readonly #prepared = new Map<string, string>();
  #isPooled = false;
  /** When the server's process began, which tells it from a later one with its number. */
  #start = '';

  constructor(setup: ConnectionSetup) {
    this.#setup = setup;
    this.wire = new Wire(setup.clientOptions, setup.timeoutMs);
  }

  /** Connects and sets up. The `former` session is ended, since the server may be keeping its locks. */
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

  /** A statement that finds itself in another session ends the connection. */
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

  /** Never fails. A pooler may be set to leave its sessions as their clients left them. */
  close(): void {
    const end = () => this.wire.end();
    if (!this.#isPooled || !this.isSetUp) return end();
    this.query({ text: `SELECT ${IS_OWN_SESSION}; ${RESET}` }).then(end, end);
  }

  #signed(query: SqlQuery): SqlQuery {
    const { text, name, values = [] } = query;
    if (!name) return { ...query, text: this.#sign(text, `'${this.token}'`) };
    // Another session has a prepared statement of this name too, so its text must not hold the token.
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
    // The server gives up on a vanished client well after that client has given up on it. Behind a
    // pooler the keepalives do not reach the client, so the end of its heartbeat has to tell.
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
    // A server that does not track statements shows none. Without a pooler, the process alone is proof.
    const isUntracked = lostSession.#isPooled ? 'false' : `state = 'disabled'`;
    const ofLostSession = (result: string) => ({
      text: `${AS_USER}; SELECT ${result} FROM pg_stat_get_activity(${lostSession.pid})
        WHERE ${START} = ${this.wire.client.escapeLiteral(lostSession.#start)} AND pid <> pg_backend_pid()
        AND (starts_with(query, '${commentOf(lostSession.token)}') OR ${isUntracked})`,
    });
    try {
      // A pooler that has seen the loss is about to hand the session on, and must not be overtaken.
      for (const pauseMs of this.#isPooled ? RESET_PAUSES_MS : []) {
        if ((await this.query(ofLostSession('pid'))).length === 0) return;
        await sleep(pauseMs);
      }
      await this.query(ofLostSession('pg_terminate_backend(pid)'));
    } catch (error) {
      // Without the privilege, the server drops that session in its own time.
      if (!this.wire.isOpen) throw error;
    }
  }
}

const commentOf = (token: string) => `/* perdure ${token} */`;

/** An SQL condition that is true, or else fails its statement and those after it. */
function requiring(condition: string): string {
  return `(CASE WHEN ${condition} THEN 'true' ELSE '${NOT_OURS}' END)::boolean`;
}
