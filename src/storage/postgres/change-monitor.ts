import { messageOf } from '../../errors.js';
import type { Steps } from '../async/steps.js';
import { afterTurn } from '../async/turn.js';
import type { BackendOptions } from '../backend.js';
import type { Connection } from './connection.js';
import { unreadable } from './failures.js';
import type { Reader } from './reader.js';

/**
 * The most reads in one turn that may skip the server. A loop that awaits only resolved promises
 * never lets the turn end, and without this limit it would never see new commits.
 */
const MOST_READS_FROM_MEMORY = 1000;

/**
 * Tells, without asking the server, whether the reader is out of date. It goes by notifications,
 * heartbeats and this thread's own commits. It also warns when the reader cannot be kept up to
 * date.
 */
export class ChangeMonitor {
  /** The session of the last read. In any other session, notifications may have been missed. */
  readInSession = 0;
  /** The latest generation that a backend of this store in this thread has committed. */
  latestInThread = 0;
  readonly #connection: Connection;
  readonly #reader: Reader;
  readonly #options: BackendOptions;
  readonly #read: () => void;
  readonly #watchers = new Set<() => void>();
  /** Set during a commit in the background, which brings the reader up to date by itself. */
  #isCommitting = false;
  /** How many more reads in this turn may skip the server. See `#allowReadsFromMemory`. */
  #readsFromMemory = 0;
  /** Set while a lock on the tables keeps the reader from fetching new commits. */
  #block: { error: unknown; since: number } | undefined;
  #hasWarned = false;
  /**
   * Set when a read in the background has failed. The next read then waits for a notification or a
   * heartbeat.
   */
  #hasFailed = false;

  constructor(connection: Connection, reader: Reader, options: BackendOptions, read: () => void) {
    this.#connection = connection;
    this.#reader = reader;
    this.#options = options;
    this.#read = read;
  }

  /**
   * Checks after each heartbeat that the store was not deleted or rolled back, until the returned
   * function is called.
   */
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

  /**
   * Called when a lock on the tables has blocked a read. Reads come from memory until a heartbeat
   * succeeds.
   */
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

  /** Runs a read in the background. Each of its steps may call subscribers, which then read from memory. */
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

  /** Whether there are commits to read, as there may be after a long wait for the lock. */
  get isBehind(): boolean {
    return this.#hasNews(true);
  }

  /** Whether a read with `mayLag` has to ask the server. */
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
      // The failed read has already warned the subscribers.
      if (this.#reader.divergence) this.#hasWarned = true;
    };
    const look = () => {
      if (!this.#hasNews(true) || isReading) return;
      isReading = true;
      void Promise.resolve(changed()).then(afterRead);
    };
    // A notification may have arrived since the last read, before this watcher was listening.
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
   * Lets reads skip the server for the rest of this turn, for the code that resumes after a
   * background commit or read. On a busy store there is always a newer commit, so each of that
   * code's reads would otherwise block. At the end of the turn, the watchers check for commits that
   * arrived meanwhile.
   */
  #allowReadsFromMemory(): void {
    this.#readsFromMemory = MOST_READS_FROM_MEMORY;
    afterTurn(() => {
      this.#readsFromMemory = 0;
      if (!this.#hasFailed) for (const look of this.#watchers) look();
    });
  }

  /**
   * Whether the server may have something to read. Without a connection it is false, and reads come
   * from memory.
   */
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

  /**
   * Reads at once if the server's last commit differs from ours and is no newer, since the store
   * was then deleted or rolled back. Newer commits can wait for the program's next read.
   */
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
    const isLongBlocked = performance.now() - since >= this.#connection.config.timeoutMs;
    const cause = this.#connection.whyCutOff() ?? (isLongBlocked ? error : undefined);
    if (!cause) return;
    const { message } = unreadable(this.#connection.config.location, cause);
    this.#warn(
      `Reads show an old state, and subscribers hear nothing, until this is fixed: ${message}`,
    );
  }

  #warn(message: string): void {
    this.#hasWarned = true;
    this.#options.warn({ code: 'PERDURE_WATCH_FAILED', message });
  }
}
