/// <reference lib="esnext.disposable" preserve="true" />
// `Store` and the three collection classes share this file because each is declared in terms of the
// others: `store.dict()` returns a dict, `dict.store` is a store, and a dict's migrations take a store.
// The work is done in the files beside this one, and in ../live/ and ../store/.

import { ignoreErrors, invalid, PerdureError, quote } from '../../errors.js';
import {
  checkFunction,
  checkName,
  checkOptions,
  WAIT_RULES,
  type WaitOptions,
} from '../../options.js';
import { awaited } from '../../storage/async/steps.js';
import type { BackendSource } from '../../storage/backend.js';
import { isPrimitive } from '../codec/format.js';
import { ArrayHandle } from '../live/array.js';
import { arrayMembers } from '../live/array-methods.js';
import { getOrInsert, KeyedHandle, mapMembers, setMembers } from '../live/keyed.js';
import { hiddenMembers } from '../live/members.js';
import { followRemoved } from '../live/moves.js';
import type { CollectionKind } from '../state/collection-kind.js';
import type { List } from '../state/list.js';
import type { Table } from '../state/table.js';
import { type AttachOptions, placementOf } from '../store/attach-options.js';
import type { Attachment } from '../store/attachment.js';
import { closedError, type Engine } from '../store/engine.js';
import type { CommitEvent } from '../store/events.js';
import {
  backendFor,
  LOCK_RULES,
  type LockOptions,
  type Settings,
  storePathFrom,
  type Where,
} from '../store/options.js';
import { acquireEngine, releaseEngine } from '../store/registry.js';
import { checkSynchronous, refusePromise, rejected, transact } from '../store/transaction.js';
import { Wait } from '../store/wait.js';
import { retryAfterCommits } from '../store/wait-for.js';
import { emitWarning, type WarningHandler } from '../store/warnings.js';
import { Binding, bindingOf } from './binding.js';
import { type HandleMaker, openDefaultCollection } from './default-collection.js';
import { updateEntry } from './dict-update.js';
import { openObject } from './named-object.js';
import { COLLECTION_RULES } from './option-rules.js';
import { refuseProperties, useNativeConstructor } from './prototypes.js';
import { statsOf, type StoreStats } from './stats.js';

export type { StoreStats };

/** A change to stored data that a new version of a program needs. */
export interface Migration {
  /** Recorded in the store. A migration whose name has been recorded never runs again. */
  name: string;
  /** Makes the change. It runs in a transaction, so it must be synchronous. */
  run(store: Store): unknown;
}

/** The options of `openStore`. */
export interface StoreOptions extends Settings {
  /** Run in order when the store is opened. Each runs only once in the life of the store. */
  migrations?: readonly Migration[];
}

/** The options of a collection that is opened by its path, and so has a store of its own. */
export interface CollectionOptions<Item> extends StoreOptions {
  /**
   * The items that a new collection starts with. They are added only once, even if several processes
   * race to create it.
   */
  initial?: Iterable<Item>;
}

/** The results that make `waitFor` keep waiting. */
type Falsy = false | 0 | 0n | '' | null | undefined | void;

/** Named collections that share one journal, so that a transaction can span them. See `openStore`. */
export class Store {
  /** The store's directory, or its server's address without the secrets. */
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
    this.#engine = acquireEngine(this.#source, settings, this);
    this.location = this.#engine.backend.location;
    this.#transactionName = `a transaction of ${this.location}`;
  }

  /** @internal */
  get engine(): Engine {
    if (this.#isClosed) throw closedError(this.location);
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

  /** Opens the dict of this name, and creates it if it does not exist. */
  dict<K = unknown, V = unknown>(name: string): PersistentDict<K, V> {
    return new PersistentDict(this.#bind(name, 'dict'));
  }

  /** Opens the list of this name, and creates it if it does not exist. */
  list<T = unknown>(name: string): PersistentList<T> {
    return new PersistentList(this.#bind(name, 'list'));
  }

  /**
   * Opens the set of this name, and creates it if it does not exist. To store a value under a key, use
   * a dict.
   */
  set<K = unknown>(name: string): PersistentSet<K> {
    if (arguments.length > 1) {
      throw invalid(
        'store.set(name) opens a set and takes no value. To store a value under a key, call store.dict(name).set(key, value).',
      );
    }
    return new PersistentSet(this.#bind(name, 'set'));
  }

  /**
   * Opens the live object of this name, and creates it if it does not exist. Missing properties come
   * from `defaults`.
   */
  object<T extends object = Record<string, unknown>>(name: string, defaults?: T): T {
    return openObject(this, name, defaults);
  }

  /** The names of the collections, in the order of their creation. */
  names(): string[] {
    this.engine.catchUp();
    return this.engine.state.collections().map(({ name }) => name);
  }

  /**
   * Removes a collection, and returns whether it existed. Using an object that was opened for it,
   * such as a `PersistentDict`, then throws `PERDURE_STALE`.
   */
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
   * Runs `fn` once, on the latest state and with all other writers locked out, and returns its result.
   * All its changes are one commit. If it throws, memory and disk are as they were. `fn` must be
   * synchronous.
   */
  transaction<T>(fn: () => T): T {
    return transact(this.engine, this.#transactionName, fn);
  }

  /**
   * As `transaction`, but waiting for the lock, the server and the disk does not block the event loop.
   * `fn` must still be synchronous, and runs later. Calls that wait together run in order and share
   * one commit. If one of them throws, only its own changes roll back. `timeout` and `signal` limit
   * the wait for the lock.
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

  /**
   * Reads the latest commits of other processes now. The store also does so by itself, when it is
   * first used after an `await` or in a new turn of the event loop.
   */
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
   * Calls `fn` now and after each commit, and resolves with its first truthy result. `fn` may write.
   * Rejects with `PERDURE_TIMEOUT`, the signal's reason, or what `fn` throws.
   */
  async waitFor<T>(fn: () => T, options: WaitOptions = {}): Promise<Exclude<T, Falsy>> {
    const call = `waitFor of ${this.location}`;
    checkSynchronous(fn, call);
    checkOptions(options, WAIT_RULES);
    options.signal?.throwIfAborted();
    // Inside a transaction, `fn` would see changes that may yet be undone.
    if (this.engine.draft) await Promise.resolve();
    // The same goes while a commit is unconfirmed. The timeout starts after this wait, so `fn` is
    // always called at least once.
    for (let commit; (commit = this.engine.background.unconfirmed);)
      await Promise.allSettled([commit]);
    const { engine } = this;
    const wait = new Wait(options, this, () => waitForTimedOut(this.location, options.timeout));
    try {
      return (await retryAfterCommits(engine, wait, () => refusePromise(fn(), call))) as Exclude<
        T,
        Falsy
      >;
    } finally {
      wait.end();
    }
  }

  /**
   * Runs `fn` while holding the lock of this name, which excludes other tasks, threads and processes.
   * The lock is released if its holder dies. With `timeout: 0` the call does not wait for it. `fn`
   * gets a signal that is aborted if the lock is lost, as when its file is deleted or its connection
   * is cut. Writes inside `fn` are then refused.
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
   * Returns those of `names` whose locks are held right now, by any task, thread or process. It does
   * not wait for the locks. If a worker holds a lock for its whole life, this shows whether the worker
   * is alive.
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
      // Sync even if catching up failed. If the sync fails too, its error is the one thrown, since
      // it concerns this thread's own commits.
      await engine.syncer.flush();
    }
    if (turn) await turn;
  }

  /** Writes a snapshot now. The store does so by itself when its journal has grown. */
  async compact(): Promise<void> {
    await this.engine.compactor.compact();
  }

  /**
   * Writes a consistent copy to a new directory, while others go on writing. The copy opens like any
   * other store.
   */
  async backup(path: string | URL): Promise<void> {
    this.engine.lateEdits.links?.saveAll();
    await this.engine.compactor.backup(storePathFrom(path));
  }

  /**
   * Writes a big value durably to a file of its own, and returns an attachment to store in a
   * collection. The extension of `name` chooses the format. Without a name it is MessagePack, which
   * may hold other attachments.
   *
   * @example
   * runs.push({ weights: store.attach(weights, { name: 'weights.npy' }) });
   */
  attach<T>(value: T, options: AttachOptions = {}): Attachment<T> {
    const place = placementOf(options, 'value.msgpack', value, this.#settings.placeAttachment);
    return this.engine.attachments.attach(value, place);
  }

  /**
   * As `attach`, for a stream of any size, in bounded memory. The bytes must already be in the format
   * that `name` implies.
   */
  async attachStream<T = unknown>(
    source: AsyncIterable<Uint8Array | string>,
    options: AttachOptions = {},
  ): Promise<Attachment<T>> {
    const place = placementOf(options, 'data.bin', undefined, this.#settings.placeAttachment);
    return await this.engine.attachments.attachStream(source, place);
  }

  /** Returns the store's sizes and counts, and what recovery has discarded. */
  stats(): StoreStats {
    return statsOf(this.engine);
  }

  /**
   * Syncs, ends all subscriptions, rejects the calls that are still waiting, and closes the files.
   * Crash safety does not depend on calling it.
   */
  close(): void {
    if (this.#isClosed) return;
    if (this.#engine.draft && this.#engine.clients.size === 1) {
      throw invalid(
        `The store ${this.location} cannot be closed inside its own transaction. Close it afterwards.`,
      );
    }
    this.#isClosed = true;
    for (const listener of this.#closeListeners) listener(closedError(this.location));
    this.#engine.background.abandon(this, () => closedError(this.location));
    releaseEngine(this.#engine, this);
  }

  /** The same as `close`, for `using`. */
  [Symbol.dispose](): void {
    this.close();
  }

  /**
   * Opens the same store again, with the same options. The result is closed separately.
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

  /**
   * The collection constructors also accept a binding in place of a path, which their public
   * signatures do not show.
   */
  #bind(name: string, kind: CollectionKind): Where {
    return new Binding(this, name, kind) as unknown as Where;
  }
}

function waitForTimedOut(location: string, timeoutMs: number | undefined): PerdureError {
  return new PerdureError(
    'PERDURE_TIMEOUT',
    `Waited ${timeoutMs} ms, and no commit to ${location} made the condition of waitFor true. Check that its writer is running, or raise the timeout.`,
  );
}

/**
 * Opens a store and passes it to `use`. If that throws, the store is closed again.
 * @internal
 */
export function withStore<T>(where: Where, options: StoreOptions, use: (store: Store) => T): T {
  const store = new Store(where, options);
  try {
    return use(store);
  } catch (error) {
    ignoreErrors(() => store.close());
    throw error;
  }
}

/** The members that a dict, a list and a set have in addition to those of their native class. */
export interface CollectionMembers {
  /** The store that holds this collection. */
  readonly store: Store;
  /**
   * The same as `store.transaction`: runs `fn` on the latest state, as one commit that rolls back if
   * `fn` throws.
   */
  transaction<R>(fn: () => R): R;
  /** The same as `store.transactionAsync`: a transaction that does not block the event loop. */
  transactionAsync<R>(fn: () => R, options?: WaitOptions): Promise<R>;
  /**
   * Closes this object, and also its store if it was opened by path. Crash safety does not depend
   * on calling it.
   */
  close(): void;
  /** The same as `close`, for `using`. */
  [Symbol.dispose](): void;
}

const collectionMembers = hiddenMembers<CollectionMembers>({
  get store() {
    return bindingOf<Store>(this).store;
  },
  transaction(fn) {
    const binding = bindingOf<Store>(this);
    binding.root();
    return binding.store.transaction(fn);
  },
  transactionAsync(fn, options) {
    try {
      const binding = bindingOf<Store>(this);
      binding.checkOpen();
      return binding.store.transactionAsync(fn, options);
    } catch (error) {
      return rejected(error);
    }
  },
  close() {
    bindingOf(this).close();
  },
  [Symbol.dispose]() {
    (this as CollectionMembers).close();
  },
});

export interface PersistentDict<K, V> extends Map<K, V>, CollectionMembers {}

/**
 * A `Map` that survives a crash and is shared by every process that opens the same path. Keys are
 * primitives. A value is copied when it is stored, and is live when it is read back.
 *
 * @example
 * const users = new PersistentDict<string, User>('./state/users');
 * users.set('ada', { tags: [] });
 * users.get('ada')!.tags.push('admin');
 */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- as `new Map()`, which it replaces
export class PersistentDict<K = any, V = any> extends Map<K, V> {
  constructor(where: Where, options: CollectionOptions<readonly [K, V]> = {}) {
    super();
    openCollection(where, 'dict', options, (binding) => {
      const handle = new KeyedHandle(binding.store.engine, binding.root() as Table, this, binding);
      return (entry) => {
        if (isPrimitive(entry))
          throw invalid(`initial must hold [key, value] pairs, not ${quote(entry)}.`);
        handle.change((mutation) => mutation.set(entry[0], entry[1]));
      };
    });
  }

  /**
   * Changes one entry atomically, and returns its live value. `fn` gets the present value, and either
   * returns the new one or edits it and returns nothing.
   */
  update(key: K, fn: (value: V | undefined) => V): V;
  update(key: K, fn: (value: V | undefined) => V | void): V | undefined;
  update(key: K, fn: (value: V | undefined) => V | void): V | undefined {
    return updateEntry(this, key, fn);
  }

  /**
   * Returns the live value at `key`. If the key is missing, it first stores `value` there, in the same
   * atomic step.
   */
  getOrInsert(key: K, value: V): V {
    return getOrInsert(this, key, () => value) as V;
  }

  /** As `getOrInsert`, but calls `fn` to make the value, and only if the key is missing. */
  getOrInsertComputed(key: K, fn: (key: K) => V): V {
    const call = `getOrInsertComputed of ${bindingOf(this).store.location}`;
    checkSynchronous(fn, call);
    return getOrInsert(this, key, () => refusePromise(fn(key), call)) as V;
  }
}

Object.defineProperties(PersistentDict.prototype, { ...mapMembers, ...collectionMembers });
refuseProperties(PersistentDict.prototype, Map);
useNativeConstructor(PersistentDict.prototype, Map);

export interface PersistentList<T> extends Array<T>, CollectionMembers {}

/**
 * An `Array` that survives a crash and is shared by every process that opens the same path. `push`
 * and `shift` take constant time. `map`, `filter`, `slice` and the like return ordinary arrays.
 *
 * @example
 * const queue = new PersistentList<Job>('./state/queue');
 * queue.push({ url, tries: 0 });
 * queue[0].tries++;
 */
export class PersistentList<T = unknown> extends Array<T> {
  static override get [Symbol.species](): ArrayConstructor {
    return Array;
  }

  constructor(where: Where, options: CollectionOptions<T> = {}) {
    super();
    const takesFields = new.target !== PersistentList;
    let live: unknown;
    openCollection(where, 'list', options, (anchor) => {
      const parts = { anchor, target: this, takesFields };
      const handle = new ArrayHandle(anchor.store.engine, anchor.root() as List, parts);
      live = handle.live;
      return (item) => handle.change((mutation) => mutation.splice(mutation.node.size, 0, [item]));
    });
    // Only a proxy can notice an assignment to an index.
    return live as this;
  }
}

Object.defineProperties(PersistentList.prototype, { ...arrayMembers, ...collectionMembers });
useNativeConstructor(PersistentList.prototype, Array);

export interface PersistentSet<K> extends Set<K>, CollectionMembers {}

/**
 * A `Set` of primitives that survives a crash and is shared by every process that opens the same path.
 *
 * @example
 * const seen = new PersistentSet<string>('./state/seen');
 */
export class PersistentSet<K = unknown> extends Set<K> {
  constructor(where: Where, options: CollectionOptions<K> = {}) {
    super();
    openCollection(where, 'set', options, (binding) => {
      const handle = new KeyedHandle(binding.store.engine, binding.root() as Table, this, binding);
      return (member) => handle.change((mutation) => mutation.add(member));
    });
  }
}

Object.defineProperties(PersistentSet.prototype, { ...setMembers, ...collectionMembers });
refuseProperties(PersistentSet.prototype, Set);
useNativeConstructor(PersistentSet.prototype, Set);

/**
 * The shared part of the three constructors. Given a path, it opens a store for this one collection.
 * `store.dict()`, `list()` and `set()` pass a binding in place of the path.
 */
function openCollection<Item>(
  where: Where | Binding,
  kind: CollectionKind,
  options: CollectionOptions<Item>,
  makeHandle: HandleMaker<Item>,
): void {
  if (where instanceof Binding) return void makeHandle(where);
  checkOptions(options, COLLECTION_RULES);
  withStore(where, options, (store) => openDefaultCollection(store, kind, options, makeHandle));
}
