import type { ChunkReader, FileOffset, StoredFile } from '../../storage/bytes/stored-file.js';
import { globalTypes } from '../codec/register.js';
import { TypeRegistry } from '../codec/types.js';
import { ignoreErrors, PerdureError } from '../../errors.js';
import type { Backend, BackendSource, Follower } from '../../storage/backend.js';
import { Draft } from '../live/draft.js';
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
import type { Steps } from '../../storage/async/steps.js';
import { Attachments } from './attachments.js';
import { Background } from './background.js';
import { Compactor } from './compactor.js';
import type { Configuration } from './configuration.js';
import { drainBytesOf, freesEnough } from './drain.js';
import type { CommitSummary, EngineCore } from './engine-core.js';
import { Events } from './events.js';
import { checkHoldings, type Holding, signalLostHoldings } from '../live/holdings.js';
import { NamedLocks } from './named-locks.js';
import { Rescuer } from './rescuer.js';
import { closeParts, finishPendingWork } from './shutdown.js';
import { Syncer } from './syncer.js';
import { Upkeep } from './upkeep.js';
import { type WarningHandler, Warnings } from './warnings.js';
import { weakCallbacks } from './weak-follower.js';

/** The room for draining is worked out again when the state has changed by this share of its size. */
const MEASURE_SHARE = 1 / 64;

/** One opening of a store. Several share an engine. */
export interface Client {
  readonly onWarning: WarningHandler;
}

/** One thread's copy of a store, kept in step with its backend. */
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
  /** Undefined if the backend has no files. */
  readonly upkeep: Upkeep | undefined;
  /** Counts the commits that all engines of this store have made in this thread. */
  nearby = { commits: 0 };
  draft: Draft | undefined = undefined;
  onRead: Host['onRead'] = undefined;
  /** How often a synchronous call has needed the write lock. */
  lockCount = 0;
  isClosed = false;
  readonly #spareDraft: Draft;
  #freshInRun = -1;
  #nearbyCommits = 0;
  /** The bytes of others' commits that the upkeep has not heard of. */
  #appliedBytes = 0;
  /** The size of the state when the room for draining it was last worked out. */
  #measuredBytes = -Infinity;

  constructor(source: BackendSource, configuration: Configuration) {
    const { readOnly, at, history, lockTimeout, locking, lateEdits } = configuration;
    const isStrict = configuration.durability === 'strict';
    this.configuration = configuration;
    this.cache = new Cache(configuration.cacheBytes);
    this.state = new State({ cache: this.cache, rescue: this.rescuer.rescue });
    this.#spareDraft = new Draft(this.state);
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
    if (this.isClosed) throw closed(this.backend.location);
  }

  checkWritable(): void {
    this.checkOpen();
    if (!this.configuration.readOnly) return;
    throw new PerdureError(
      'PERDURE_READ_ONLY',
      `The store ${this.backend.location} is open read-only. Open it without readOnly and at to change it.`,
    );
  }

  catchUp(): void {
    if (this.#freshInRun !== run.id || this.#nearbyCommits !== this.nearby.commits)
      this.refresh(true);
  }

  refresh(mayLag = false): void {
    if (this.draft || this.isClosed) return;
    if (!mayLag) this.background.confirm();
    this.backend.read(mayLag);
    this.#noteFresh();
    this.upkeep?.afterRead(this.#takeAppliedBytes());
    this.warnings.deliver();
  }

  /** As `refresh`. It gives a promise if there is a server to wait for. */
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
      return this.#writeAlone(change);
    } catch (error) {
      this.afterFailure(error);
      throw error;
    }
  }

  #writeAlone<T>(change: (draft: Draft) => T): T {
    const draft = this.#spareDraft;
    let result: T;
    let commit: CommitSummary;
    let isMade = false;
    this.#lock();
    try {
      const bytesBefore = this.#beginDraft();
      result = change(draft);
      commit = this.#completeDraft(bytesBefore);
      // The value may be there already because the next holder of a lost lock has written the same.
      if (commit.bytes === 0) this.#checkNamedLocks();
      else {
        this.backend.append(draft.payload, commit.isRemoval, this.#checkNamedLocks);
        isMade = true;
        this.#noteCommitted();
      }
    } catch (error) {
      draft.rollBack();
      throw error;
    } finally {
      this.#endDraft(isMade);
      this.backend.unlock();
    }
    // After the lock is released, so that processes share their syncs.
    this.syncer.afterWrite();
    this.keepUp(commit, false);
    this.warnings.deliver();
    return result;
  }

  /**
   * With the lock, which it releases: as `write`, for a `change` that never throws. It pauses for a server.
   * Meanwhile the state has the changes, and nothing else may change it. `holdings` gives the named locks
   * that the changes were made in.
   */
  *commitInBackground(
    change: (draft: Draft) => void,
    holdings: () => Holding[],
  ): Steps<CommitSummary> {
    const { backend } = this;
    const { watches } = this.lateEdits;
    const draft = this.#spareDraft;
    const check = () => this.#checkNamedLocks(holdings());
    let isMade = false;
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
      isMade = true;
      this.#noteCommitted();
      return commit;
    } catch (error) {
      (this.draft = draft).rollBack();
      throw error;
    } finally {
      this.#endDraft(isMade);
      (backend.server ?? backend).unlock();
    }
  }

  #lock(): void {
    const hasOvertaken = this.background.makeWay();
    this.backend.lock();
    if (hasOvertaken) this.background.noteOvertaken();
    this.lockCount++;
    this.#noteFresh();
  }

  /** Returns the size of the state. */
  #beginDraft(): number {
    this.#spareDraft.begin(this.generation + 1, this.backend.files?.nextPosition());
    this.draft = this.#spareDraft;
    return this.state.bytes;
  }

  /** Adds what belongs to a commit beside its caller's changes. */
  #completeDraft(bytesBefore: number): CommitSummary {
    const draft = this.#spareDraft;
    this.lateEdits.links?.beforeCommit();
    const freedBytes = bytesBefore - this.state.bytes;
    const isRemoval = draft.onlyRemoves || freesEnough(draft.bytes, freedBytes);
    if (!draft.isEmpty) {
      const hasAttachments = this.attachments.list(draft);
      const changeBytes = Math.abs(this.state.bytes - this.#measuredBytes);
      if (hasAttachments || changeBytes > this.state.bytes * MEASURE_SHARE) this.measureDrain();
    }
    return { bytes: draft.bytes, freedBytes, isRemoval };
  }

  readonly #checkNamedLocks = (holdings?: Holding[]): void => {
    checkHoldings(this, holdings);
    this.lateEdits.links?.underLocks.checkCommit();
  };

  #noteCommitted(): void {
    const draft = this.#spareDraft;
    draft.noteCommitted();
    if (this.events.isObserved)
      this.events.commit(this.generation, readOperations(draft.payload), true);
    this.#nearbyCommits = ++this.nearby.commits;
  }

  #endDraft(isMade: boolean): void {
    this.attachments.endCommit(isMade);
    this.lateEdits.links?.underLocks.endCommit();
    this.draft = undefined;
    this.#spareDraft.end();
    this.state.tidyAfterCommit();
  }

  /** The upkeep after a commit, once the lock is released. Never throws. */
  keepUp(commit: CommitSummary, isInBackground: boolean): void {
    if (commit.bytes > 0) this.compactor.afterCommit(commit, isInBackground);
    this.upkeep?.afterCommit(commit.bytes + this.#takeAppliedBytes());
  }

  /** Called when a write has been rolled back. `holdings` are the named locks that it was made in. */
  afterFailure(error: unknown, holdings?: Holding[]): void {
    // A change runs only once, but the caller's next try may find room.
    if (this.backend.space?.isShort && !this.isClosed) {
      // Files that another process has compacted away take up room while rows point to them.
      this.upkeep?.relocator.finish();
      this.compactor.reclaim(error);
    }
    signalLostHoldings(holdings);
  }

  /** Runs a step that changes no state as the only writer, outside any transaction. */
  exclusively<T>(step: () => T): T {
    this.#lock();
    try {
      return step();
    } finally {
      this.backend.unlock();
    }
  }

  /** Tells the backend how much room to keep for draining the store. */
  measureDrain(): void {
    const { backend, state } = this;
    this.#measuredBytes = state.bytes;
    if (!backend.space) return;
    backend.space.drainBytes = drainBytesOf(state);
    backend.space.liveBytes = state.bytes;
  }

  apply(generation: number, payload: Buffer, position?: FileOffset): void {
    const operations: Operation[] | undefined = this.events.isObserved ? [] : undefined;
    this.state.replay(generation, payload, position, operations && ((it) => operations.push(it)));
    this.#appliedBytes += payload.length;
    Attachments.noticeIn(this.state);
    if (operations) this.events.commit(generation, operations, false);
  }

  restore(generation: number, chunks: Iterable<Buffer>, position?: FileOffset): void {
    this.#become(restoreImage(this.state.storage.resources, generation, chunks, position));
  }

  resume(generation: number, chunks: ChunkReader, files: StoredFile[]): void {
    this.#become(loadIndex(this.state.storage.resources, generation, chunks, files));
  }

  #become(later: State): void {
    this.state.become(later, (from, to) => carryOver(from, to, this));
    this.rescuer.forget();
    Attachments.noticeIn(this.state);
    this.upkeep?.indexer?.reset();
    this.events.reset(this.generation);
  }

  releaseIndex(): void {
    this.state.storage.readDeferred();
  }

  /**
   * Finishes what is pending, as before a close or an exit. Throws if a commit or a sync fails.
   * `isLast` unless another client goes on using the engine.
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
    this.#nearbyCommits = this.nearby.commits;
  }

  #takeAppliedBytes(): number {
    const bytes = this.#appliedBytes;
    this.#appliedBytes = 0;
    return bytes;
  }
}

export function closed(location: string): PerdureError {
  return new PerdureError(
    'PERDURE_CLOSED',
    `This handle of ${location} has been closed. Open the store again to go on using it.`,
  );
}
