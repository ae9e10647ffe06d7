import { setTimeout as sleep } from 'node:timers/promises';
import type { Notification } from 'pg';
import { codeOf, messageOf } from '../../errors.js';
import { KEEP_MS, STOP_EXPIRY } from './kept-lock.js';
import { OfferedLock } from './offered-lock.js';
import { Outage } from './outage.js';
import {
  type ConnectionSetup,
  type Failure,
  IS_OWN_SESSION,
  isBlocked,
  longestConnectMs,
  News,
  type Reply,
  type ResultRow,
  SharedCell,
  type WorkerRequest,
} from './protocol.js';
import { Session } from './session.js';

const LONGEST_HEARTBEAT_MS = 2000;
/** A session stops listening after this many notifications in a row that no read has looked at. */
const MOST_UNUSED_NOTIFICATIONS = 16;
const UNLOCK = `SELECT pg_advisory_unlock($1::bigint) WHERE ${IS_OWN_SESSION}`;

/**
 * The worker thread's side of a `Connection`. It holds one session, and reconnects whenever that is
 * lost. A heartbeat detects a loss that the network does not report, before the server gives the
 * session's locks to other clients.
 */
export class WorkerConnection {
  readonly #setup: ConnectionSetup;
  /** The write lock, while the last commit has kept it for a next one. */
  readonly #kept: OfferedLock;
  /** The write lock, after a wait in the background has got it. */
  readonly #grant: OfferedLock;
  #session: Session | undefined;
  #sessions = 0;
  /** The last session that was lost. */
  #lostSession: Session | undefined;
  /** Undefined while there is a session. */
  #outage: Outage | undefined;
  /** The try to connect that is in progress. It never rejects. */
  #connecting: Promise<void> | undefined;
  /** The last of the queued steps, which use the session one at a time. */
  #queueTail: Promise<unknown> = Promise.resolve();
  #timer: NodeJS.Timeout | undefined;
  #unusedNotifications = 0;
  #isClosed = false;

  constructor(setup: ConnectionSetup) {
    this.#setup = setup;
    const enqueue = (step: () => Promise<void>) => void this.#enqueue(step);
    this.#kept = new OfferedLock(setup.cells, SharedCell.kept, enqueue, [STOP_EXPIRY]);
    this.#grant = new OfferedLock(setup.cells, SharedCell.granted, enqueue);
    this.#outage = new Outage(setup.timeoutMs);
  }

  /** Never rejects. */
  async serve(request: WorkerRequest): Promise<Reply> {
    if (request.type === 'query') {
      return this.#enqueue(() => this.#query(request)).then(
        (rows) => ({ rows, session: request.session }),
        (error: unknown) => ({ failure: describe(error, !this.#session) }),
      );
    }
    if (request.type === 'forgo') await this.#enqueue(() => this.#grant.end());
    if (request.type === 'unlock') await this.#enqueue(() => this.#unlock(request));
    if (request.type === 'drop') this.#session?.wire.destroy();
    if (request.type === 'connect') await this.#connectForCall();
    if (!this.#outage) return { rows: [], session: this.#sessions };
    const { failure = describe(lostConnection(), true), isDown } = this.#outage;
    return { failure: { ...failure, isDown } };
  }

  close(): void {
    this.#isClosed = true;
    clearTimeout(this.#timer);
    this.#setup.news.close();
    void this.#enqueue(() => Promise.resolve(this.#session?.close()));
  }

  async #query({
    session: wanted,
    query,
    timeoutMs,
  }: WorkerRequest & { type: 'query' }): Promise<ResultRow[]> {
    if (query.keeps === undefined) await this.#kept.end();
    const session = this.#session;
    if (!session || wanted !== this.#sessions) throw lostConnection();
    try {
      for (const each of query.before ?? []) await session.query(each, timeoutMs);
      const rows = await session.query(query, timeoutMs);
      if (query.keeps && rows.length > 0) this.#kept.offer(session, query.keeps, KEEP_MS);
      if (query.keeps === false && rows.length > 0) this.#kept.forget();
      return rows;
    } finally {
      // A statement may fail after the server has granted the lock.
      if (query.grant) this.#grant.offer(session, query.grant.key, query.grant.claimWithinMs);
    }
  }

  async #unlock({ session, keys }: WorkerRequest & { type: 'unlock' }): Promise<void> {
    try {
      for (const key of keys) {
        const query = { name: 'unlock', text: UNLOCK, values: [key] };
        await this.#query({ type: 'query', session, query, timeoutMs: this.#setup.timeoutMs });
      }
    } catch {
      if (session === this.#sessions) this.#session?.wire.destroy();
    }
  }

  /**
   * If the server is known to be down, a call waits only briefly. That is long enough to connect if
   * the server is back.
   */
  async #connectForCall(): Promise<void> {
    const outage = this.#outage;
    if (!outage) return;
    if (!this.#connecting && outage.isBackingOff) return;
    if (!outage.isDown) return this.#connect(outage);
    await Promise.race([this.#connect(outage), sleep(outage.graceMs)]);
  }

  #connect(outage: Outage): Promise<void> {
    if (this.#connecting) return this.#connecting;
    outage.noteConnecting();
    const afterTry = () => {
      this.#connecting = undefined;
      Atomics.store(this.#setup.cells, SharedCell.isCutOff, this.#outage?.isSerious ? 1n : 0n);
      this.#postNews(News.health);
      this.#schedule();
    };
    return (this.#connecting = this.#openSession()
      .catch((error: unknown) => outage.noteFailure(describe(error, true)))
      .then(afterTry));
  }

  async #openSession(): Promise<void> {
    const { cells, timeoutMs } = this.#setup;
    const session = new Session(this.#setup);
    const { wire } = session;
    wire.client.on('notification', (notification) => this.#onNotification(session, notification));
    try {
      await wire.within(session.open(this.#lostSession), longestConnectMs(timeoutMs));
      if (this.#isClosed || !wire.isOpen) throw lostConnection();
    } catch (error) {
      if (session.isSetUp) this.#lostSession = session;
      session.close();
      throw error;
    }
    wire.onEnd = () => this.#lose(session);
    [this.#session, this.#outage] = [session, undefined];
    Atomics.store(cells, SharedCell.mayKeep, session.canExpire ? 1n : 0n);
    Atomics.store(cells, SharedCell.session, BigInt(++this.#sessions));
  }

  #lose(session: Session): void {
    const { cells, timeoutMs } = this.#setup;
    [this.#session, this.#lostSession, this.#outage] = [undefined, session, new Outage(timeoutMs)];
    // The next session may be with another server, which may lack the commits that this one reported.
    for (const cell of [
      SharedCell.session,
      SharedCell.announced,
      SharedCell.headWriter,
      SharedCell.hasStoppedListening,
    ])
      Atomics.store(cells, cell, 0n);
    this.#postNews(News.health);
    this.#schedule();
  }

  #schedule(): void {
    clearTimeout(this.#timer);
    if (this.#isClosed) return;
    const outage = this.#outage;
    const again = () => this.#schedule();
    this.#timer = outage
      ? setTimeout(() => void this.#connect(outage), outage.nextPauseMs())
      : setTimeout(
          () => void this.#enqueue(() => this.#heartbeat()).then(again),
          Math.min(this.#setup.timeoutMs / 2, LONGEST_HEARTBEAT_MS),
        );
  }

  /**
   * Checks the session, and reads the store's last commit, since a deletion or a restore of the
   * database sends no notification. Never rejects.
   */
  async #heartbeat(): Promise<void> {
    const { cells, headQuery } = this.#setup;
    await this.#kept.end();
    const session = this.#session;
    // The query that got the lock has just read the last commit, and a round trip now would delay
    // every writer.
    if (!session || this.#isClosed || this.#grant.isUnclaimed) return;
    let head: ResultRow | undefined;
    try {
      [head] = await session.query({ text: `SELECT ${IS_OWN_SESSION}; ${headQuery ?? ''}` });
    } catch (error) {
      if (session !== this.#session || isBlocked(error)) return;
    }
    if (!headQuery) return;
    const [generation, writer] = (head ?? [-1, -1]).map((value) => BigInt(value as string));
    Atomics.store(cells, SharedCell.headGeneration, generation);
    Atomics.store(cells, SharedCell.headWriter, writer);
    this.#postNews(News.health);
  }

  #enqueue<T>(step: () => Promise<T>): Promise<T> {
    return (this.#queueTail = this.#queueTail.then(step, step));
  }

  #onNotification(session: Session, { processId, payload = '' }: Notification): void {
    if (processId === session.pid || !/^\d{1,16}$/.test(payload)) return;
    const { cells } = this.#setup;
    Atomics.store(cells, SharedCell.announced, BigInt(payload));
    this.#unusedNotifications =
      Atomics.exchange(cells, SharedCell.wasNotificationUsed, 0n) === 1n
        ? 0
        : this.#unusedNotifications + 1;
    if (this.#unusedNotifications === MOST_UNUSED_NOTIFICATIONS) this.#stopListening(session);
    this.#postNews(News.commits);
  }

  /** Each commit wakes the server process of every listener, which is wasted on a client that only writes. */
  #stopListening(session: Session): void {
    const text = `SELECT ${IS_OWN_SESSION}; UNLISTEN *`;
    // Queue the UNLISTEN before setting the flag. A reader that sees the flag sends LISTEN, which
    // must run after it.
    void this.#enqueue(() => session.query({ text }).catch(() => session.wire.destroy()));
    Atomics.store(this.#setup.cells, SharedCell.hasStoppedListening, 1n);
  }

  #postNews(kind: bigint): void {
    const { cells, news } = this.#setup;
    if (Atomics.load(cells, SharedCell.wantsNews) < kind) return;
    Atomics.store(cells, SharedCell.wantsNews, News.none);
    news.postMessage(undefined);
  }
}

function lostConnection(): Error {
  return Object.assign(new Error('the connection was lost'), { code: '08003' });
}

function describe(error: unknown, isLost: boolean): Failure {
  const code = codeOf(error);
  // If every address of a host fails, Node's error has a code but no message.
  const message = messageOf(error) || (code ?? 'no reason was given');
  return { message, code, isLost: isLost || code === '08003' };
}
