import type { MessagePort } from 'node:worker_threads';
import { codeOf } from '../../errors.js';

// What passes between a thread that uses a store and the worker thread that holds its connection.

/** The first message about a link. All others go through its ports. */
export interface ConnectionSetup {
  clientOptions: object;
  /** The statements that each new connection runs first. */
  setupSql: string;
  /** Gives the generation and the writer of the store's last commit. Each heartbeat runs it. */
  headQuery: string | undefined;
  timeoutMs: number;
  /** Questions in, and one answer out for each. */
  calls: MessagePort;
  /** An empty message whenever a cell other than `replied` has changed, if `wantsNews` is set. */
  news: MessagePort;
  cells: BigInt64Array<SharedArrayBuffer>;
}

/** The indexes of the shared cells, which can be read without a turn of the event loop. */
export const SharedCell = {
  /** The number of replies so far. */
  replied: 0,
  /** Counts the connections that were made. It is 0 while there is none. */
  session: 1,
  /** The highest generation that another connection has announced. */
  announced: 2,
  /** One of `News`. Cleared by the worker with each message, so that they cannot pile up. */
  wantsNews: 3,
  /** 1 while a lock is kept for a write that may follow. The thread that clears it has to release it. */
  kept: 4,
  /** 1 if the server can end the session of a process that is frozen while it keeps a lock. */
  mayKeep: 5,
  /** 1 while the server refuses the connection, or has been away for longer than the timeout. */
  isCutOff: 6,
  /** What the last heartbeat found, or -1 for no commit. The writer is 0 once that is outdated. */
  headGeneration: 7,
  headWriter: 8,
  /** 1 while a write lock that was waited for in the background is unclaimed. As `kept`, otherwise. */
  granted: 9,
  /** Set by each use of `announced`. Cleared by the worker at each notification. */
  wasNotificationUsed: 10,
  /** 1 once the session no longer listens for notifications, since nobody heeded them. */
  hasStoppedListening: 11,
} as const;
export const CELL_COUNT = 12;

/** What a link wants to be told of. Each kind includes those before it. */
export const News = {
  none: 0n,
  /** Heartbeats, losses and attempts to connect. */
  health: 1n,
  commits: 2n,
} as const;

/**
 * Stands in a statement for a condition that is true in the session that was set up, and fails the
 * statement in any other. No name can hold it, since it has a NUL.
 */
export const IS_OWN_SESSION = '\0is own session';
export const IDLE_TIMEOUT = 'idle_session_timeout';

/** The server ends a wait for a table or a row after so long, so that a wait does not look like a loss. */
export const lockSliceMs = (timeoutMs: number) => Math.ceil(Math.min(500, timeoutMs / 2));
const LOCK_NOT_AVAILABLE = '55P03';
/** Whether a statement has given up waiting for a lock, and so has changed nothing. */
export const isBlocked = (error: unknown) => codeOf(error) === LOCK_NOT_AVAILABLE;
/** In place of a SQLSTATE: the connection does not have a session to itself. */
export const SHARED_SESSION = 'SHARED_SESSION';

/** The deadline for all the steps of making a connection together. */
export const longestConnectMs = (timeoutMs: number) => 2 * timeoutMs + 2000;

export type Parameter = string | number | null | Uint8Array;

/** Numbers of 64 bits come as text, and `bytea` as bytes. */
export type ResultRow = unknown[];

export interface SqlQuery {
  text: string;
  values?: Parameter[];
  /** Prepares the statement under this name, once for each connection. It must have `IS_OWN_SESSION`. */
  name?: string;
  /**
   * Only for a commit: the key of the advisory lock that it keeps, or false. The worker soon releases
   * that lock, unless it is claimed.
   */
  keeps?: string | false;
  /** Statements to run first, in the same session. The first that fails ends the request. */
  before?: SqlQuery[];
  /** For a statement that takes the write lock: the worker releases that unless it is claimed in time. */
  grant?: { key: string; claimWithinMs: number };
}

export type WorkerRequest =
  /** Connects, unless there is a connection. */
  | { type: 'connect' }
  /** Fails as the last attempt to connect did, unless there is a connection. Asks no server. */
  | { type: 'status' }
  /** Fails unless that session is still the present one. Gives the rows of the last statement. */
  | { type: 'query'; session: number; query: SqlQuery; timeoutMs: number }
  /** Releases the lock of a `grant`, unless it has been claimed. */
  | { type: 'forgo' }
  /** Releases advisory locks of that session, or else ends the session. Never fails. */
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

/** In place of a question: the last message of a link, which gets no reply. */
export const CLOSE = 'close';

export interface Failure {
  message: string;
  /** The server's SQLSTATE, or the system's code. */
  code: string | undefined;
  /** Whether the connection is gone, or was never made. */
  isLost: boolean;
  /** Whether the server has been away for so long that no call should wait for it. */
  isDown?: boolean;
}

/** SQLSTATEs of a server that is there, and will not have us as we are configured. */
const REFUSED = /^(28|3D|42)/;
/** PgBouncer gives one SQLSTATE for all its errors, so only their words tell. */
const REFUSED_BY_POOLER = /authentication failed|no such (user|database)|unsupported startup/i;

/** Whether it takes a change of settings, and not time, to get a connection. */
export function isRefusal({ code = '', message }: Pick<Failure, 'code' | 'message'>): boolean {
  if (code === '08P01') return REFUSED_BY_POOLER.test(message);
  return code === SHARED_SESSION || REFUSED.test(code);
}

export type Reply = { rows: ResultRow[]; session: number } | { failure: Failure };
