import type { PerdureError } from '../../errors.js';
import { awaited, blocking, type Steps } from '../async/steps.js';
import type {
  Backend,
  BackendOptions,
  BackendStats,
  Follower,
  NamedLock,
  ServerCalls,
  SnapshotWriter,
} from '../backend.js';
import { startCopy } from '../directory/creation.js';
import { StoreFolder } from '../directory/folder.js';
import type { Locking } from '../disk/locking.js';
import { nodeFileSystem } from '../disk/node-file-system.js';
import { outsideHistory } from '../failures.js';
import { BlobRows } from './blobs.js';
import { ChangeMonitor } from './change-monitor.js';
import { Committer } from './committer.js';
import type { ServerConfig } from './config.js';
import { Connection } from './connection.js';
import { isTransient, unreadable, unwritable } from './failures.js';
import { measureStore } from './history.js';
import { writeTimeout } from './holders.js';
import { AdvisoryLock, heldLocks } from './locks.js';
import { isBlocked } from './protocol.js';
import { headQuery, prepareFollow, Reader } from './reader.js';
import { type ExistingStore, SERVER_INSTANCE, sessionSetup } from './schema.js';
import { startSnapshot } from './snapshots.js';

/** This thread's open backends. They see each other's commits without waiting for a notification. */
const opened = new Set<PostgresBackend>();

/**
 * The key under which a thread shares one copy of a store. It is the same however the URL is spelt.
 * A restart of the server changes `instance`, so if no key matches, each open backend is asked
 * whether it has this store open.
 */
export function identityOf(config: ServerConfig, found: ExistingStore): string {
  const identity = `postgres:${found.id}:${found.instance}`;
  const backends = [...opened];
  if (backends.some((backend) => backend.identity === identity)) return identity;
  return backends.find((backend) => backend.isAt(config, found))?.identity ?? identity;
}

/** A store in the rows of a PostgreSQL database. Every commit is synced, whatever the durability. */
export class PostgresBackend implements Backend {
  readonly location: string;
  readonly identity: string;
  readonly locking: Locking;
  readonly blobs: BlobRows;
  readonly server: ServerCalls = {
    read: () => this.#readInBackground(),
    append: (...args) => this.#monitor.whileCommitting(this.#append(...args, true)),
    unlock: () => void awaited(this.#committer.unlocking()),
    startSnapshot: (...args) => this.#startSnapshot(...args),
    hasBlobs: () => this.blobs.hasAny(),
  };
  readonly #store: string;
  readonly #options: BackendOptions;
  readonly #connection: Connection;
  readonly #reader: Reader;
  readonly #committer: Committer;
  readonly #monitor: ChangeMonitor;
  readonly #stopMonitor: () => void;

  constructor(
    config: ServerConfig,
    found: ExistingStore,
    options: BackendOptions,
    follower: Follower,
  ) {
    const store = found.id;
    const setup = `${sessionSetup(config)}; LISTEN perdure_${store}; ${prepareFollow(store)}`;
    this.location = config.location;
    this.identity = identityOf(config, found);
    // Locking applies only to directories, so any value of the option is accepted.
    this.locking = options.locking ?? 'flock';
    this.#store = store;
    this.#options = options;
    this.#connection = new Connection(config, setup, headQuery(store));
    this.#reader = new Reader(this.#connection, store, options, follower);
    this.#committer = new Committer(this.#connection, store, this.#reader, options.lockTimeoutMs);
    this.#monitor = new ChangeMonitor(this.#connection, this.#reader, options, () => this.read());
    this.blobs = new BlobRows(this.#connection, store, this.#committer);
    try {
      this.read();
      const { at = 0 } = options;
      if (this.synced < at) throw outsideHistory(this.location, at, `the latest is ${this.synced}`);
    } catch (error) {
      this.#connection.release();
      throw error;
    }
    this.#stopMonitor = this.#monitor.start();
    opened.add(this);
  }

  get synced(): number {
    return this.#reader.generation;
  }

  get replayBytes(): number {
    return this.#reader.damaged.size > 0 ? Infinity : this.#reader.replayBytes;
  }

  get isBroken(): boolean {
    return (this.#committer.failure ?? this.#reader.divergence) !== undefined;
  }

  get hasDiverged(): boolean {
    return this.#reader.divergence !== undefined;
  }

  read(mayLag = false): void {
    if (mayLag && !this.#monitor.needsRead()) return;
    const connection = this.#connection;
    try {
      connection[mayLag ? 'tryOnce' : 'retry'](() => blocking(this.#reader.read()));
      this.#monitor.noteCurrent();
    } catch (error) {
      if (isBlocked(error)) this.#monitor.noteBlocked(error);
      if (!mayLag || !(isTransient(error) || isBlocked(error)))
        throw unreadable(this.location, error);
    }
  }

  lock(): void {
    this.#committer.lock();
    this.#monitor.noteCurrent();
  }

  *lockInBackground(waitMs: number): Steps<boolean> {
    const isHeld = yield* this.#monitor.whileCommitting(this.#committer.lockInBackground(waitMs));
    try {
      if (isHeld) this.#monitor.noteCurrent();
      else if (this.#monitor.isBehind) yield* this.#readInBackground();
    } catch {
      // The next try for the lock reads too, and reports the failure.
    }
    return isHeld;
  }

  lockTimedOut(timeoutMs: number): Steps<PerdureError> {
    return writeTimeout(this.#connection, this.#store, timeoutMs);
  }

  append(payload: Buffer, _isRemoval: boolean, checkNamedLocks: () => void): void {
    blocking(this.#append(payload, checkNamedLocks, false));
  }

  unlock(): void {
    this.#committer.unlock();
  }

  sync(): void {
    if (this.#committer.failure) throw this.#committer.failure;
  }

  syncInBackground(): Promise<void> {
    return Promise.resolve().then(() => this.sync());
  }

  startSnapshot(aboveBytes: number): SnapshotWriter | 'busy' | 'needless' {
    return blocking(this.#startSnapshot(this.synced, aboveBytes));
  }

  startBackup(path: string): SnapshotWriter {
    return startCopy(
      new StoreFolder(nodeFileSystem, path),
      'flock',
      this.synced,
      this.#options.lockTimeoutMs,
    );
  }

  watch(changed: () => Promise<void> | undefined): () => void {
    return this.#monitor.watch(changed);
  }

  namedLock(name: string): NamedLock {
    return new AdvisoryLock(this.#connection, this.#store, name);
  }

  *heldLocks(names: readonly string[]): Steps<string[]> {
    try {
      return yield* heldLocks(this.#connection, this.#store, names);
    } catch (error) {
      throw unreadable(this.location, error);
    }
  }

  now(): number {
    return performance.now();
  }

  isInPlace(): boolean {
    try {
      // A read must not apply commits on top of one that is not yet confirmed.
      if (!this.#monitor.isCommitting) this.read();
    } catch {
      // An unreachable server is no sign that the store was replaced.
    }
    return !this.#reader.divergence;
  }

  /** Whether this backend has the given store open. It asks its server, which may have restarted. */
  isAt({ location }: ServerConfig, { id, instance }: ExistingStore): boolean {
    if (id !== this.#store) return false;
    try {
      return (
        this.#connection.tryOnce(() =>
          this.#connection.query(`SELECT ${SERVER_INSTANCE}`),
        )[0][0] === instance
      );
    } catch {
      // This backend has not reconnected yet, so compare the URLs instead.
      return location === this.location;
    }
  }

  stats(): BackendStats {
    try {
      return this.#connection.retry(() => measureStore(this.#connection, this.#store));
    } catch (error) {
      throw unreadable(this.location, error);
    }
  }

  close(): void {
    if (!opened.delete(this)) return;
    this.#stopMonitor();
    this.#connection.release();
  }

  *#readInBackground(): Steps<void> {
    try {
      yield* this.#monitor.whileReading(this.#connection.retrying(() => this.#reader.read()));
      this.#monitor.noteCurrent();
    } catch (error) {
      if (isBlocked(error)) this.#monitor.noteBlocked(error);
      throw unreadable(this.location, error);
    }
  }

  *#append(payload: Buffer, checkNamedLocks: () => void, isInBackground: boolean): Steps<void> {
    yield* this.#committer.append(payload, checkNamedLocks, isInBackground);
    this.#connection.forgetHead();
    for (const other of opened)
      if (other.identity === this.identity) other.#monitor.latestInThread = this.synced;
  }

  *#startSnapshot(
    generation: number,
    aboveBytes: number,
  ): Steps<SnapshotWriter | 'busy' | 'needless'> {
    const source = {
      connection: this.#connection,
      store: this.#store,
      reader: this.#reader,
      readInSession: this.#monitor.readInSession,
      history: this.#options.history,
    };
    try {
      return yield* startSnapshot(source, generation, aboveBytes);
    } catch (error) {
      throw unwritable(this.location, error);
    }
  }
}
