import { ignoreErrors, PerdureError } from '../../errors.js';
import type { Steps } from '../../storage/async/steps.js';
import type { Backend, BackendSource, Follower } from '../../storage/backend.js';
import type { ChunkReader, FileOffset, StoredFile } from '../../storage/bytes/stored-file.js';
import { globalTypes } from '../codec/register.js';
import { TypeRegistry } from '../codec/types.js';
import { Draft } from '../live/draft.js';
import { checkHoldings, type Holding, signalLostHoldings } from '../live/holdings.js';
import type { Host } from '../live/host.js';
import { LateEdits } from '../live/late-edits/index.js';
import { carryOver } from '../live/reload.js';
import { joinRun } from '../live/run.js';
import { Cache } from '../state/cache.js';
import { type Operation, readOperations } from '../state/operation.js';
import { restoreImage } from '../state/restore.js';
import { run } from '../state/run.js';
import { loadIndex } from '../state/saved-index.js';
import { State } from '../state/state.js';
import { Attachments } from './attachments.js';
import { Background } from './background.js';
import { Compactor } from './compactor.js';
import type { Configuration } from './configuration.js';
import { drainBytesOf, freesEnough } from './drain.js';
import type { CommitSummary, EngineCore } from './engine-core.js';
import { Events } from './events.js';
import { NamedLocks } from './named-locks.js';
import { Rescuer } from './rescuer.js';
import { closeParts, finishPendingWork } from './shutdown.js';
import { Syncer } from './syncer.js';
import { Upkeep } from './upkeep.js';
import { type WarningHandler, Warnings } from './warnings.js';
import { weakCallbacks } from './weak-follower.js';

/** The space reserved for removals is recomputed when the state's size changes by this share. */
const REMEASURE_SHARE = 1 / 64;

/** One open `Store`. Within a thread, all writable `Store` objects for one location share an engine. */
export interface Client {
  readonly onWarning: WarningHandler;
}

/**
 * One thread's copy of a store, kept in step with its backend. It is the `Host` that live values
 * write through, and the `Follower` to which the backend hands the commits of others. `#commit` has
 * the steps of a write.
 */
export class Engine implements EngineCore, Host, Follower {
  readonly configuration: Configuration;
  readonly state: State;
  readonly cache: Cache;
  readonly rescuer = new Rescuer();
  readonly types = new TypeRegistry(globalTypes);
  readonly clients = new Set<Client>();
  readonly warnings = new Warnings(() => [...this.clients].map((client) => client.onWarning));
  readonly events = new Events(this);
  readonly locks = new NamedLocks(this);
  readonly background = new Background(this);
  readonly lateEdits: LateEdits;
  readonly backend: Backend;
  readonly syncer: Syncer;
  readonly compactor: Compactor;
  readonly attachments: Attachments;
  /** Undefined if the backend has no files, as with PostgreSQL. */
  readonly upkeep: Upkeep | undefined;
  /**
   * Counts this thread's commits to the store. All the thread's engines for that store share the
   * counter, so that read-only engines see those commits at once.
   */
  threadCommits = { count: 0 };
  draft: Draft | undefined = undefined;
  onRead: Host['onRead'] = undefined;
  /** How many times a synchronous call has taken the write lock. */
  lockCount = 0;
  isClosed = false;
  /** One draft is reused for every commit, to avoid an allocation. */
  readonly #reusedDraft: Draft;
  /** The run in which the state last caught up, and `threadCommits.count` at that time. */
  #freshInRun = -1;
  #seenThreadCommits = 0;
  /** The size of others' commits that have been applied, and not yet reported to `upkeep`. */
  #appliedBytes = 0;
  /** The size of the state at the last `measureDrain`. */
  #measuredBytes = -Infinity;

  constructor(source: BackendSource, configuration: Configuration) {
    const { readOnly, at, history, lockTimeout, locking, lateEdits } = configuration;
    const isStrict = configuration.durability === 'strict';
    this.configuration = configuration;
    this.cache = new Cache(configuration.cacheBytes);
    this.state = new State({ cache: this.cache, rescue: this.rescuer.rescue });
    this.#reusedDraft = new Draft(this.state);
    this.lateEdits = LateEdits.forMode(lateEdits, this, {
      location: () => this.backend.location,
      hold: this.warnings.hold,
      deliver: () => this.warnings.deliver(),
    });
    const { follower, warn } = readOnly
      ? weakCallbacks(this)
      : { follower: this, warn: this.warnings.hold };
    this.backend = source.open(
      { readOnly, at, history, locking, warn, isStrict, lockTimeoutMs: lockTimeout },
      follower,
    );
    this.upkeep = this.backend.files && new Upkeep(this, this.backend.files);
    this.syncer = new Syncer(this);
    this.compactor = new Compactor(this);
    this.attachments = new Attachments(this);
  }

  get generation(): number {
    return this.state.storage.generation;
  }

  checkOpen(): void {
    if (this.isClosed) throw closedError(this.backend.location);
  }

  checkWritable(): void {
    this.checkOpen();
    if (!this.configuration.readOnly) return;
    throw new PerdureError(
      'PERDURE_READ_ONLY',
      `The store ${this.backend.location} is open read-only. To change it, open it without readOnly, and without the option at.`,
    );
  }

  catchUp(): void {
    if (this.#freshInRun !== run.id || this.#seenThreadCommits !== this.threadCommits.count)
      this.refresh(true);
  }

  /**
   * With `mayLag`, it may skip asking a server, and so miss commits that the server has not
   * announced yet.
   */
  refresh(mayLag = false): void {
    if (this.draft || this.isClosed) return;
    if (!mayLag) this.background.confirm();
    this.backend.read(mayLag);
    this.#noteFresh();
    this.upkeep?.afterRead(this.#takeAppliedBytes());
    this.warnings.deliver();
  }

  /** As `refresh`, but with a server it returns a promise instead of blocking. */
  refreshInBackground(): Promise<void> | undefined {
    return this.backend.server ? this.background.read() : void this.refresh();
  }

  confirm(): void {
    this.background.confirm();
  }

  write<T>(change: (draft: Draft) => T): T {
    if (this.draft) return this.draft.runOrUndo(change, this.draft);
    this.checkWritable();
    try {
      return this.#commit(change);
    } catch (error) {
      this.afterFailure(error);
      throw error;
    }
  }

  /** One synchronous commit: lock, apply the change in memory, append it, unlock, sync. */
  #commit<T>(change: (draft: Draft) => T): T {
    const draft = this.#reusedDraft;
    let result: T;
    let commit: CommitSummary;
    let isCommitted = false;
    this.#lock();
    try {
      const bytesBefore = this.#beginDraft();
      result = change(draft);
      commit = this.#completeDraft(bytesBefore);
      // Even a write that changes nothing must fail inside a lost lock: the lock's next holder may
      // have written the same value.
      if (commit.bytes === 0) this.#checkNamedLocks();
      else {
        this.backend.append(draft.payload, commit.isRemoval, this.#checkNamedLocks);
        isCommitted = true;
        this.#noteCommitted();
      }
    } catch (error) {
      draft.rollBack();
      throw error;
    } finally {
      this.#endDraft(isCommitted);
      this.backend.unlock();
    }
    // Sync after the lock is released, so that one sync can cover the commits of several processes.
    this.syncer.afterWrite();
    this.afterCommit(commit, false);
    this.warnings.deliver();
    return result;
  }

  /**
   * As `#commit`, for `transactionAsync`. The caller has taken the lock, and this releases it.
   * `change` must not throw. `holdings` returns the named locks inside which the changes were made.
   *
   * The append pauses for a server's answer. Meanwhile the state has the changes, and nothing else
   * may change it.
   */
  *commitInBackground(
    change: (draft: Draft) => void,
    holdings: () => Holding[],
  ): Steps<CommitSummary> {
    const { backend } = this;
    const { watches } = this.lateEdits;
    const draft = this.#reusedDraft;
    const check = () => this.#checkNamedLocks(holdings());
    let isCommitted = false;
    try {
      this.#noteFresh();
      const bytesBefore = this.#beginDraft();
      if (watches) watches.isInGroupCommit = true;
      change(draft);
      if (watches) watches.isInGroupCommit = false;
      const commit = this.#completeDraft(bytesBefore);
      if (commit.bytes === 0) return commit;
      this.draft = undefined;
      if (backend.server) yield* backend.server.append(draft.payload, check);
      else backend.append(draft.payload, commit.isRemoval, check);
      isCommitted = true;
      this.#noteCommitted();
      return commit;
    } catch (error) {
      (this.draft = draft).rollBack();
      throw error;
    } finally {
      this.#endDraft(isCommitted);
      (backend.server ?? backend).unlock();
    }
  }

  /** Takes the write lock ahead of any waiting `transactionAsync`, and catches up. */
  #lock(): void {
    const hasOvertaken = this.background.yieldToSyncWrite();
    this.backend.lock();
    if (hasOvertaken) this.background.noteOvertaken();
    this.lockCount++;
    this.#noteFresh();
  }

  /** Opens the draft of the next commit. Returns the size of the state before it. */
  #beginDraft(): number {
    this.#reusedDraft.begin(this.generation + 1, this.backend.files?.nextPosition());
    this.draft = this.#reusedDraft;
    return this.state.bytes;
  }

  /** Adds late edits and attachment references to the draft, and updates the disk reserve. */
  #completeDraft(bytesBefore: number): CommitSummary {
    const draft = this.#reusedDraft;
    this.lateEdits.links?.beforeCommit();
    const freedBytes = bytesBefore - this.state.bytes;
    const isRemoval = draft.onlyRemoves || freesEnough(draft.bytes, freedBytes);
    if (!draft.isEmpty) {
      const hasAttachments = this.attachments.addReferences(draft);
      const changeBytes = Math.abs(this.state.bytes - this.#measuredBytes);
      if (hasAttachments || changeBytes > this.state.bytes * REMEASURE_SHARE)
        this.updateReserveSize();
    }
    return { bytes: draft.bytes, freedBytes, isRemoval };
  }

  readonly #checkNamedLocks = (holdings?: Holding[]): void => {
    checkHoldings(this, holdings);
    this.lateEdits.links?.underLocks.checkCommit();
  };

  #noteCommitted(): void {
    const draft = this.#reusedDraft;
    draft.noteCommitted();
    if (this.events.isObserved)
      this.events.commit(this.generation, readOperations(draft.payload), true);
    this.#seenThreadCommits = ++this.threadCommits.count;
  }

  #endDraft(isCommitted: boolean): void {
    this.attachments.endCommit(isCommitted);
    this.lateEdits.links?.underLocks.endCommit();
    this.draft = undefined;
    this.#reusedDraft.end();
    this.state.tidyAfterCommit();
  }

  /** Advances compaction and indexing, once the lock is released. Never throws. */
  afterCommit(commit: CommitSummary, isInBackground: boolean): void {
    if (commit.bytes > 0) this.compactor.afterCommit(commit, isInBackground);
    this.upkeep?.afterCommit(commit.bytes + this.#takeAppliedBytes());
  }

  /** Called after a write is rolled back. `holdings` are the named locks that it was made inside. */
  afterFailure(error: unknown, holdings?: Holding[]): void {
    // The write is not repeated here, but freeing disk space lets the caller's next try succeed.
    if (this.backend.space?.isShort && !this.isClosed) {
      // Files that another process's compaction has deleted still take up room while this thread's
      // rows point to them.
      this.upkeep?.relocator.finish();
      this.compactor.reclaim(error);
    }
    signalLostHoldings(holdings);
  }

  /** Runs `step` under the write lock. `step` must not commit, and no transaction may be open. */
  exclusively<T>(step: () => T): T {
    this.#lock();
    try {
      return step();
    } finally {
      this.backend.unlock();
    }
  }

  /** Tells the backend how much space to reserve for removals on a full disk. */
  updateReserveSize(): void {
    const { backend, state } = this;
    this.#measuredBytes = state.bytes;
    if (!backend.space) return;
    backend.space.drainBytes = drainBytesOf(state);
    backend.space.liveBytes = state.bytes;
  }

  apply(generation: number, payload: Buffer, offset?: FileOffset): void {
    const operations: Operation[] | undefined = this.events.isObserved ? [] : undefined;
    this.state.replay(generation, payload, offset, operations && ((it) => operations.push(it)));
    this.#appliedBytes += payload.length;
    Attachments.noticeIn(this.state);
    if (operations) this.events.commit(generation, operations, false);
  }

  restore(generation: number, chunks: Iterable<Buffer>, offset?: FileOffset): void {
    this.#replaceState(restoreImage(this.state.storage.resources, generation, chunks, offset));
  }

  resume(generation: number, chunks: ChunkReader, files: StoredFile[]): void {
    this.#replaceState(loadIndex(this.state.storage.resources, generation, chunks, files));
  }

  #replaceState(newState: State): void {
    this.state.become(newState, (from, to) => carryOver(from, to, this));
    this.rescuer.forget();
    Attachments.noticeIn(this.state);
    this.upkeep?.indexer?.reset();
    this.events.reset(this.generation);
  }

  /** Reads the parts of the index file that the open left for later, and closes that file. */
  releaseIndex(): void {
    this.state.storage.readDeferred();
  }

  /**
   * Finishes pending work before a close or an exit. Throws if a commit or a sync fails. `isLast`
   * is false if another client goes on using the engine.
   */
  finish(isLast = true): void {
    // Only `process.exit` gets here inside a transaction, which can then never commit.
    if (this.draft) {
      this.draft.rollBack();
      this.#endDraft(false);
      ignoreErrors(() => this.backend.unlock());
    }
    finishPendingWork(this, isLast);
  }

  close(): void {
    try {
      this.finish();
    } finally {
      this.isClosed = true;
      closeParts(this);
    }
  }

  #noteFresh(): void {
    this.#freshInRun = joinRun();
    this.#seenThreadCommits = this.threadCommits.count;
  }

  #takeAppliedBytes(): number {
    const bytes = this.#appliedBytes;
    this.#appliedBytes = 0;
    return bytes;
  }
}

/** The error for the use of a store or a collection after its `close()`. */
export function closedError(location: string): PerdureError {
  return new PerdureError(
    'PERDURE_CLOSED',
    `This store or collection at ${location} has been closed. Open the store again to go on using it.`,
  );
}
