import { MessageChannel, type MessagePort, SHARE_ENV, Worker } from 'node:worker_threads';
import { findPackage, findPostgresWorker, VERSION } from '../disk/packages.js';
import { PerdureError } from '../../errors.js';
import { blocking, immediately, sleeping, type Steps } from '../async/steps.js';
import type { ServerConfig } from './config.js';
import { isTransient, isReadOnly, ServerError } from './failures.js';
import {
  SharedCell,
  CELL_COUNT,
  CLOSE,
  type ConnectionSetup,
  isBlocked,
  longestConnectMs,
  News,
  type Parameter,
  type SqlQuery,
  type WorkerRequest,
  type ResultRow,
} from './protocol.js';
import { Replies } from './replies.js';

/** What the worker gets beyond its own deadlines, before it is taken for dead. It has to start, too. */
const WORKER_GRACE_MS = 20_000;
const FIRST_RETRY_MS = 50;
const LONGEST_RETRY_MS = 250;
/** How many times the usual deadline a statement gets that goes over much of a store. */
const BULK_FACTOR = 6;

let worker: Worker | undefined;

/** The one worker that serves all the links of this thread. */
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
  // The flags of this process, such as --eval or a loader, are not meant for it.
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
 * A connection. Its session changes each time that it has to be made anew. `query`, `bulk` and `persist`
 * block, and each has a twin that gives steps.
 */
export class Connection {
  readonly address: ServerConfig;
  /** The session that queries go to. Locks belong to one session. */
  session = 0;
  /** How many named locks are held over it. */
  namedLocks = 0;
  readonly #calls: MessagePort;
  readonly #replies: Replies;
  readonly #news: MessagePort;
  readonly #cells = new BigInt64Array(new SharedArrayBuffer(8 * CELL_COUNT));
  /** Each with whether it is for commits. */
  readonly #listeners = new Map<() => void, boolean>();
  /** Set during a step that must not wait. */
  #mustNotWait = false;
  #users = 1;

  /** Connects at once, and does not try again: a wrong address should be told promptly. */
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
    this.address = config;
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

  /** The session that the worker has now, or 0. It may be ahead of `session`. */
  get liveSession(): number {
    return Number(Atomics.load(this.#cells, SharedCell.session));
  }

  /**
   * The generation of the latest notification, or Infinity if the session no longer listens. It goes on
   * listening for as long as this is called between notifications.
   */
  latestNotification(): number {
    Atomics.store(this.#cells, SharedCell.wasNotificationUsed, 1n);
    return this.hasStoppedListening
      ? Infinity
      : Number(Atomics.load(this.#cells, SharedCell.announced));
  }

  /** Whether the session has stopped listening. Whoever clears this must make it listen again. */
  get hasStoppedListening(): boolean {
    return Atomics.load(this.#cells, SharedCell.hasStoppedListening) === 1n;
  }

  set hasStoppedListening(hasStoppedListening: boolean) {
    Atomics.store(this.#cells, SharedCell.hasStoppedListening, hasStoppedListening ? 1n : 0n);
  }

  /** The last commit that a heartbeat has found since `forgetHead`. Its generation is -1 if there was none. */
  get head(): { generation: number; writer: string } | undefined {
    const writer = Atomics.load(this.#cells, SharedCell.headWriter);
    if (writer === 0n) return undefined;
    const generation = Number(Atomics.load(this.#cells, SharedCell.headGeneration));
    return { generation, writer: String(writer) };
  }

  /** Whether a commit may keep the write lock. The server would end named locks with that of a frozen process. */
  get mayKeep(): boolean {
    return this.namedLocks === 0 && Atomics.load(this.#cells, SharedCell.mayKeep) === 1n;
  }

  forgetHead(): void {
    Atomics.store(this.#cells, SharedCell.headWriter, 0n);
  }

  /** The failure, if the server refuses the connection or has been away for longer than the timeout. */
  whyCutOff(): unknown {
    try {
      if (Atomics.load(this.#cells, SharedCell.isCutOff) === 1n)
        blocking(this.#call({ type: 'status' }, 0));
      return undefined;
    } catch (error) {
      return error;
    }
  }

  /** Runs a statement in `session`. If that has ended, it throws a `ServerError` that `isLost`. */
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
    return this.sending({ text, values }, (BULK_FACTOR - 1) * this.address.timeoutMs);
  }

  /** A statement that is blocked by a lock is repeated for `patienceMs`. */
  *sending(
    query: SqlQuery,
    extraMs = 0,
    patienceMs = this.address.timeoutMs + extraMs,
  ): Steps<ResultRow[]> {
    const { session } = this;
    const timeoutMs = this.address.timeoutMs + extraMs;
    const totalMs = timeoutMs * (1 + (query.before?.length ?? 0));
    for (const deadline = performance.now() + patienceMs; ;) {
      try {
        const { rows } = yield* this.#call({ type: 'query', session, query, timeoutMs }, totalMs);
        if (session === this.session) return rows;
        // Another caller has connected anew, perhaps to another server. What follows from these rows must not go there.
        throw new ServerError({ message: 'the connection was lost', code: '08003', isLost: true });
      } catch (error) {
        // A session stays read-only after its role or database may write again, and a new one does not.
        if (isReadOnly(error)) yield* this.#replies.ask({ type: 'drop' }, WORKER_GRACE_MS);
        if (!isBlocked(error) || this.#mustNotWait || performance.now() >= deadline) throw error;
      }
    }
  }

  /**
   * Runs a step that may be repeated, again after each loss of the connection, until time is up or the
   * server is known to be down.
   */
  retry<T>(step: () => T, patienceMs?: number): T {
    return blocking(this.persisting(() => immediately(step()), patienceMs));
  }

  *persisting<T>(steps: () => Steps<T>, patienceMs = this.address.timeoutMs): Steps<T> {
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

  /** Runs a step once. It waits neither for a lost connection, nor for long for a locked table. */
  tryOnce<T>(step: () => T): T {
    this.#mustNotWait = true;
    try {
      return this.retry(step, 0);
    } finally {
      this.#mustNotWait = false;
    }
  }

  /** Takes back the lock that a query `keeps`, unless the worker has already seen to its release. */
  claimKept(): boolean {
    return Atomics.exchange(this.#cells, SharedCell.kept, 0n) === 1n;
  }

  /** Takes the lock of a query's `grant`, unless the worker has already seen to its release. */
  claimGrant(): boolean {
    return Atomics.exchange(this.#cells, SharedCell.granted, 0n) === 1n;
  }

  /** Gives up the lock of a `grant`, whether or not it has arrived. */
  forgoGrant(): void {
    this.#replies.post({ type: 'forgo' });
  }

  /** Lets go of advisory locks that were taken in a session. Never fails. */
  *unlocking(session: number, ...keys: string[]): Steps<void> {
    if (keys.length === 0 || session === 0 || session !== this.liveSession) return;
    try {
      yield* this.#call({ type: 'unlock', session, keys }, keys.length * this.address.timeoutMs);
    } catch {
      // The session has ended, and its locks with it.
    }
  }

  /**
   * Calls `listener` after heartbeats and changes of session, until it is stopped. One that is for
   * commits is also called after notifications, and keeps the process alive.
   */
  listen(listener: () => void, { isForCommits }: { isForCommits: boolean }): () => void {
    this.#listeners.set(listener, isForCommits);
    this.#askForNews();
    return () => {
      this.#listeners.delete(listener);
      this.#askForNews();
    };
  }

  /** Keeps the connection until a matching `release`. */
  retain(): void {
    this.#users++;
  }

  release(): void {
    if (--this.#users > 0) return;
    // The closing of a port is told only once this thread's event loop has turned.
    this.#calls.postMessage(CLOSE);
    this.#calls.close();
    this.#replies.end('the connection has been closed');
    this.#news.close();
  }

  *#connect(): Steps<void> {
    const timeoutMs = longestConnectMs(this.address.timeoutMs);
    const { session } = yield* this.#call({ type: 'connect' }, timeoutMs);
    this.session = Math.max(this.session, session);
  }

  *#call(request: WorkerRequest, timeoutMs: number): Steps<{ rows: ResultRow[]; session: number }> {
    // The worker may be in the midst of a heartbeat.
    const patienceMs = timeoutMs + 2 * this.address.timeoutMs + WORKER_GRACE_MS;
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

/** A copy to send to the worker: a view would take all of the memory behind it along. */
export function detached(bytes: Uint8Array): Uint8Array {
  return new Uint8Array(bytes);
}

/** A `bytea` of a row. Between threads, a Buffer becomes a plain Uint8Array. */
export function bytesOf(cell: unknown): Buffer {
  const { buffer, byteOffset, byteLength } = cell as Uint8Array;
  return Buffer.from(buffer, byteOffset, byteLength);
}
