import type { Follower, FileOffset, StoredFile } from './bytes/stored-file.js';
import type { PerdureError, Warning } from '../errors.js';
import type { PollingSteps, Steps } from './async/steps.js';

export type { Follower };

/** The kind of lock that keeps processes apart. */
export type Locking = 'flock' | 'lockfile';

export interface BackendOptions {
  readOnly: boolean;
  /** The generation after which nothing is read. */
  at: number | undefined;
  history: number;
  /** Whether each commit is synced before its call returns. */
  isStrict?: boolean;
  lockTimeoutMs: number;
  /** Undefined follows what the store was created with. */
  locking: Locking | undefined;
  warn(warning: Warning): void;
}

/** The end of a journal that was not a whole commit. */
export interface DiscardedTail {
  /** The journal. */
  file: string;
  offset: number;
  bytes: number;
  /** The file that keeps the bytes. A read-only store leaves them where they are. */
  keptIn: string;
}

export interface BackendStats {
  /** All of the store's files. In PostgreSQL: the data in its rows. */
  diskBytes: number;
  /** In PostgreSQL: the room that the schema's tables take, for all their stores, with indexes and dead rows. */
  tableBytes?: number;
  /** The latest snapshot. */
  snapshotBytes: number;
  /** The journal since that snapshot. */
  journalBytes: number;
  /** The index file, or 0 if there is none. */
  indexFileBytes: number;
  /** The generation of the latest snapshot, or 0. */
  snapshotGeneration: number;
  /** The earliest generation that the option `at` can open. */
  oldestGeneration: number;
  /** What recovery has discarded since this thread opened the store. */
  discarded: DiscardedTail[];
}

/** A snapshot on its way to being published. */
export interface SnapshotWriter extends BlobWriter {
  /** Whether earlier attempts were given up, so that this one had better be finished at once. */
  readonly isOverdue: boolean;
  write(chunk: Buffer): void;
  /** For a backup: where the attachments must be copied before `finish`. */
  readonly blobs?: Blobs;
  /** For a server: `write` and `finish` as steps. */
  readonly inSteps?: { write(chunk: Buffer): Steps<void>; finish(): Steps<void> };
}

/** Bytes on their way to being durable. After a failure of any method, call `abort`. */
export interface BlobWriter {
  write(chunk: Uint8Array): void;
  finish(): void;
  /** Never fails, and leaves nothing behind. After `finish` it does nothing. */
  abort(): void;
}

export interface BlobReader {
  /** Fills `into`, unless the blob ends first. Returns how many bytes it read. */
  read(into: Uint8Array, position: number): number;
  close(): void;
}

/**
 * The bytes of attachments. A key is perhaps a folder and `/`, then an id of 32 hexadecimal digits, and
 * then more. Any method may be called with the lock held or not, and none is undone with a commit.
 */
export interface Blobs {
  /** A blob appears at `finish`, whole and durable, in the place of any that has its key. */
  create(key: string): BlobWriter;
  /** Undefined if there is none. */
  open(key: string): BlobReader | undefined;
  has(key: string): boolean;
  /** Unfinished blobs too, under other keys with their ids, if `has` and `remove` take those. */
  list(): string[];
  remove(key: string): void;
  /** Its file, or else a name for messages. */
  pathOf(key: string): string;
}

/** One use of a lock that has a name. Nothing is opened before the first attempt. */
export interface NamedLock {
  /** Aborted if the lock is lost while it is held. */
  readonly lost: AbortSignal;
  /** Returns whether it got the lock. */
  acquireSteps(timeoutMs: number): PollingSteps<boolean>;
  /**
   * Whether the lock that was taken is still held. If so, it does not run out in the next seconds. For a
   * commit to the lock's own store a server need not be asked, since it checks that itself.
   */
  confirm(isForOwnStore: boolean): boolean;
  /** Aborts `lost` now, after `confirm` has failed. */
  signalLoss(): void;
  /** Who holds the lock, in words for an error message, where that is known. */
  holder(): Steps<string | undefined>;
  /** Releases the lock, if it is held. Never fails. */
  close(): void;
  /** For a server: as `close`, without blocking. */
  closeInBackground?(): Promise<void>;
}

/** The room on the disk of a backend that has one. */
export interface DiskSpace {
  /** How much is to be kept free, so that the store can be drained when the disk is full. */
  drainBytes: number;
  /** About how much a snapshot would take. */
  liveBytes: number;
  /** Whether the disk was full when room was last needed. */
  isShort: boolean;
  /** Whether some of the room that was kept has been used since. */
  readonly hasUsedReserve: boolean;
  /** How much an urgent snapshot can free for itself. */
  spareBytes(): number;
  /** The size of the biggest file of the history. */
  largestOldFileBytes(): number;
}

/** A snapshot that is being read in slices. */
export interface SnapshotReader {
  /** Throws for damage. */
  readonly chunks: Iterable<Buffer>;
  /** That of the latest chunk. */
  readonly position: FileOffset;
  /** Reports that it could not be read, or is malformed. */
  fail(error: unknown): void;
  close(): void;
}

export interface IndexSummary {
  generation: number;
  /** That of the snapshot which it points into. */
  snapshotGeneration: number;
}

export interface IndexWriter extends BlobWriter {
  /** Comes before the first chunk, and before the backend reads any further commit. */
  begin(snapshotGeneration: number, files: StoredFile[]): void;
}

/** What a backend has whose payloads can be read again by their position. */
export interface ValueFiles {
  /** The generation before the journal in use. A snapshot of it exists, or has at least been begun. */
  readonly rotatedAt: number;
  /** Under the lock: where the payload of the next commit will lie. */
  nextPosition(): FileOffset;
  holdsDeletedFile(): boolean;
  /** The latest snapshot, if it is after this generation and not after those that have been read. */
  openSnapshot(after: number): SnapshotReader | undefined;
  /** The index file, if an open could start from it. */
  findIndex(): IndexSummary | undefined;
  /**
   * Catches up, and starts an index of that generation. Undefined while another process writes one, or if
   * the disk has little room for `bytes`.
   */
  startIndex(bytes: number, lockTimeoutMs: number): IndexWriter | undefined;
  removeIndex(): void;
}

/** What a backend has whose calls wait for a server: the same calls, for callers that must not block. */
export interface Server {
  read(): Steps<void>;
  append(payload: Buffer, checkNamedLocks: () => void): Steps<void>;
  /** Does not wait for the server's answer. */
  unlock(): void;
  /** Needs no write lock. `generation` is one that has been read. */
  startSnapshot(
    generation: number,
    aboveBytes: number,
  ): Steps<SnapshotWriter | 'busy' | 'needless'>;
  hasBlobs(): Steps<boolean>;
}

/** Where a store's commits are kept. Payloads and chunks are opaque to it. */
export interface Backend {
  /** For messages. It holds no secret. */
  readonly location: string;
  readonly locking: Locking;
  readonly blobs: Blobs;
  readonly space?: DiskSpace;
  readonly files?: ValueFiles;
  readonly server?: Server;
  /** The highest generation that is known to be safe from power loss. */
  readonly synced: number;
  /** No less than the bytes that an open would have to read. */
  readonly replayBytes: number;
  /** Whether a sync has failed, after which nothing more can be written. */
  readonly isBroken: boolean;
  /** Whether a server no longer has the history that was read, after which no read can succeed. */
  readonly hasDiverged?: boolean;

  /**
   * Gives the follower every commit that it lacks. Takes no lock. With `mayLag`, a backend that
   * would have to ask a server may leave out the commits that it has not been told of. Throws
   * `PERDURE_STALE` if the store has been deleted, replaced or rolled back.
   */
  read(mayLag?: boolean): void;
  /** Waits to be the only writer, then reads. On failure the lock is not held. */
  lock(): void;
  /**
   * As `lock`, but it returns false after about `waitMs`. The lock is held only once the last step has
   * run, so an event loop that is busy elsewhere holds up no other writer for long.
   */
  lockInBackground(waitMs: number): PollingSteps<boolean>;
  /** The error for a caller that has waited so long in vain. */
  lockTimedOut(timeoutMs: number): Steps<PerdureError>;
  /**
   * Under the lock: writes the next generation. `PERDURE_WRITE_FAILED` means that it did not. Only a
   * removal may use the last room on a disk. `checkNamedLocks` is called after every wait, right
   * before the write, and may throw to refuse it.
   */
  append(payload: Buffer, isRemoval: boolean, checkNamedLocks: () => void): void;
  /** Always releases the lock. Throws `PERDURE_OUTCOME_UNKNOWN` if an append is in doubt. */
  unlock(): void;
  /** Makes all that was read or written safe from power loss. May take the lock for a moment. */
  sync(): void;
  /** As `sync`, off the thread. One at a time. */
  syncInBackground(): Promise<void>;

  /**
   * Under the lock: starts a snapshot of the present generation. Gives `busy` while another is being
   * written, and `needless` if an open would read no more than `aboveBytes`, or no journal at all.
   * An urgent one gives up the history and the room that was kept, and must end under the same lock.
   */
  startSnapshot(aboveBytes: number, isUrgent: boolean): SnapshotWriter | 'busy' | 'needless';
  /** Starts a new store in a directory, of which a snapshot of the present generation is the whole. */
  startBackup(path: string): SnapshotWriter;
  /**
   * Calls `changed` soon after any commit, and keeps the process alive, until it is stopped. With a
   * server, `changed` gives a promise that resolves when it has tried to read.
   */
  watch(changed: () => Promise<void> | undefined): () => void;
  namedLock(name: string): NamedLock;
  /** Those of the names whose locks are held. */
  heldLocks(names: readonly string[]): Steps<string[]>;
  /** Milliseconds on a clock that never jumps. */
  now(): number;
  /** False once the store has been deleted or replaced. */
  isInPlace(): boolean;
  stats(): BackendStats;
  /** Lets go of everything. */
  close(): void;
}

/** A place for a store, which can stand wherever a path can. */
export interface BackendSource {
  /**
   * Equal for two sources exactly if they are the same store.
   * @internal
   */
  identify(readOnly: boolean): string;
  /**
   * Creates the store if need be, and reads it. On failure nothing is left open.
   * @internal
   */
  open(options: BackendOptions, follower: Follower): Backend;
  /** What kind of backend this is, such as `directory`. */
  readonly backend: string;
}
