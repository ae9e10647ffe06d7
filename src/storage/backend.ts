// The interface between a store and the place that keeps its commits: a directory, or PostgreSQL.
import type { PerdureError, Warning } from '../errors.js';
import type { PollingSteps, Steps } from './async/steps.js';
import type { FileOffset, Follower, StoredFile } from './bytes/stored-file.js';
import type { Locking } from './disk/locking.js';

export type { Follower };

export interface BackendOptions {
  readOnly: boolean;
  /** Opens the store as it was at this generation: later commits are not read. */
  at: number | undefined;
  /** How many snapshots are kept in addition to the latest one. */
  history: number;
  /** Whether each commit is synced before its call returns. */
  isStrict?: boolean;
  lockTimeoutMs: number;
  /** If undefined, the kind that the store was created with. */
  locking: Locking | undefined;
  warn(warning: Warning): void;
}

/** An incomplete commit that was found at the end of a journal. A crash during a write leaves one. */
export interface DiscardedTail {
  /** The path of the journal. */
  file: string;
  /** Where in the journal the bytes began. */
  offset: number;
  /** How many bytes were left out. */
  bytes: number;
  /** The file that has the bytes now. A read-only store leaves them in the journal. */
  keptIn: string;
}

/** How much space a store takes, and how far back its history goes. */
export interface BackendStats {
  /** The size of all the store's files. In PostgreSQL, the size of the data in its rows. */
  diskBytes: number;
  /** PostgreSQL only: the size of the schema's tables, for all their stores, with indexes and dead rows. */
  tableBytes?: number;
  /** The size of the latest snapshot. */
  snapshotBytes: number;
  /** The size of the commits made since that snapshot. */
  journalBytes: number;
  /** The size of the index file, or 0 if there is none. */
  indexFileBytes: number;
  /** The generation of the latest snapshot, or 0. */
  snapshotGeneration: number;
  /** The earliest generation that the option `at` can open. */
  oldestGeneration: number;
  /** The incomplete writes that recovery has left out since this thread opened the store. */
  discarded: DiscardedTail[];
}

/** A snapshot that is being written. Nobody sees it before `finish`. */
export interface SnapshotWriter extends BlobWriter {
  /** Whether earlier snapshots were begun and abandoned. If so, finish this one at once, not in slices. */
  readonly isOverdue: boolean;
  write(chunk: Buffer): void;
  /** For a backup: where the attachments must be copied before `finish`. */
  readonly blobs?: Blobs;
  /** For a server: `write` and `finish` as steps. */
  readonly inSteps?: { write(chunk: Buffer): Steps<void>; finish(): Steps<void> };
}

/** Writes bytes that `finish` makes durable. After any method fails, call `abort`. */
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
 * Stores the bytes of attachments. A key has the form `[folder/]<id><suffix>`, where the id is 32
 * hexadecimal digits. The methods work with or without the lock, and rolling back a commit undoes
 * none of them.
 */
export interface Blobs {
  /** The blob appears at `finish`, whole and durable, and replaces any blob with the same key. */
  create(key: string): BlobWriter;
  /** Undefined if there is none. */
  open(key: string): BlobReader | undefined;
  has(key: string): boolean;
  /**
   * All keys. A backend whose `has` and `remove` work on unfinished blobs lists those too, each
   * under a temporary key that contains the blob's id.
   */
  list(): string[];
  remove(key: string): void;
  /** The path of a blob's file or, if it has none, a name for messages. */
  pathOf(key: string): string;
}

/** One use of a named lock. Nothing is opened before `acquireSteps`. */
export interface NamedLock {
  /** Aborted if the lock is lost while it is held. */
  readonly lost: AbortSignal;
  /** Returns whether it got the lock. */
  acquireSteps(timeoutMs: number): PollingSteps<boolean>;
  /**
   * Whether the lock is still held. If so, it will not expire in the next few seconds.
   * `isForOwnStore` says that a commit to the lock's own store follows. A server checks the lock
   * during that commit, so the backend need not ask the server now.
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

/** Free space, for a backend that writes to a local disk. */
export interface DiskSpace {
  /** How many bytes to keep in reserve, so that entries can still be removed when the disk is full. */
  drainBytes: number;
  /** About how much a snapshot would take. */
  liveBytes: number;
  /** Whether the disk was full the last time that a write needed more space. */
  isShort: boolean;
  /** Whether some of the reserve has been used since the disk became full. */
  readonly hasUsedReserve: boolean;
  /** How many bytes an urgent snapshot can free for itself, by deleting the reserve and the history. */
  spareBytes(): number;
  /** The size of the biggest file of the history. */
  largestOldFileBytes(): number;
}

/** A snapshot that is being read in slices. */
export interface SnapshotReader {
  /** Iterating throws if the snapshot is damaged. */
  readonly chunks: Iterable<Buffer>;
  /** Where the chunk that was last yielded lies. */
  readonly position: FileOffset;
  /** Tells the backend that the snapshot is unreadable or malformed. */
  fail(error: unknown): void;
  close(): void;
}

export interface IndexSummary {
  generation: number;
  /** The generation of the snapshot that the index points into. */
  snapshotGeneration: number;
}

export interface IndexWriter extends BlobWriter {
  /** Call this before the first `write`, and before the backend reads any further commit. */
  begin(snapshotGeneration: number, files: StoredFile[]): void;
}

/** The extra calls of a backend that keeps commits in files, from which values can be read on demand. */
export interface ValueFiles {
  /** The last generation before the current journal. A snapshot of it exists, or has at least been begun. */
  readonly rotatedAt: number;
  /** Under the lock: where the payload of the next commit will lie. */
  nextPosition(): FileOffset;
  /** Whether this thread has a deleted file open, which keeps its space from being freed. */
  holdsDeletedFile(): boolean;
  /** Opens the latest snapshot that is newer than `after` and no newer than `rotatedAt`, if there is one. */
  openSnapshot(after: number): SnapshotReader | undefined;
  /** The index file, if an open could start from it. */
  findIndex(): IndexSummary | undefined;
  /**
   * Reads all new commits, and starts an index file for the generation that is reached. Undefined if
   * another process is writing one, or if `bytes` would nearly fill the disk.
   */
  startIndex(bytes: number, lockTimeoutMs: number): IndexWriter | undefined;
  removeIndex(): void;
}

/** For a backend that talks to a server: the calls of {@link Backend} as steps, which need not block. */
export interface ServerCalls {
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

/**
 * Keeps a store's commits and snapshots. It never looks inside a payload or a chunk. A commit is
 * `lock`, `append`, `unlock`, and then, at once or later, `sync`.
 */
export interface Backend {
  /** Where the store is, for messages. It contains no password. */
  readonly location: string;
  readonly locking: Locking;
  readonly blobs: Blobs;
  readonly space?: DiskSpace;
  readonly files?: ValueFiles;
  readonly server?: ServerCalls;
  /** The highest generation that is known to be safe from power loss. */
  readonly synced: number;
  /** An upper bound on the bytes that an open would have to read. */
  readonly replayBytes: number;
  /** Whether a sync has failed, after which nothing more can be written. */
  readonly isBroken: boolean;
  /** Whether the server has lost commits that this backend has read. No later read can succeed. */
  readonly hasDiverged?: boolean;

  /**
   * Gives the follower every commit that it lacks. Takes no lock. With `mayLag`, a backend that
   * would have to ask a server may leave out the commits for which it has had no notification.
   * Throws `PERDURE_STALE` if the store has been deleted, replaced or rolled back.
   */
  read(mayLag?: boolean): void;
  /** Takes the commit lock, then reads all new commits. On failure the lock is not held. */
  lock(): void;
  /**
   * As `lock`, but it returns false after about `waitMs`. The caller owns the lock only after the
   * last step, so a busy event loop between the steps does not block other writers for long.
   */
  lockInBackground(waitMs: number): PollingSteps<boolean>;
  /** The error for a caller that has waited `timeoutMs` without getting the lock. */
  lockTimedOut(timeoutMs: number): Steps<PerdureError>;
  /**
   * Under the lock: writes the next commit. `PERDURE_WRITE_FAILED` means that nothing was committed.
   * Only a removal may use the reserve of a full disk. `checkNamedLocks` is called once all waiting is
   * over, right before the write, and may throw to prevent it.
   */
  append(payload: Buffer, isRemoval: boolean, checkNamedLocks: () => void): void;
  /** Releases the lock, even if it throws. `PERDURE_OUTCOME_UNKNOWN` means that an append may be lost. */
  unlock(): void;
  /** Makes every commit that was read or written safe from power loss. May take the lock briefly. */
  sync(): void;
  /** As `sync`, without blocking this thread. Do not call it again before the last call has ended. */
  syncInBackground(): Promise<void>;

  /**
   * Under the lock: starts a snapshot of the current generation. Returns `busy` while another is
   * being written. Returns `needless` if opening the store would read no more than `aboveBytes`, or
   * replay no commits. An urgent snapshot deletes the history and the reserve to make room, and
   * must be finished before the lock is released.
   */
  startSnapshot(aboveBytes: number, isUrgent: boolean): SnapshotWriter | 'busy' | 'needless';
  /** Starts a new store at `path`, which will consist of one snapshot of the current generation. */
  startBackup(path: string): SnapshotWriter;
  /**
   * Calls `changed` soon after any commit, and keeps the process alive, until the returned function is
   * called. With a server, `changed` returns a promise that resolves once it has tried to read.
   */
  watch(changed: () => Promise<void> | undefined): () => void;
  namedLock(name: string): NamedLock;
  /** The names, among those given, whose locks somebody holds. */
  heldLocks(names: readonly string[]): Steps<string[]>;
  /** Milliseconds on a clock that never jumps. */
  now(): number;
  /** False once the store has been deleted or replaced. */
  isInPlace(): boolean;
  stats(): BackendStats;
  /** Closes all files and connections, and releases all locks. */
  close(): void;
}

/** Says where a store is kept, such as the result of `postgres()`. Accepted wherever a path is. */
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
