import { globalTypes } from '../codec/register.js';
import { TypeRegistry } from '../codec/types.js';
import { attempt, PerdureError } from '../errors.js';
import type { Backend, BackendSource, Follower, Locking } from '../journal/backend.js';
import { Draft } from '../live/draft.js';
import type { Host } from '../live/host.js';
import { type LateEditMode, LateEdits } from '../live/late-edits/index.js';
import { carryOver } from '../live/reload.js';
import { joinRun, run } from '../live/run.js';
import { restoreImage } from '../state/image.js';
import { readOperations } from '../state/operation.js';
import { State } from '../state/state.js';
import { Attachments } from './attachments.js';
import { Compactor } from './compactor.js';
import { drainBytesOf, freesEnough } from './drain.js';
import { Events } from './events.js';
import { NamedLocks } from './named-locks.js';
import { Syncer } from './syncer.js';
import { type WarningHandler, Warnings } from './warnings.js';

/** The room for draining is worked out again when the state has changed by this share of its size. */
const MEASURE_SHARE = 1 / 64;

/** The settings of an engine, with the defaults filled in. */
export interface Configuration {
  durability: 'strict' | 'relaxed';
  readOnly: boolean;
  at: number | undefined;
  history: number;
  lockTimeout: number;
  locking: Locking | undefined;
  lateEdits: LateEditMode;
}

/** One opening of a store. Several share an engine. */
export interface Client {
  readonly onWarning: WarningHandler;
}

/** One thread's copy of a store, kept in step with its backend. */
export class Engine implements Host, Follower {
  readonly configuration: Configuration;
  readonly state = new State();
  readonly types = new TypeRegistry(globalTypes);
  readonly clients = new Set<Client>();
  readonly warnings = new Warnings(() => [...this.clients].map((client) => client.onWarning));
  readonly events = new Events(this);
  readonly locks = new NamedLocks(this);
  readonly lateEdits: LateEdits;
  readonly backend: Backend;
  readonly syncer: Syncer;
  readonly compactor: Compactor;
  readonly attachments: Attachments;
  /** The other engines of the same store in this thread, and this one. */
  siblings = new Set<Engine>();
  generation = 0;
  draft: Draft | undefined = undefined;
  isClosed = false;
  readonly #spareDraft = new Draft(this.state);
  #freshInRun = -1;
  /** The size of the state when the room for draining it was last worked out. */
  #measuredBytes = -Infinity;

  constructor(source: BackendSource, configuration: Configuration) {
    const { readOnly, at, history, lockTimeout, locking, lateEdits } = configuration;
    const warn = this.warnings.hold;
    const isStrict = configuration.durability === 'strict';
    this.configuration = configuration;
    this.lateEdits = LateEdits.forMode(lateEdits, this, {
      location: () => this.backend.location,
      hold: warn,
      deliver: () => this.warnings.deliver(),
    });
    this.backend = source.open(
      { readOnly, at, history, locking, warn, isStrict, lockTimeoutMs: lockTimeout },
      this,
    );
    this.syncer = new Syncer(this);
    this.compactor = new Compactor(this);
    this.attachments = new Attachments(this);
  }

  catchUp(): void {
    if (this.#freshInRun !== run.id) this.refresh(true);
  }

  refresh(mayLag = false): void {
    if (this.draft || this.isClosed) return;
    this.backend.read(mayLag);
    this.#freshInRun = joinRun();
    this.warnings.deliver();
  }

  write<T>(change: (draft: Draft) => T): T {
    if (this.draft) return this.draft.attempt(change, this.draft);
    this.checkWritable();
    try {
      return this.#writeAlone(change);
    } catch (error) {
      // A change runs only once, but the caller's next try may find room.
      if (this.backend.space?.isShort) this.compactor.reclaim(error);
      throw error;
    }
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

  apply(generation: number, payload: Buffer): void {
    const operations = readOperations(payload);
    this.state.replay(operations);
    this.generation = generation;
    if (this.events.isObserved) this.events.commit(generation, operations, false);
  }

  restore(generation: number, chunks: Iterable<Buffer>): void {
    this.state.become(restoreImage(chunks), (from, to) => carryOver(from, to, this));
    this.generation = generation;
    this.events.reset(generation);
  }

  /**
   * Finishes what is pending, as before a close or an exit. Throws if a commit or a sync fails.
   * `isLast` unless another client goes on using the engine.
   */
  finish(isLast = true): void {
    // Only `process.exit` gets here inside a transaction, which can then never commit.
    if (this.draft) {
      this.draft.rollBack();
      this.#endDraft();
      attempt(() => this.backend.unlock());
    }
    const { links, watches } = this.lateEdits;
    try {
      if (isLast) links?.end();
      else links?.saveAll();
    } finally {
      watches?.checkAll();
      this.compactor.finish();
      this.warnings.deliver();
      this.syncer.finish();
    }
  }

  close(): void {
    try {
      this.finish();
    } finally {
      this.isClosed = true;
      this.lateEdits.watches?.close();
      this.attachments.close();
      this.backend.close();
      this.warnings.deliver();
    }
  }

  #writeAlone<T>(change: (draft: Draft) => T): T {
    const draft = this.#spareDraft;
    let result: T;
    let bytes: number;
    let freedBytes: number;
    let isRemoval: boolean;
    this.#lock();
    try {
      const bytesBefore = this.state.bytes;
      draft.reset(this.generation + 1);
      this.draft = draft;
      result = change(draft);
      this.lateEdits.links?.beforeCommit();
      freedBytes = bytesBefore - this.state.bytes;
      isRemoval = draft.onlyRemoves || freesEnough(draft.bytes, freedBytes);
      bytes = this.#commit(draft, isRemoval);
    } catch (error) {
      draft.rollBack();
      throw error;
    } finally {
      this.#endDraft();
      this.backend.unlock();
    }
    // After the lock is released, so that processes share their syncs.
    this.syncer.afterWrite();
    if (bytes > 0) this.compactor.afterCommit(bytes, freedBytes, isRemoval);
    this.warnings.deliver();
    return result;
  }

  #lock(): void {
    this.backend.lock();
    this.#freshInRun = joinRun();
  }

  /** Writes the draft, if it changed anything, and returns its size. */
  #commit(draft: Draft, isRemoval: boolean): number {
    if (draft.isEmpty) return 0;
    const attached = this.attachments.list(draft);
    const { payload } = draft;
    const changeBytes = Math.abs(this.state.bytes - this.#measuredBytes);
    if (attached || changeBytes > this.state.bytes * MEASURE_SHARE) this.measureDrain();
    this.backend.append(payload, isRemoval);
    if (attached) this.attachments.unpin(attached);
    this.generation++;
    if (this.events.isObserved) this.events.commit(this.generation, readOperations(payload), true);
    if (this.siblings.size > 1) {
      for (const other of this.siblings) if (other !== this) other.#freshInRun = -1;
    }
    return payload.length;
  }

  #endDraft(): void {
    this.draft = undefined;
    this.#spareDraft.reset(0);
    this.state.settle();
  }
}

export function closed(location: string): PerdureError {
  return new PerdureError(
    'PERDURE_CLOSED',
    `This handle of ${location} has been closed. Open the store again to go on using it.`,
  );
}
