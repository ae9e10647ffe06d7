import { MessageChannel, type MessagePort, SHARE_ENV, Worker } from 'node:worker_threads';
import { PerdureError } from '../../errors.js';
import { blocking, immediately, sleeping, type Steps } from '../async/steps.js';
import { findPackage, findPostgresWorker, VERSION } from '../disk/packages.js';
import type { ServerConfig } from './config.js';
import { isReadOnly, isTransient, ServerError } from './failures.js';
import {
  CELL_COUNT,
  CLOSE,
  type ConnectionSetup,
  isBlocked,
  longestConnectMs,
  News,
  type Parameter,
  type ResultRow,
  SharedCell,
  type SqlQuery,
  type WorkerRequest,
} from './protocol.js';
import { Replies } from './replies.js';

/**
 * The time that the worker gets beyond its own deadlines before it is presumed dead. This allows
 * for the worker's start-up.
 */
const WORKER_GRACE_MS = 20_000;
const FIRST_RETRY_MS = 50;
const LONGEST_RETRY_MS = 250;
/** A statement that scans much of a store gets this many times the usual timeout. */
const BULK_FACTOR = 6;

let worker: Worker | undefined;

/** The one worker that serves all the connections of this thread. */
function sharedWorker(): Worker {
  if (worker) return worker;
  const file = findPostgresWorker();
  if (file === undefined) {
    throw new PerdureError(
      'PERDURE_NOT_FOUND',
      `perdure/postgres starts a thread from a file of its own, which is missing. Install perdure ${VERSION} where the bundle runs, or leave perdure out of the bundle.`,
    );
  }
  // Bun cannot share the environment, and gives the thread a copy.
  const env = process.versions.bun ? undefined : SHARE_ENV;
  // This process's flags, such as --eval or a loader, must not apply to the worker.
  const started = new Worker(file, { execArgv: [], env });
  const forget = () => void (worker === started && (worker = undefined));
  started.on('error', forget).on('exit', forget).unref();
  return (worker = started);
}

function checkDriver(): void {
  if (findPackage('pg')) return;
  const problem = 'perdure/postgres needs the package pg, which is missing. Run: npm install pg';
  throw new PerdureError('PERDURE_NOT_FOUND', problem);
}

/**
 * A connection to the server, as the store's thread uses it. The socket is in a worker thread (see
 * `WorkerConnection`), so that this thread can block while it waits for an answer. Each
 * reconnection starts a new session, with the next number.
 *
 * `query`, `bulk` and `retry` block. `ask`, `askInBulk` and `retrying` are the same calls as steps.
 */
export class Connection {
  readonly config: ServerConfig;
  /** The session that queries go to. Locks belong to one session. */
  session = 0;
  /** How many named locks this connection holds. */
  namedLocks = 0;
  readonly #calls: MessagePort;
  readonly #replies: Replies;
  readonly #news: MessagePort;
  readonly #cells = new BigInt64Array(new SharedArrayBuffer(8 * CELL_COUNT));
  /** Maps each listener to its `isForCommits`. */
  readonly #listeners = new Map<() => void, boolean>();
  /** Set during `tryOnce`. */
  #mustNotWait = false;
  #users = 1;

  /** Connects at once and does not retry, so that a wrong address is reported promptly. */
  constructor(config: ServerConfig, setupSql: string, headQuery?: string) {
    const { clientOptions, timeoutMs } = config;
    checkDriver();
    const [calls, news] = [new MessageChannel(), new MessageChannel()];
    const ports = { calls: calls.port2, news: news.port2 };
    const connectionSetup: ConnectionSetup = {
      clientOptions,
      setupSql,
      headQuery,
      timeoutMs,
      cells: this.#cells,
      ...ports,
    };
    sharedWorker().postMessage(connectionSetup, Object.values(ports));
    this.config = config;
    this.#calls = calls.port1;
    this.#replies = new Replies(calls.port1, this.#cells);
    this.#news = news.port1.on('message', () => this.#passOnNews());
    this.#news.unref();
    try {
      blocking(this.#connect());
    } catch (error) {
      this.release();
      throw error;
    }
  }

  /** The worker's present session, or 0 if it has none. It may be newer than `session`. */
  get liveSession(): number {
    return Number(Atomics.load(this.#cells, SharedCell.session));
  }

  /**
   * The generation in the latest notification, or Infinity if the session has stopped listening.
   * Calling this between notifications keeps the session listening.
   */
  latestNotification(): number {
    Atomics.store(this.#cells, SharedCell.wasNotificationUsed, 1n);
    return this.hasStoppedListening
      ? Infinity
      : Number(Atomics.load(this.#cells, SharedCell.announced));
  }

  /** Whether the session has run UNLISTEN. Code that clears this must also run LISTEN again. */
  get hasStoppedListening(): boolean {
    return Atomics.load(this.#cells, SharedCell.hasStoppedListening) === 1n;
  }

  set hasStoppedListening(hasStoppedListening: boolean) {
    Atomics.store(this.#cells, SharedCell.hasStoppedListening, hasStoppedListening ? 1n : 0n);
  }

  /**
   * The store's last commit, if a heartbeat has read it since `forgetHead`. Generation -1 means
   * that the server has no commit of this store.
   */
  get head(): { generation: number; writer: string } | undefined {
    const writer = Atomics.load(this.#cells, SharedCell.headWriter);
    if (writer === 0n) return undefined;
    const generation = Number(Atomics.load(this.#cells, SharedCell.headGeneration));
    return { generation, writer: String(writer) };
  }

  /**
   * Whether a commit may keep the write lock. Not while named locks are held: if the process froze,
   * the server would end the session, and those locks with it.
   */
  get mayKeep(): boolean {
    return this.namedLocks === 0 && Atomics.load(this.#cells, SharedCell.mayKeep) === 1n;
  }

  forgetHead(): void {
    Atomics.store(this.#cells, SharedCell.headWriter, 0n);
  }

  /** The error, if the server refuses the connection or has been unreachable for longer than the timeout. */
  whyCutOff(): unknown {
    try {
      if (Atomics.load(this.#cells, SharedCell.isCutOff) === 1n)
        blocking(this.#call({ type: 'status' }, 0));
      return undefined;
    } catch (error) {
      return error;
    }
  }

  /** Runs a statement in `session`. If the session has ended, throws a `ServerError` with `isLost` set. */
  query(text: string, ...values: Parameter[]): ResultRow[] {
    return blocking(this.ask(text, ...values));
  }

  ask(text: string, ...values: Parameter[]): Steps<ResultRow[]> {
    return this.sending({ text, values });
  }

  /** As `query`, for a statement whose time grows with the store. */
  bulk(text: string, ...values: Parameter[]): ResultRow[] {
    return blocking(this.askInBulk(text, ...values));
  }

  askInBulk(text: string, ...values: Parameter[]): Steps<ResultRow[]> {
    return this.sending({ text, values }, (BULK_FACTOR - 1) * this.config.timeoutMs);
  }

  /**
   * Runs a statement with `extraMs` added to its timeout. If a lock blocks it, it is repeated for
   * `patienceMs`.
   */
  *sending(
    query: SqlQuery,
    extraMs = 0,
    patienceMs = this.config.timeoutMs + extraMs,
  ): Steps<ResultRow[]> {
    const { session } = this;
    const timeoutMs = this.config.timeoutMs + extraMs;
    const totalMs = timeoutMs * (1 + (query.before?.length ?? 0));
    for (const deadline = performance.now() + patienceMs; ;) {
      try {
        const { rows } = yield* this.#call({ type: 'query', session, query, timeoutMs }, totalMs);
        if (session === this.session) return rows;
        // Another caller has reconnected, perhaps to another server. Statements based on these rows
        // must not be sent there.
        throw new ServerError({ message: 'the connection was lost', code: '08003', isLost: true });
      } catch (error) {
        // A read-only session stays so even after its role or database is made writable again, so
        // start a new session.
        if (isReadOnly(error)) yield* this.#replies.ask({ type: 'drop' }, WORKER_GRACE_MS);
        if (!isBlocked(error) || this.#mustNotWait || performance.now() >= deadline) throw error;
      }
    }
  }

  /**
   * Runs a step, and repeats it after each loss of the connection, until `patienceMs` is over or
   * the server is known to be down. The step must be safe to repeat.
   */
  retry<T>(step: () => T, patienceMs?: number): T {
    return blocking(this.retrying(() => immediately(step()), patienceMs));
  }

  *retrying<T>(steps: () => Steps<T>, patienceMs = this.config.timeoutMs): Steps<T> {
    let deadline: number | undefined;
    for (let pauseMs = FIRST_RETRY_MS; ; pauseMs = Math.min(2 * pauseMs, LONGEST_RETRY_MS)) {
      try {
        if (this.liveSession !== this.session) yield* this.#connect();
        return yield* steps();
      } catch (error) {
        deadline ??= performance.now() + patienceMs;
        const isDown = error instanceof ServerError && error.isDown;
        if (!isTransient(error) || isDown || performance.now() >= deadline) throw error;
      }
      yield sleeping(pauseMs);
    }
  }

  /** Runs a step without retries: neither after a loss of the connection, nor if a table is locked. */
  tryOnce<T>(step: () => T): T {
    this.#mustNotWait = true;
    try {
      return this.retry(step, 0);
    } finally {
      this.#mustNotWait = false;
    }
  }

  /** Claims the lock that a commit has kept. Returns false if the worker has released it, or is about to. */
  claimKept(): boolean {
    return Atomics.exchange(this.#cells, SharedCell.kept, 0n) === 1n;
  }

  /** Claims the lock of a query's `grant`. Returns false if the worker has released it, or is about to. */
  claimGrant(): boolean {
    return Atomics.exchange(this.#cells, SharedCell.granted, 0n) === 1n;
  }

  /** Gives up the lock of a `grant`, whether or not it has arrived. */
  forgoGrant(): void {
    this.#replies.post({ type: 'forgo' });
  }

  /** Releases advisory locks that were taken in `session`. Never fails. */
  *unlocking(session: number, ...keys: string[]): Steps<void> {
    if (keys.length === 0 || session === 0 || session !== this.liveSession) return;
    try {
      yield* this.#call({ type: 'unlock', session, keys }, keys.length * this.config.timeoutMs);
    } catch {
      // The session has ended, and its locks with it.
    }
  }

  /**
   * Calls `listener` after each heartbeat and change of session, until the returned function is
   * called. With `isForCommits` it is also called after notifications, and keeps the process alive.
   */
  listen(listener: () => void, { isForCommits }: { isForCommits: boolean }): () => void {
    this.#listeners.set(listener, isForCommits);
    this.#askForNews();
    return () => {
      this.#listeners.delete(listener);
      this.#askForNews();
    };
  }

  /** Keeps the connection open until a matching `release`. */
  retain(): void {
    this.#users++;
  }

  release(): void {
    if (--this.#users > 0) return;
    // The worker would learn that the port is closed only after this thread's event loop has turned.
    this.#calls.postMessage(CLOSE);
    this.#calls.close();
    this.#replies.end('the connection has been closed');
    this.#news.close();
  }

  *#connect(): Steps<void> {
    const timeoutMs = longestConnectMs(this.config.timeoutMs);
    const { session } = yield* this.#call({ type: 'connect' }, timeoutMs);
    this.session = Math.max(this.session, session);
  }

  *#call(request: WorkerRequest, timeoutMs: number): Steps<{ rows: ResultRow[]; session: number }> {
    // The worker may have to finish a heartbeat first.
    const patienceMs = timeoutMs + 2 * this.config.timeoutMs + WORKER_GRACE_MS;
    const reply = yield* this.#replies.ask(request, patienceMs);
    if ('failure' in reply) throw new ServerError(reply.failure);
    return reply;
  }

  #askForNews(): void {
    const isForCommits = [...this.#listeners.values()].includes(true);
    if (isForCommits) this.#news.ref();
    else this.#news.unref();
    Atomics.store(this.#cells, SharedCell.wantsNews, isForCommits ? News.commits : News.health);
  }

  #passOnNews(): void {
    this.#askForNews();
    for (const listener of this.#listeners.keys()) listener();
  }
}

/** Copies bytes for sending to the worker. Sending a view would clone its whole underlying buffer. */
export function copyForWorker(bytes: Uint8Array): Uint8Array {
  return new Uint8Array(bytes);
}

/** A `bytea` value as a Buffer. A Buffer arrives from another thread as a plain Uint8Array. */
export function bytesOf(cell: unknown): Buffer {
  const { buffer, byteOffset, byteLength } = cell as Uint8Array;
  return Buffer.from(buffer, byteOffset, byteLength);
}
