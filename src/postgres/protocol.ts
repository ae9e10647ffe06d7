import type { MessagePort } from 'node:worker_threads';

// What passes between a thread that uses a store and the worker thread that holds its connection.

/** The first message about a link. All others go through its ports. */
export interface Introduction {
  config: object;
  /** The statements that each new connection runs first. */
  setup: string;
  timeoutMs: number;
  /** Requests in, and one reply out for each. */
  calls: MessagePort;
  /** An empty message whenever a cell other than `replied` has changed, if `wantsNews` is set. */
  news: MessagePort;
  cells: BigInt64Array<SharedArrayBuffer>;
}

/** The indexes of the shared cells, which can be read without a turn of the event loop. */
export const Cell = {
  /** The number of replies so far. */
  replied: 0,
  /** Counts the connections that were made. It is 0 while there is none. */
  session: 1,
  /** The highest generation that another connection has announced. */
  announced: 2,
  /** Cleared by the worker with each message of news, so that they cannot pile up. */
  wantsNews: 3,
  /** 1 while a lock is kept for a write that may follow. The thread that clears it has to release it. */
  kept: 4,
} as const;
export const CELL_COUNT = 5;

export type Parameter = string | number | null | Uint8Array;

/** Numbers of 64 bits come as text, and `bytea` as bytes. */
export type Row = unknown[];

export interface Query {
  text: string;
  values?: Parameter[];
  /** Prepares the statement under this name, once for each connection. */
  name?: string;
  /** The key of an advisory lock that it keeps. The worker soon releases that, unless it is claimed. */
  keeps?: string;
}

export const UNLOCK: Query = { name: 'unlock', text: 'SELECT pg_advisory_unlock($1::bigint)' };

export type Request =
  /** Connects, unless there is a connection. */
  | { type: 'connect' }
  /** Fails unless that session is still the present one. Gives the rows of the last statement. */
  | { type: 'query'; session: number; query: Query; timeoutMs: number }
  /** Ends the present connection, and with it all its locks. */
  | { type: 'drop' };

/** In place of a request: the last message of a link, which gets no reply. */
export const CLOSE = 'close';

export interface Failure {
  message: string;
  /** The server's SQLSTATE, or the system's code. */
  code: string | undefined;
  /** Whether the connection is gone, or was never made. */
  isLost: boolean;
}

export type Reply = { rows: Row[]; session: number } | { failure: Failure };
