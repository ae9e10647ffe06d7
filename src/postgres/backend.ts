import { nodeFileSystem } from '../disk/file-system.js';
import type {
  Backend,
  BackendOptions,
  BackendStats,
  Follower,
  Locking,
  NamedLock,
  SnapshotWriter,
} from '../journal/backend.js';
import { outsideHistory } from '../journal/chain.js';
import { startCopy } from '../journal/creation.js';
import { Folder } from '../journal/folder.js';
import type { Address } from './address.js';
import { BlobRows } from './blobs.js';
import { Committer } from './committer.js';
import { isPassing, unreadable, unwritable } from './failures.js';
import { NewFile } from './files.js';
import { basesOf, journalBytes, measureStore, prune } from './history.js';
import { lockKey, sessionSetup } from './layout.js';
import { Link } from './link.js';
import { AdvisoryLock, namedLock } from './locks.js';
import { prepareFollow, Reader } from './reader.js';

/** The open backends of this thread. They see each other's commits without waiting for a notification. */
const opened = new Set<PostgresBackend>();

/** A store in the rows of a PostgreSQL database. Every commit is synced, whatever the durability. */
export class PostgresBackend implements Backend {
  readonly location: string;
  readonly locking: Locking;
  readonly blobs: BlobRows;
  readonly #store: string;
  readonly #options: BackendOptions;
  readonly #link: Link;
  readonly #reader: Reader;
  readonly #committer: Committer;
  /** The session of the last reading. Any other has missed notifications. */
  #readIn = 0;
  /** The latest commit of the other backends of this thread. */
  #nearby = 0;

  constructor(address: Address, store: string, options: BackendOptions, follower: Follower) {
    const setup = `${sessionSetup(address)}; LISTEN perdure_${store}; ${prepareFollow(store)}`;
    this.location = address.location;
    // The option concerns directories only, so every value of it is right.
    this.locking = options.locking ?? 'flock';
    this.#store = store;
    this.#options = options;
    this.#link = new Link(address, setup);
    this.#reader = new Reader(this.#link, store, options, follower);
    this.#committer = new Committer(this.#link, store, this.#reader, options.lockTimeoutMs);
    this.blobs = new BlobRows(this.#link, store, this.#committer);
    try {
      this.read();
      const { at = 0 } = options;
      if (this.synced < at) throw outsideHistory(this.location, at, `the latest is ${this.synced}`);
    } catch (error) {
      this.#link.release();
      throw error;
    }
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

  read(mayLag = false): void {
    if (mayLag && !this.#hasNews()) return;
    const link = this.#link;
    try {
      link.persist(() => this.#reader.read(), mayLag ? 0 : undefined);
      this.#readIn = link.session;
    } catch (error) {
      if (!mayLag || !isPassing(error)) throw unreadable(this.location, error);
    }
  }

  lock(): void {
    this.#committer.lock();
    this.#readIn = this.#link.session;
  }

  append(payload: Buffer): void {
    this.#committer.append(payload);
    for (const other of opened) if (other.#store === this.#store) other.#nearby = this.synced;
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
    const lock = new AdvisoryLock(this.#link, lockKey(this.#store, 'compaction'));
    let started: SnapshotWriter | 'needless' = 'needless';
    try {
      if (!lock.tryAcquire()) return 'busy';
      return (started = this.#startSnapshot(aboveBytes, lock));
    } catch (error) {
      throw unwritable(this.location, error);
    } finally {
      if (started === 'needless') lock.close();
    }
  }

  startBackup(path: string): SnapshotWriter {
    return startCopy(
      new Folder(nodeFileSystem, path),
      'flock',
      this.synced,
      this.#options.lockTimeoutMs,
    );
  }

  watch(changed: () => void): () => void {
    const look = () => {
      if (this.#hasNews()) changed();
    };
    // A notification may have come since the last reading, when nobody was listening.
    const first = setImmediate(look);
    const stop = this.#link.listen(look, { keepsAlive: true });
    return () => {
      clearImmediate(first);
      stop();
    };
  }

  namedLock(name: string): NamedLock {
    return namedLock(this.#link, this.#store, name);
  }

  now(): number {
    return performance.now();
  }

  isInPlace(): boolean {
    try {
      this.read();
    } catch {
      // A server that is away has not replaced anything.
    }
    return !this.#reader.divergence;
  }

  stats(): BackendStats {
    try {
      return this.#link.persist(() => measureStore(this.#link, this.#store));
    } catch (error) {
      throw unreadable(this.location, error);
    }
  }

  close(): void {
    if (opened.delete(this)) this.#link.release();
  }

  /** Asks nobody. Without a connection there is no news, and reads go on from memory. */
  #hasNews(): boolean {
    const { liveSession, announced } = this.#link;
    const { divergence, generation } = this.#reader;
    if (divergence) return true;
    if (liveSession === 0 || generation === this.#options.at) return false;
    return liveSession !== this.#readIn || Math.max(announced, this.#nearby) > generation;
  }

  #startSnapshot(aboveBytes: number, lock: AdvisoryLock): SnapshotWriter | 'needless' {
    const [link, store, reader] = [this.#link, this.#store, this.#reader];
    const { generation, damaged } = reader;
    // A new session may be with another server, whose history has not been compared with ours.
    if (lock.session !== this.#readIn) throw new Error('the connection was lost');
    const base = basesOf(link, store).findLast(({ file }) => !damaged.has(file ?? ''));
    const since = base?.generation ?? 0;
    reader.replayBytes = (base?.size ?? 0) + journalBytes(link, store, since);
    // The snapshot may have been made with a longer history than is wanted now.
    if (since >= generation && aboveBytes === 0) prune(link, store, this.#options.history, damaged);
    if (since >= generation || this.replayBytes <= aboveBytes) return 'needless';
    // Snapshots are only written under the lock that we hold, so these have lost their makers.
    const abandoned = link.bulk(
      `DELETE FROM perdure_files WHERE store = $1 AND kind = 'snapshot' AND size IS NULL RETURNING id`,
      store,
    );
    const file = new NewFile(link, store, { kind: 'snapshot', generation });
    const bytesBefore = reader.replayBytes;
    return {
      isOverdue: abandoned.length > 0,
      write: (chunk) => file.writeFrame(chunk),
      finish: () => {
        file.finish(lock.session);
        reader.replayBytes = file.size + Math.max(reader.replayBytes - bytesBefore, 0);
        prune(link, store, this.#options.history, damaged);
        lock.close();
      },
      abort: () => {
        file.discard();
        lock.close();
      },
    };
  }
}
