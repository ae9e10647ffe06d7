import type { MessagePort } from 'node:worker_threads';
import { codeOf } from '../../errors.js';

// The messages and the shared memory between a thread that uses a store and the worker thread that
// holds its connection.

/** The message that starts a connection. All later ones go through its ports. */
export interface ConnectionSetup {
  clientOptions: object;
  /** The statements that each new session runs first. */
  setupSql: string;
  /** SQL for the generation and the writer of the store's last commit. Each heartbeat runs it. */
  headQuery: string | undefined;
  timeoutMs: number;
  /** Carries requests to the worker, and one reply back for each. */
  calls: MessagePort;
  /** Carries an empty message when a cell other than `replied` has changed, if `wantsNews` asks for it. */
  news: MessagePort;
  cells: BigInt64Array<SharedArrayBuffer>;
}

/** Indexes into the shared array `cells`, which either thread can read without a turn of the event loop. */
export const SharedCell = {
  /** The number of replies so far. */
  replied: 0,
  /** The number of the present session, counting from 1, or 0 while there is none. */
  session: 1,
  /** The generation in the latest notification from another connection. */
  announced: 2,
  /** One of `News`. The worker clears it with each message, so that messages cannot pile up. */
  wantsNews: 3,
  /** 1 while the write lock is kept for a next write. The thread that clears this must release the lock. */
  kept: 4,
  /** 1 if the server can end the session of a process that is frozen while it keeps a lock. */
  mayKeep: 5,
  /** 1 while the server refuses the connection, or has been unreachable for longer than the timeout. */
  isCutOff: 6,
  /**
   * The generation and writer of the last commit, as a heartbeat read them, or -1 for none.
   * `headWriter` is set to 0 once they are outdated.
   */
  headGeneration: 7,
  headWriter: 8,
  /** 1 while a write lock that was granted in the background is unclaimed. It is cleared like `kept`. */
  granted: 9,
  /** Set whenever `announced` is read. The worker clears it at each notification. */
  wasNotificationUsed: 10,
  /** 1 once the session has stopped listening, because its notifications went unused. */
  hasStoppedListening: 11,
} as const;
export const CELL_COUNT = 12;

/** The events that a connection wants a message for. Each level includes those before it. */
export const News = {
  none: 0n,
  /** Heartbeats, lost connections and tries to connect. */
  health: 1n,
  commits: 2n,
} as const;

/**
 * A placeholder in SQL. The worker replaces it with a condition that is true in the session that
 * perdure set up, and fails the statement in any other. It holds a NUL, so no name can contain it.
 */
export const IS_OWN_SESSION = '\0is own session';
export const IDLE_TIMEOUT = 'idle_session_timeout';

/**
 * The session's `lock_timeout`. It is short, so that a wait for a table or row is not mistaken for
 * a lost connection.
 */
export const lockSliceMs = (timeoutMs: number) => Math.ceil(Math.min(500, timeoutMs / 2));
const LOCK_NOT_AVAILABLE = '55P03';
/** Whether a statement has given up waiting for a lock, and so has changed nothing. */
export const isBlocked = (error: unknown) => codeOf(error) === LOCK_NOT_AVAILABLE;
/** Used in place of a SQLSTATE: the connection does not have a session to itself. */
export const SHARED_SESSION = 'SHARED_SESSION';

/** The deadline for all the steps of making a connection together. */
export const longestConnectMs = (timeoutMs: number) => 2 * timeoutMs + 2000;

export type Parameter = string | number | null | Uint8Array;

/** A `bigint` column arrives as a string, and a `bytea` as bytes. */
export type ResultRow = unknown[];

export interface SqlQuery {
  text: string;
  values?: Parameter[];
  /** Prepares the statement under this name, once in each session. The text must have `IS_OWN_SESSION`. */
  name?: string;
  /**
   * Only for a commit: the key of the advisory lock that it keeps, or false. The worker soon releases
   * that lock, unless it is claimed.
   */
  keeps?: string | false;
  /** Statements to run first, in the same session. The first that fails ends the request. */
  before?: SqlQuery[];
  /** For a statement that takes the write lock: the worker releases the lock unless it is claimed in time. */
  grant?: { key: string; claimWithinMs: number };
}

export type WorkerRequest =
  /** Connects, unless there is a connection. */
  | { type: 'connect' }
  /** Fails with the last failure to connect, unless there is a connection. Does not contact the server. */
  | { type: 'status' }
  /** Returns the rows of the last statement. Fails if `session` is no longer the present one. */
  | { type: 'query'; session: number; query: SqlQuery; timeoutMs: number }
  /** Releases the lock of a `grant`, unless it has been claimed. */
  | { type: 'forgo' }
  /** Releases advisory locks of that session, and ends the session if it cannot. Never fails. */
  | { type: 'unlock'; session: number; keys: string[] }
  /** Ends the present connection, and with it all its locks. */
  | { type: 'drop' };

export interface RequestMessage {
  ticket: number;
  request: WorkerRequest;
}

export interface ReplyMessage {
  ticket: number;
  reply: Reply;
}

/** The last message of a connection. It gets no reply. */
export const CLOSE = 'close';

export interface Failure {
  message: string;
  /** The server's SQLSTATE, or the system's code. */
  code: string | undefined;
  /** Whether the connection is gone, or was never made. */
  isLost: boolean;
  /** Whether the server has been unreachable for so long that no call should wait for it. */
  isDown?: boolean;
}

/** The SQLSTATEs of a server that is up but rejects us: a wrong login, database, or privilege. */
const REFUSED = /^(28|3D|42)/;
/** PgBouncer uses one SQLSTATE for all its errors, so they are told apart by their text. */
const REFUSED_BY_POOLER = /authentication failed|no such (user|database)|unsupported startup/i;

/** Whether connecting needs a change of settings, so that waiting will not help. */
export function isLoginRefused({ code = '', message }: Pick<Failure, 'code' | 'message'>): boolean {
  if (code === '08P01') return REFUSED_BY_POOLER.test(message);
  return code === SHARED_SESSION || REFUSED.test(code);
}

export type Reply = { rows: ResultRow[]; session: number } | { failure: Failure };
