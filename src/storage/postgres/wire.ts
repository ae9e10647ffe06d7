import type { Client, ClientConfig, QueryArrayResult } from 'pg';
import { codeOf } from '../../errors.js';
import { loadPackage } from '../disk/packages.js';
import type { ResultRow, SqlQuery } from './protocol.js';
import { withTlsMerged } from './tls.js';

const LONGEST_TIMER_MS = 2 ** 31 - 1;
/** The SQLSTATEs with which a server ends a session: for a shutdown, a termination or a timeout. */
const SESSION_ENDED = /^(08|57P|25P0[34])/;

/** In the worker thread: one `pg` client, with a deadline for each answer. It connects only once. */
export class Wire {
  readonly client: Client;
  isOpen = true;
  /** Called once, when the connection has ended for any reason. */
  onEnd = () => {};
  readonly #timeoutMs: number;

  constructor(clientOptions: object, timeoutMs: number) {
    const driver = loadPackage('pg');
    // These override the user's options, since perdure sets its own deadlines and reads results as text.
    const own = { query_timeout: 0, binary: false } as ClientConfig;
    this.client = new driver.Client({ keepAlive: true, ...withTlsMerged(clientOptions), ...own });
    this.client.on('error', () => this.destroy()).on('end', () => this.destroy());
    this.#timeoutMs = timeoutMs;
  }

  async connect(): Promise<void> {
    await this.within(this.client.connect());
  }

  /**
   * Returns the rows of the last statement. Any failure ends the connection, except an ordinary SQL
   * error.
   */
  async query(query: SqlQuery, timeoutMs?: number): Promise<ResultRow[]> {
    try {
      const answer = this.client.query({ ...query, rowMode: 'array' });
      // Several statements give several results, which pg's types do not say.
      const results: QueryArrayResult | QueryArrayResult[] = await this.within(answer, timeoutMs);
      return [results].flat().at(-1)?.rows ?? [];
    } catch (error) {
      const isSqlError = 'severity' in Object(error) && !SESSION_ENDED.test(codeOf(error) ?? '');
      if (!isSqlError) this.destroy();
      throw error;
    }
  }

  /** Ends the connection if `answer` does not settle in time. */
  within<T>(answer: Promise<T>, timeoutMs = this.#timeoutMs): Promise<T> {
    if (timeoutMs > LONGEST_TIMER_MS) return answer;
    return new Promise((resolve, reject) => {
      let lastChance: NodeJS.Immediate | undefined;
      const giveUp = () => {
        const problem = `the server did not answer within ${Math.round(timeoutMs)} ms`;
        reject(Object.assign(new Error(problem), { code: 'ETIMEDOUT' }));
        this.destroy();
      };
      // If this process was suspended, the answer may have arrived unread, so allow one more turn for I/O.
      const timer = setTimeout(() => (lastChance = setImmediate(giveUp)), timeoutMs);
      const stop = () => {
        clearTimeout(timer);
        clearImmediate(lastChance);
      };
      answer.then(stop, stop);
      answer.then(resolve, reject);
    });
  }

  /** Closes the connection politely, since the server logs an abrupt close as an error. Never fails. */
  end(): void {
    if (this.isOpen) this.within(this.client.end()).catch(() => this.destroy());
  }

  destroy(): void {
    this.client.connection.stream.destroy();
    if (!this.isOpen) return;
    this.isOpen = false;
    this.onEnd();
  }
}
