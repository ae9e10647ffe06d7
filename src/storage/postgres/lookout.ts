import { messageOf } from '../../errors.js';
import type { BackendOptions } from '../backend.js';
import { afterTurn } from '../async/turn.js';
import type { Steps } from '../async/steps.js';
import { unreadable } from './failures.js';
import type { Connection } from './link.js';
import type { Reader } from './reader.js';

/** A loop that only awaits finished promises never lets the event loop turn, and must see news too. */
const MOST_READS_FROM_MEMORY = 1000;

/** Knows without asking the server whether a reader is out of date, and warns when it cannot follow. */
export class ChangeMonitor {
  /** The session of the last reading. Any other has missed notifications. */
  readInSession = 0;
  /** The latest commit of the other backends of this thread. */
  latestInThread = 0;
  readonly #connection: Connection;
  readonly #reader: Reader;
  readonly #options: BackendOptions;
  readonly #read: () => void;
  readonly #watchers = new Set<() => void>();
  /** Set while a commit is made in the background, which itself brings the reader up to date. */
  #isCommitting = false;
  /** How many more reads of this turn may rely on the work in the background. */
  #readsFromMemory = 0;
  /** Set while a lock on the tables keeps the reader from new commits. */
  #block: { error: unknown; since: number } | undefined;
  #hasWarned = false;
  /** After a reading has failed, the next waits for a notification or a heartbeat. */
  #hasFailed = false;

  constructor(connection: Connection, reader: Reader, options: BackendOptions, read: () => void) {
    this.#connection = connection;
    this.#reader = reader;
    this.#options = options;
    this.#read = read;
  }

  /** Looks after each heartbeat, until the returned function is called. */
  start(): () => void {
    return this.#connection.listen(() => this.#checkHistory(), { isForCommits: false });
  }

  /** Called when the server has just shown the reader to be up to date. */
  noteCurrent(): void {
    this.readInSession = this.#connection.session;
    this.#connection.forgetHead();
    this.#hasWarned = this.#hasFailed = false;
    this.#block = undefined;
  }

  /** Reads now go on from memory, until a heartbeat gets through. */
  noteBlocked(error: unknown): void {
    this.#connection.forgetHead();
    this.#block ??= { error, since: performance.now() };
  }

  get isCommitting(): boolean {
    return this.#isCommitting;
  }

  /** Runs a part of a commit in the background. Meanwhile no read asks the server. */
  *whileCommitting<T>(steps: Steps<T>): Steps<T> {
    this.#isCommitting = true;
    try {
      return yield* steps;
    } finally {
      this.#isCommitting = false;
      this.#allowReadsFromMemory();
    }
  }

  /** Runs a reading in the background. Each of its steps may wake listeners. */
  *whileReading(steps: Steps<void>): Steps<void> {
    try {
      for (const pause of steps) {
        yield pause;
        this.#allowReadsFromMemory();
      }
    } catch (error) {
      this.#hasFailed = true;
      throw error;
    }
  }

  /** Whether there is news that no read has asked for, since a commit was waiting for the lock. */
  get isBehind(): boolean {
    return this.#hasNews(true);
  }

  /** Whether a read that may lag has to ask the server. */
  needsRead(): boolean {
    const { generation, divergence } = this.#reader;
    if (this.#readsFromMemory === 0 || this.latestInThread > generation || divergence)
      return this.#hasNews(true);
    this.#readsFromMemory--;
    return false;
  }

  watch(changed: () => Promise<void> | undefined): () => void {
    let isReading = false;
    const afterRead = () => {
      isReading = false;
      // The subscribers' warning has said so.
      if (this.#reader.divergence) this.#hasWarned = true;
    };
    const look = () => {
      if (!this.#hasNews(true) || isReading) return;
      isReading = true;
      void Promise.resolve(changed()).then(afterRead);
    };
    // A notification may have come since the last reading, when nobody was listening.
    const first = setImmediate(look);
    const stop = this.#connection.listen(look, { isForCommits: true });
    this.#watchers.add(look);
    return () => {
      this.#watchers.delete(look);
      clearImmediate(first);
      stop();
    };
  }

  /**
   * Those whom work in the background wakes read without asking, since on a busy store there would always
   * be news. At the end of the turn, the watchers look for what has come meanwhile.
   */
  #allowReadsFromMemory(): void {
    this.#readsFromMemory = MOST_READS_FROM_MEMORY;
    afterTurn(() => {
      this.#readsFromMemory = 0;
      if (!this.#hasFailed) for (const look of this.#watchers) look();
    });
  }

  /** Without a connection there is no news, and reads go on from memory. */
  #hasNews(wantsNotifications: boolean): boolean {
    const { liveSession, head } = this.#connection;
    const announced = wantsNotifications ? this.#connection.latestNotification() : 0;
    if (announced === Infinity) this.#reader.wantNotifications();
    if (this.#isCommitting) return false;
    const { divergence, generation, writer } = this.#reader;
    if (divergence) return true;
    if (generation === this.#options.at) return false;
    if (liveSession === 0 || (this.#block && !head)) {
      if (!this.#hasWarned) this.#warnIfCutOff();
      return false;
    }
    if (head && (head.generation !== generation || head.writer !== writer)) return true;
    return (
      liveSession !== this.readInSession || Math.max(announced, this.latestInThread) > generation
    );
  }

  /** New commits can wait for the next read. A history that is no longer than ours, and differs, cannot. */
  #checkHistory(): void {
    if (this.#watchers.size > 0 || !this.#hasNews(false) || this.#hasWarned) return;
    const { head } = this.#connection;
    if (!head || head.generation > this.#reader.generation) return;
    try {
      this.#read();
    } catch (error) {
      this.#warn(`This thread no longer follows its store: ${messageOf(error)}`);
    }
  }

  #warnIfCutOff(): void {
    const { error, since = Infinity } = this.#block ?? {};
    const isLongBlocked = performance.now() - since >= this.#connection.address.timeoutMs;
    const cause = this.#connection.whyCutOff() ?? (isLongBlocked ? error : undefined);
    if (!cause) return;
    const { message } = unreadable(this.#connection.address.location, cause);
    this.#warn(
      `Reads show an old state, and subscribers hear nothing, until this is mended: ${message}`,
    );
  }

  #warn(message: string): void {
    this.#hasWarned = true;
    this.#options.warn({ code: 'PERDURE_WATCH_FAILED', message });
  }
}
