/// <reference lib="esnext.disposable" preserve="true" />
import { invalid, PerdureError, quote } from '../../errors.js';
import type { BackendSource, BackendStats } from '../../storage/backend.js';
import { followRemoved } from '../live/moves.js';
import type { CollectionKind } from '../state/collection.js';
import { awaited } from '../../storage/async/steps.js';
import { type AttachOptions, placementOf } from '../store/attach-options.js';
import type { Attachment } from '../store/attachment.js';
import { closed, type Engine } from '../store/engine.js';
import type { CommitEvent } from '../store/events.js';
import {
  backendFor,
  LOCK_RULES,
  type LockOptions,
  type Settings,
  storePathFrom,
  type Where,
} from '../store/options.js';
import {
  checkFunction,
  checkName,
  checkOptions,
  WAIT_RULES,
  type WaitOptions,
} from '../../options.js';
import { join, leave } from '../store/registry.js';
import { checkSynchronous, rejected, refusePromise, transact } from '../store/transaction.js';
import { retry } from '../store/retry.js';
import { Wait } from '../store/wait.js';
import { emitWarning, type WarningHandler } from '../store/warnings.js';
import { Binding } from './binding.js';
import { PersistentDict } from './dict.js';
import { PersistentList } from './list.js';
import { objectAt } from './object.js';
import { PersistentSet } from './set.js';

/** What `stats()` tells. */
export interface StoreStats extends BackendStats {
  generation: number;
  /** The highest generation that this thread knows to be safe from power loss. */
  syncedGeneration: number;
  /** About how many bytes a snapshot would take now. */
  liveBytes: number;
  /** This thread's cache: about how much memory it takes, its limit, and the entries in it. */
  cache: { bytes: number; limitBytes: number; entries: number };
  /** The memory that this thread's index of the store takes, outside the JavaScript heap. */
  indexBytes: number;
  collections: { name: string; kind: CollectionKind; size: number; bytes: number }[];
}

/** What `waitFor` goes on waiting after. */
type Falsy = false | 0 | 0n | '' | null | undefined | void;

/** Named collections that share one journal, so that a transaction can span them. See `openStore`. */
export class Store {
  /** The directory, or the backend's address without its secrets. */
  readonly location: string;
  readonly #engine: Engine;
  readonly #source: BackendSource;
  readonly #settings: Settings;
  /** What messages call a transaction. */
  readonly #transactionName: string;
  readonly #onWarning: WarningHandler;
  readonly #closeListeners = new Set<(reason: Error) => void>();
  #isClosed = false;

  /** @internal */
  constructor(where: Where, settings: Settings) {
    this.#onWarning = settings.onWarning ?? emitWarning;
    this.#source = backendFor(where);
    this.#settings = { ...settings };
    this.#engine = join(this.#source, settings, this);
    this.location = this.#engine.backend.location;
    this.#transactionName = `a transaction of ${this.location}`;
  }

  /** @internal */
  get engine(): Engine {
    if (this.#isClosed) throw closed(this.location);
    return this.#engine;
  }

  /** @internal */
  get isClosed(): boolean {
    return this.#isClosed;
  }

  /** @internal */
  get onWarning(): WarningHandler {
    return this.#onWarning;
  }

  /** The number of the last commit seen. Each commit adds exactly one. */
  get generation(): number {
    this.engine.catchUp();
    return this.engine.generation;
  }

  /** The dict of this name, created if need be. */
  dict<K = unknown, V = unknown>(name: string): PersistentDict<K, V> {
    return new PersistentDict(this.#bind(name, 'dict'));
  }

  /** The list of this name, created if need be. */
  list<T = unknown>(name: string): PersistentList<T> {
    return new PersistentList(this.#bind(name, 'list'));
  }

  /** The set of this name, created if need be. To store a value under a key, use a dict. */
  set<K = unknown>(name: string): PersistentSet<K> {
    if (arguments.length > 1) {
      throw invalid(
        'store.set(name) opens a set and takes no value. To store a value under a key, call store.dict(name).set(key, value).',
      );
    }
    return new PersistentSet(this.#bind(name, 'set'));
  }

  /** The live object of this name, created if need be. Missing properties come from `defaults`. */
  object<T extends object = Record<string, unknown>>(name: string, defaults?: T): T {
    return objectAt(this, name, defaults);
  }

  /** The names of the collections, in the order of their creation. */
  names(): string[] {
    this.engine.catchUp();
    return this.engine.state.collections().map(({ name }) => name);
  }

  /** Removes a collection, and tells whether there was one. Its handles then throw `PERDURE_STALE`. */
  drop(name: string): boolean {
    checkName(name, 'a collection');
    const { engine } = this;
    return engine.write((draft) => {
      const collection = engine.state.named(name);
      if (!collection) return false;
      engine.lateEdits.beforeEdit(collection.root, { type: 'clear' });
      draft.perform({ type: 'drop', id: collection.id });
      followRemoved(collection.root.cells());
      return true;
    });
  }

  /**
   * Runs `fn` once, alone, on the latest state, and returns its result. All its changes are one
   * commit. If it throws, memory and disk are as before. It must be synchronous.
   */
  transaction<T>(fn: () => T): T {
    return transact(this.engine, this.#transactionName, fn);
  }

  /**
   * As `transaction`, but the wait for the lock, the server and the disk does not block the event loop.
   * `fn` is synchronous, and runs later. Calls that wait together run in order and share one commit; one
   * that throws rolls back alone. `timeout` and `signal` limit the wait for the lock.
   *
   * @example
   * const ticket = await store.transactionAsync(() => counters.update('ticket', (n = 0) => n + 1));
   */
  transactionAsync<T>(fn: () => T, options?: WaitOptions): Promise<T> {
    try {
      checkSynchronous(fn, this.#transactionName);
      if (options !== undefined) checkOptions(options, WAIT_RULES);
      return this.engine.background.transaction(fn, this.#transactionName, options, this);
    } catch (error) {
      return rejected(error);
    }
  }

  /** Catches up with other processes now. Each new turn of the event loop does so by itself. */
  refresh(): void {
    this.engine.refresh();
  }

  /** As `refresh`, but the wait for a server does not block the event loop. */
  async refreshAsync(): Promise<void> {
    await this.engine.refreshInBackground();
  }

  /**
   * Calls `listener` after each later commit by any process, in order. Keeps the process alive until
   * the returned function is called or the store is closed.
   */
  subscribe(listener: (event: CommitEvent) => void): () => void {
    checkFunction(listener, 'subscribe');
    const unsubscribe = this.engine.events.subscribe(listener);
    const forget = this.onClose(unsubscribe);
    return () => {
      forget();
      unsubscribe();
    };
  }

  /**
   * The first truthy result of `fn`, which is tried now and after each commit, and may write.
   * Rejects with `PERDURE_TIMEOUT`, the signal's reason, or what `fn` throws.
   */
  async waitFor<T>(fn: () => T, options: WaitOptions = {}): Promise<Exclude<T, Falsy>> {
    const call = `waitFor of ${this.location}`;
    checkSynchronous(fn, call);
    checkOptions(options, WAIT_RULES);
    options.signal?.throwIfAborted();
    // Inside a transaction, `fn` would see changes that may yet be undone.
    if (this.engine.draft) await Promise.resolve();
    // So it would while a commit is unconfirmed. Its first try is made whatever the timeout.
    for (let commit; (commit = this.engine.background.unconfirmed);)
      await Promise.allSettled([commit]);
    const { engine } = this;
    const wait = new Wait(options, this, () => waitedInVain(this.location, options.timeout));
    try {
      return (await retry(engine, wait, () => refusePromise(fn(), call))) as Exclude<T, Falsy>;
    } finally {
      wait.end();
    }
  }

  /**
   * Runs `fn` while holding a lock of this name against other tasks, threads and processes. The lock
   * dies with its holder. `timeout: 0` only tries. `fn` gets a signal that is aborted if the lock is
   * lost, as when its file is deleted or its connection is cut. Writes inside it are then refused.
   */
  async withLock<T>(
    name: string,
    fn: (lost: AbortSignal) => T,
    options: LockOptions = {},
  ): Promise<Awaited<T>> {
    if (typeof name !== 'string') checkName(name, 'a lock');
    checkFunction(fn, 'withLock');
    checkOptions(options, LOCK_RULES);
    const { locks, lateEdits } = this.engine;
    const { links } = lateEdits;
    if (!links) return await locks.run(name, fn, options, this);
    // The next holder must see all that was done under the lock.
    const saving = async (lost: AbortSignal) => {
      try {
        return await fn(lost);
      } finally {
        await links.saveForWaiter();
      }
    };
    return await locks.run(name, saving, options, this);
  }

  /**
   * Those of the names whose locks are held at this moment, by any task, thread or process. It waits for
   * none of them. A worker that holds a lock for its whole life can so be seen to be alive.
   */
  async heldLocks(names: readonly string[]): Promise<string[]> {
    if (!Array.isArray(names) || names.some((name) => typeof name !== 'string'))
      throw invalid(`heldLocks needs an array of names, not ${quote(names)}.`);
    const { engine } = this;
    engine.checkWritable();
    return await awaited(engine.backend.heldLocks(names));
  }

  /**
   * Resolves once every earlier commit is safe from power loss, after waiting for earlier calls of
   * `transactionAsync`. Concurrent callers share one sync.
   */
  async flush(): Promise<void> {
    const { engine } = this;
    const earlier = engine.background.earlierCalls();
    let turn: Promise<void> | undefined;
    if (earlier) await earlier;
    try {
      engine.catchUp();
      turn = engine.lateEdits.links?.saveForWaiter();
    } finally {
      // If it cannot read, what has become of its own commits matters more.
      await engine.syncer.flush();
    }
    if (turn) await turn;
  }

  /** Writes a snapshot now. The store does so by itself when its journal has grown. */
  async compact(): Promise<void> {
    await this.engine.compactor.compact();
  }

  /** Writes a consistent copy to a new directory, while others go on writing. Open it as any store. */
  async backup(path: string | URL): Promise<void> {
    this.engine.lateEdits.links?.saveAll();
    await this.engine.compactor.backup(storePathFrom(path));
  }

  /**
   * Writes a big value to a file of its own, durably, and gives an attachment to store in a collection.
   * Its format follows `name`, and is MessagePack without one. MessagePack may hold other attachments.
   *
   * @example
   * runs.push({ weights: store.attach(weights, { name: 'weights.npy' }) });
   */
  attach<T>(value: T, options: AttachOptions = {}): Attachment<T> {
    const place = placementOf(options, 'value.msgpack', value, this.#settings.placeAttachment);
    return this.engine.attachments.attach(value, place);
  }

  /** As `attach`, for bytes of any size, in bounded memory. They must be in the format that `name` says. */
  async attachStream<T = unknown>(
    source: AsyncIterable<Uint8Array | string>,
    options: AttachOptions = {},
  ): Promise<Attachment<T>> {
    const place = placementOf(options, 'data.bin', undefined, this.#settings.placeAttachment);
    return await this.engine.attachments.attachStream(source, place);
  }

  /** Sizes, counts, and what recovery has discarded. */
  stats(): StoreStats {
    const { generation } = this;
    const { backend, state, cache } = this.engine;
    const collections = state
      .collections()
      .map(({ name, kind, root, bytes }) => ({ name, kind, size: root.size, bytes }));
    return {
      generation,
      syncedGeneration: backend.synced,
      liveBytes: state.bytes,
      cache: {
        bytes: cache.entryBytes + cache.spared.heapBytes + cache.fileBytes,
        limitBytes: cache.limitBytes,
        entries: cache.entryCount + cache.spared.count,
      },
      indexBytes: state.indexBytes,
      collections,
      ...backend.stats(),
    };
  }

  /** Syncs, ends subscriptions and waits, and frees the files. Safety never depends on it. */
  close(): void {
    if (this.#isClosed) return;
    if (this.#engine.draft && this.#engine.clients.size === 1) {
      throw invalid(
        `The store ${this.location} cannot be closed inside its own transaction. Close it afterwards.`,
      );
    }
    this.#isClosed = true;
    for (const listener of this.#closeListeners) listener(closed(this.location));
    this.#engine.background.abandon(this, () => closed(this.location));
    leave(this.#engine, this);
  }

  /** The same as `close`, for `using`. */
  [Symbol.dispose](): void {
    this.close();
  }

  /**
   * A new handle of the same place, with the same options.
   * @internal
   */
  openAgain(): Store {
    return new Store(this.#source, this.#settings);
  }

  /** @internal */
  onClose(listener: (reason: Error) => void): () => void {
    this.#closeListeners.add(listener);
    return () => this.#closeListeners.delete(listener);
  }

  /** The classes take a binding in place of a path, which their public signatures do not show. */
  #bind(name: string, kind: CollectionKind): Where {
    return new Binding(this, name, kind) as unknown as Where;
  }
}

function waitedInVain(location: string, timeoutMs: number | undefined): PerdureError {
  return new PerdureError(
    'PERDURE_TIMEOUT',
    `Waited ${timeoutMs} ms, and no commit to ${location} made the condition of waitFor true. Check that its writer is running, or raise the timeout.`,
  );
}
