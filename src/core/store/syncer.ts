import { messageOf } from '../../errors.js';
import { Deferred } from '../../storage/async/deferred.js';
import type { EngineCore } from './engine-core.js';

/** In a relaxed store, a timer starts a sync this long after a write. */
const BACKGROUND_AFTER_MS = 400;
/**
 * If a commit is still unsynced after this long, the event loop must be blocked, so the next write
 * syncs by itself.
 */
const OVERDUE_AFTER_MS = 800;
/** The writes of this many tasks take about as long as a sync, so it pays to overlap the two. */
const MIN_CALLERS_TO_SPLIT = 32;

/** The callers of `flush` who share one sync. */
class FlushGroup extends Deferred<void> {
  size = 0;
}

/**
 * Decides when to sync: after each write in a strict store, and from a timer or at `flush` in a
 * relaxed one.
 */
export class Syncer {
  readonly #engine: EngineCore;
  /** The time of the oldest commit for which no sync has been started. */
  #unsyncedSince: number | undefined;
  #timer: NodeJS.Timeout | undefined;
  #isSyncing = false;
  /**
   * The callers who wait for the next sync. They cannot share a sync that is already running, since
   * it may have started before their commits.
   */
  #waiting: FlushGroup | undefined;
  #lastGroupSize = 0;
  #hasWritten = false;
  #failureAtClose: Error | undefined;

  constructor(engine: EngineCore) {
    this.#engine = engine;
  }

  /**
   * Also called after a write that changed nothing, since its caller may act on another process's
   * unsynced commit.
   */
  afterWrite(): void {
    const { backend, configuration } = this.#engine;
    if (configuration.durability === 'strict') return backend.sync();
    const now = backend.now();
    this.#hasWritten = true;
    this.#unsyncedSince ??= now;
    this.#timer ??= setTimeout(() => this.#flushUnasked(), BACKGROUND_AFTER_MS).unref();
    if (now - this.#unsyncedSince < OVERDUE_AFTER_MS) return;
    this.#unsyncedSince = undefined;
    backend.sync();
  }

  /** As `afterWrite`, but it returns a promise instead of blocking. */
  afterBackgroundWrite(): Promise<void> | undefined {
    return this.#engine.configuration.durability === 'strict'
      ? this.flush()
      : void this.afterWrite();
  }

  flush(): Promise<void> {
    const group = (this.#waiting ??= new FlushGroup());
    // The sync starts in a microtask, so that other tasks that are ready can join it. If the last
    // group was big, it starts once half as many have joined. From then on, each half writes while
    // the other half syncs.
    if (++group.size === 1) void Promise.resolve().then(() => this.#start());
    const isHalf =
      this.#lastGroupSize >= MIN_CALLERS_TO_SPLIT && 2 * group.size >= this.#lastGroupSize;
    if (isHalf && !this.#engine.draft) this.#start();
    return group.promise;
  }

  finish(): void {
    clearTimeout(this.#timer);
    this.#timer = this.#unsyncedSince = undefined;
    const { backend } = this.#engine;
    // A broken store has reported its failure already.
    if (backend.isBroken && !this.#waiting) return;
    try {
      if (this.#hasWritten || this.#waiting) backend.sync();
    } catch (error) {
      throw (this.#failureAtClose = error as Error);
    }
  }

  #start(): void {
    const group = this.#waiting;
    if (this.#isSyncing || !group) return;
    this.#isSyncing = true;
    this.#waiting = this.#unsyncedSince = undefined;
    this.#lastGroupSize = group.size;
    const startNext = () => {
      this.#isSyncing = false;
      this.#start();
    };
    this.#sync().finally(startNext).then(group.resolve, group.reject);
  }

  async #sync(): Promise<void> {
    const engine = this.#engine;
    if (this.#failureAtClose) throw this.#failureAtClose;
    if (engine.isClosed || engine.configuration.readOnly) return;
    await engine.backend.syncInBackground();
  }

  #flushUnasked(): void {
    this.#timer = undefined;
    if (this.#engine.backend.isBroken) return;
    this.flush().catch((error: unknown) => {
      this.#engine.warnings.send({ code: 'PERDURE_SYNC_FAILED', message: messageOf(error) });
    });
  }
}
