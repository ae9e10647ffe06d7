import { Deferred } from '../../storage/async/deferred.js';
import { messageOf } from '../../errors.js';
import type { EngineCore } from './engine-core.js';

const BACKGROUND_AFTER_MS = 400;
/** By this age the event loop must be blocked, so a write has to do the sync itself. */
const OVERDUE_AFTER_MS = 800;
/** So many flushing tasks write for about as long as a sync takes. */
const WORTH_HALVING = 32;

/** The callers of `flush` who share one sync. */
class Party extends Deferred<void> {
  size = 0;
}

/** Decides when commits are made safe from power loss. */
export class Syncer {
  readonly #engine: EngineCore;
  /** When the oldest commit that no sync has set out to cover was written. */
  #unsyncedSince: number | undefined;
  #timer: NodeJS.Timeout | undefined;
  #isSyncing = false;
  /** A sync that is running began too early to count for them, so they share the one after it. */
  #waiting: Party | undefined;
  #lastPartySize = 0;
  #hasWritten = false;
  #failureAtClose: Error | undefined;

  constructor(engine: EngineCore) {
    this.#engine = engine;
  }

  /** Also after a write that changed nothing: its caller may act on another's unsynced commit. */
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

  /** As `afterWrite`, but it gives a promise in place of blocking. */
  afterBackgroundWrite(): Promise<void> | undefined {
    return this.#engine.configuration.durability === 'strict'
      ? this.flush()
      : void this.afterWrite();
  }

  flush(): Promise<void> {
    const party = (this.#waiting ??= new Party());
    // The sync waits for the other tasks that are ready to run. Of many it waits for half, so that
    // from then on each half writes while the other's sync is under way.
    if (++party.size === 1) void Promise.resolve().then(() => this.#start());
    const isHalf = this.#lastPartySize >= WORTH_HALVING && 2 * party.size >= this.#lastPartySize;
    if (isHalf && !this.#engine.draft) this.#start();
    return party.promise;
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
    const party = this.#waiting;
    if (this.#isSyncing || !party) return;
    this.#isSyncing = true;
    this.#waiting = this.#unsyncedSince = undefined;
    this.#lastPartySize = party.size;
    const startNext = () => {
      this.#isSyncing = false;
      this.#start();
    };
    this.#sync().finally(startNext).then(party.resolve, party.reject);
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
