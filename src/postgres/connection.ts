import type { Client, ClientConfig, Notification, QueryArrayResult } from 'pg';
import { loadPackage } from '../disk/packages.js';
import { codeOf, messageOf } from '../errors.js';
import {
  Cell,
  type Failure,
  type Introduction,
  type Query,
  type Reply,
  type Request,
  type Row,
  UNLOCK,
} from './protocol.js';

const LONGEST_TIMER_MS = 2 ** 31 - 1;
const LONGEST_BEAT_MS = 2000;
const RECONNECT_MS = 200;
const KEEP_MS = 2;
/** The SQLSTATEs with which a server ends a session: it is going down, or was told to. */
const SESSION_ENDED = /^(08|57P)/;

/**
 * In the worker thread: one connection, made again whenever it is lost. A heartbeat finds a loss
 * that the network keeps quiet about, before the server gives this connection's locks to others.
 */
export class Connection {
  readonly #link: Introduction;
  #client: Client | undefined;
  /** The server's process, whose own notifications are no news. */
  #pid = 0;
  /** When that process began, which tells it from a later one with its number. */
  #start = '';
  #sessions = 0;
  /** The end of the line of steps, which use the connection one at a time. */
  #line: Promise<unknown> = Promise.resolve();
  #timer: NodeJS.Timeout | undefined;
  #keeping: NodeJS.Timeout | undefined;
  #wasUsed = false;
  #isClosed = false;

  constructor(link: Introduction) {
    this.#link = link;
  }

  /** Never rejects. */
  serve(request: Request): Promise<Reply> {
    this.#wasUsed = true;
    return this.#inTurn(() => this.#perform(request)).then(
      (rows) => ({ rows, session: this.#sessions }),
      (error: unknown) => ({ failure: this.#describe(error) }),
    );
  }

  close(): void {
    const client = this.#client;
    this.#isClosed = true;
    clearTimeout(this.#timer);
    this.#link.news.close();
    if (client) this.#within(client, client.end()).catch(() => this.#drop(client));
  }

  async #perform(request: Request): Promise<Row[]> {
    if (request.type === 'query') {
      const { session, query, timeoutMs } = request;
      const client = this.#client;
      if (!client || session !== this.#sessions)
        throw Object.assign(new Error('the connection was lost'), { code: '08003' });
      const rows = await this.#query(client, query, timeoutMs);
      if (query.keeps && rows.length > 0) this.#keep(client, query.keeps);
      return rows;
    }
    if (request.type === 'drop') this.#drop(this.#client);
    else if (!this.#client) await this.#connect();
    return [];
  }

  /** The release is this thread's job, since the other may block or never come back. */
  #keep(client: Client, key: string): void {
    const { cells } = this.#link;
    const release = () => this.#query(client, { ...UNLOCK, values: [key] });
    Atomics.store(cells, Cell.kept, 1n);
    clearTimeout(this.#keeping);
    this.#keeping = setTimeout(() => {
      if (Atomics.exchange(cells, Cell.kept, 0n) === 1n)
        this.#inTurn(release).catch(() => this.#drop(client));
    }, KEEP_MS);
  }

  async #connect(): Promise<void> {
    const { config, cells } = this.#link;
    const driver = loadPackage('pg');
    // Deadlines and the form of results are ours to set.
    const own: ClientConfig = { query_timeout: 0, binary: false } as ClientConfig;
    const client = new driver.Client({ keepAlive: true, ...config, ...own });
    client.on('error', () => this.#drop(client));
    client.on('end', () => this.#drop(client));
    client.on('notification', (notification) => this.#hear(notification));
    try {
      await this.#within(client, client.connect());
      await this.#succeed(client);
      if (this.#isClosed) throw new Error('the store was closed');
    } catch (error) {
      this.#drop(client);
      throw error;
    }
    this.#client = client;
    Atomics.store(cells, Cell.session, BigInt(++this.#sessions));
    this.#tell();
    this.#schedule();
  }

  /** Sets a session up, and ends the one before it, whose locks the server may still be keeping. */
  async #succeed(client: Client): Promise<void> {
    const start = 'extract(epoch FROM backend_start)::text';
    const text = `${this.#link.setup};
      SELECT pg_terminate_backend(pid) FROM pg_stat_get_activity(${this.#pid})
        WHERE ${start} = ${client.escapeLiteral(this.#start)} AND pid <> pg_backend_pid();
      SELECT pid, ${start} FROM pg_stat_get_activity(pg_backend_pid())`;
    const [[pid, began]] = await this.#query(client, { text });
    this.#pid = Number(pid);
    this.#start = String(began);
  }

  async #query(client: Client, query: Query, timeoutMs?: number): Promise<Row[]> {
    try {
      const answer = client.query({ ...query, rowMode: 'array' });
      // Several statements give several results, which pg's types do not say.
      const results: QueryArrayResult | QueryArrayResult[] = await this.#within(
        client,
        answer,
        timeoutMs,
      );
      return [results].flat().at(-1)?.rows ?? [];
    } catch (error) {
      const isRefusal = 'severity' in Object(error) && !SESSION_ENDED.test(codeOf(error) ?? '');
      if (!isRefusal) this.#drop(client);
      throw error;
    }
  }

  /** Gives up the connection if `answer` has not come in time. */
  #within<T>(client: Client, answer: Promise<T>, timeoutMs = this.#link.timeoutMs): Promise<T> {
    if (timeoutMs > LONGEST_TIMER_MS) return answer;
    return new Promise((resolve, reject) => {
      let lastChance: NodeJS.Immediate | undefined;
      const giveUp = () => {
        const problem = `the server did not answer within ${Math.round(timeoutMs)} ms`;
        reject(Object.assign(new Error(problem), { code: 'ETIMEDOUT' }));
        this.#drop(client);
      };
      // If this process was suspended, the answer may be waiting to be read.
      const timer = setTimeout(() => (lastChance = setImmediate(giveUp)), timeoutMs);
      const stop = () => {
        clearTimeout(timer);
        clearImmediate(lastChance);
      };
      answer.then(stop, stop);
      answer.then(resolve, reject);
    });
  }

  #drop(client: Client | undefined): void {
    client?.connection.stream.destroy();
    if (!client || client !== this.#client) return;
    this.#client = undefined;
    Atomics.store(this.#link.cells, Cell.session, 0n);
    // What a lost server announced, its successor may not have.
    Atomics.store(this.#link.cells, Cell.announced, 0n);
    this.#tell();
    this.#schedule();
  }

  #schedule(): void {
    clearTimeout(this.#timer);
    if (this.#isClosed) return;
    const beatMs = Math.min(this.#link.timeoutMs / 2, LONGEST_BEAT_MS);
    const again = () => this.#schedule();
    this.#timer = setTimeout(
      () => void this.#inTurn(() => this.#beat()).then(again, again),
      this.#client ? beatMs : RECONNECT_MS * (0.5 + Math.random()),
    );
  }

  async #beat(): Promise<void> {
    const wasUsed = this.#wasUsed;
    this.#wasUsed = false;
    if (wasUsed || this.#isClosed) return;
    if (this.#client) await this.#query(this.#client, { text: 'SELECT 1' });
    else await this.#connect();
  }

  #inTurn<T>(step: () => Promise<T>): Promise<T> {
    return (this.#line = this.#line.then(step, step));
  }

  #hear({ processId, payload = '' }: Notification): void {
    if (processId === this.#pid || !/^\d{1,16}$/.test(payload)) return;
    Atomics.store(this.#link.cells, Cell.announced, BigInt(payload));
    this.#tell();
  }

  #tell(): void {
    const { cells, news } = this.#link;
    if (Atomics.exchange(cells, Cell.wantsNews, 0n) === 1n) news.postMessage(undefined);
  }

  #describe(error: unknown): Failure {
    const code = codeOf(error);
    // A failure on each of a host's addresses has a code and no message.
    const message = messageOf(error) || (code ?? 'no reason was given');
    return { message, code, isLost: !this.#client || code === '08003' };
  }
}
