import { nodeFileSystem } from '../disk/file-system.js';
import type { PerdureError } from '../../errors.js';
import type {
  Backend,
  BackendOptions,
  BackendStats,
  Follower,
  Locking,
  NamedLock,
  Server,
  SnapshotWriter,
} from '../backend.js';
import { outsideHistory } from '../directory/chain.js';
import { startCopy } from '../directory/creation.js';
import { Folder } from '../directory/folder.js';
import { awaited, blocking, type Steps } from '../async/steps.js';
import type { ServerConfig } from './config.js';
import { BlobRows } from './blobs.js';
import { Committer } from './committer.js';
import { isPassing, unreadable, unwritable } from './failures.js';
import { measureStore } from './history.js';
import { writeTimeout } from './holders.js';
import { type Found, sessionSetup, SITE } from './schema.js';
import { Link } from './link.js';
import { AdvisoryLock, heldLocks } from './locks.js';
import { Lookout } from './lookout.js';
import { isBlocked } from './protocol.js';
import { headQuery, prepareFollow, Reader } from './reader.js';
import { startSnapshot } from './snapshots.js';

/** The open backends of this thread. They see each other's commits without waiting for a notification. */
const opened = new Set<PostgresBackend>();

/** The same for all openings of one store in this thread, also across a restart of its server. */
export function identityOf(address: ServerConfig, found: Found): string {
  const identity = `postgres:${found.id}:${found.site}`;
  const backends = [...opened];
  if (backends.some((backend) => backend.identity === identity)) return identity;
  return backends.find((backend) => backend.isAt(address, found))?.identity ?? identity;
}

/** A store in the rows of a PostgreSQL database. Every commit is synced, whatever the durability. */
export class PostgresBackend implements Backend {
  readonly location: string;
  readonly identity: string;
  readonly locking: Locking;
  readonly blobs: BlobRows;
  readonly server: Server = {
    read: () => this.#readInBackground(),
    append: (...args) => this.#lookout.whileCommitting(this.#append(...args, true)),
    unlock: () => void awaited(this.#committer.unlocking()),
    startSnapshot: (...args) => this.#startSnapshot(...args),
    hasBlobs: () => this.blobs.hasAny(),
  };
  readonly #store: string;
  readonly #options: BackendOptions;
  readonly #link: Link;
  readonly #reader: Reader;
  readonly #committer: Committer;
  readonly #lookout: Lookout;
  readonly #stopLookout: () => void;

  constructor(address: ServerConfig, found: Found, options: BackendOptions, follower: Follower) {
    const store = found.id;
    const setup = `${sessionSetup(address)}; LISTEN perdure_${store}; ${prepareFollow(store)}`;
    this.location = address.location;
    this.identity = identityOf(address, found);
    // The option concerns directories only, so every value of it is right.
    this.locking = options.locking ?? 'flock';
    this.#store = store;
    this.#options = options;
    this.#link = new Link(address, setup, headQuery(store));
    this.#reader = new Reader(this.#link, store, options, follower);
    this.#committer = new Committer(this.#link, store, this.#reader, options.lockTimeoutMs);
    this.#lookout = new Lookout(this.#link, this.#reader, options, () => this.read());
    this.blobs = new BlobRows(this.#link, store, this.#committer);
    try {
      this.read();
      const { at = 0 } = options;
      if (this.synced < at) throw outsideHistory(this.location, at, `the latest is ${this.synced}`);
    } catch (error) {
      this.#link.release();
      throw error;
    }
    this.#stopLookout = this.#lookout.start();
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
    if (mayLag && !this.#lookout.needsRead()) return;
    const link = this.#link;
    try {
      link[mayLag ? 'hurry' : 'persist'](() => blocking(this.#reader.read()));
      this.#lookout.noteCurrent();
    } catch (error) {
      if (isBlocked(error)) this.#lookout.noteBlocked(error);
      if (!mayLag || !(isPassing(error) || isBlocked(error)))
        throw unreadable(this.location, error);
    }
  }

  lock(): void {
    this.#committer.lock();
    this.#lookout.noteCurrent();
  }

  *lockInBackground(waitMs: number): Steps<boolean> {
    const isHeld = yield* this.#lookout.whileCommitting(this.#committer.lockInBackground(waitMs));
    try {
      if (isHeld) this.#lookout.noteCurrent();
      else if (this.#lookout.isBehind) yield* this.#readInBackground();
    } catch {
      // The next attempt at the lock reads too, and reports what is wrong.
    }
    return isHeld;
  }

  lockTimedOut(timeoutMs: number): Steps<PerdureError> {
    return writeTimeout(this.#link, this.#store, timeoutMs);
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
      new Folder(nodeFileSystem, path),
      'flock',
      this.synced,
      this.#options.lockTimeoutMs,
    );
  }

  watch(changed: () => Promise<void> | undefined): () => void {
    return this.#lookout.watch(changed);
  }

  namedLock(name: string): NamedLock {
    return new AdvisoryLock(this.#link, this.#store, name);
  }

  *heldLocks(names: readonly string[]): Steps<string[]> {
    try {
      return yield* heldLocks(this.#link, this.#store, names);
    } catch (error) {
      throw unreadable(this.location, error);
    }
  }

  now(): number {
    return performance.now();
  }

  isInPlace(): boolean {
    try {
      // A read must not add to a state that holds an unconfirmed commit.
      if (!this.#lookout.isCommitting) this.read();
    } catch {
      // A server that is away has not replaced anything.
    }
    return !this.#reader.divergence;
  }

  /** Whether this is that store, as its server is now. */
  isAt({ location }: ServerConfig, { id, site }: Found): boolean {
    if (id !== this.#store) return false;
    try {
      return this.#link.hurry(() => this.#link.query(`SELECT ${SITE}`))[0][0] === site;
    } catch {
      // Its own connection is not back yet.
      return location === this.location;
    }
  }

  stats(): BackendStats {
    try {
      return this.#link.persist(() => measureStore(this.#link, this.#store));
    } catch (error) {
      throw unreadable(this.location, error);
    }
  }

  close(): void {
    if (!opened.delete(this)) return;
    this.#stopLookout();
    this.#link.release();
  }

  *#readInBackground(): Steps<void> {
    try {
      yield* this.#lookout.whileReading(this.#link.persisting(() => this.#reader.read()));
      this.#lookout.noteCurrent();
    } catch (error) {
      if (isBlocked(error)) this.#lookout.noteBlocked(error);
      throw unreadable(this.location, error);
    }
  }

  *#append(payload: Buffer, checkNamedLocks: () => void, isInBackground: boolean): Steps<void> {
    yield* this.#committer.append(payload, checkNamedLocks, isInBackground);
    this.#link.forgetHead();
    for (const other of opened)
      if (other.identity === this.identity) other.#lookout.nearby = this.synced;
  }

  *#startSnapshot(
    generation: number,
    aboveBytes: number,
  ): Steps<SnapshotWriter | 'busy' | 'needless'> {
    const source = {
      link: this.#link,
      store: this.#store,
      reader: this.#reader,
      readIn: this.#lookout.readIn,
      history: this.#options.history,
    };
    try {
      return yield* startSnapshot(source, generation, aboveBytes);
    } catch (error) {
      throw unwritable(this.location, error);
    }
  }
}
