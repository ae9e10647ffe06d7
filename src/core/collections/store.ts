/// <reference lib="esnext.disposable" preserve="true" />
// `Store` and the three collection classes share this file because each is declared in terms of the
// others: `store.dict()` returns a dict, `dict.store` is a store, and a dict's migrations take a store.
// The work is done in the files beside this one, and in ../live/ and ../store/.

import { ignoreErrors, invalid, PerdureError, quote } from '../../errors.js';
import type { BackendSource } from '../../storage/backend.js';
import { isPrimitive } from '../codec/format.js';
import { arrayMembers } from '../live/array-methods.js';
import { ArrayHandle } from '../live/array.js';
import { getOrInsert, KeyedHandle, mapMembers, setMembers } from '../live/keyed.js';
import { hiddenMembers } from '../live/members.js';
import { followRemoved } from '../live/moves.js';
import type { CollectionKind } from '../state/collection.js';
import type { List } from '../state/list.js';
import type { Table } from '../state/table.js';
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
import { Binding, bindingOf } from './binding.js';
import { type HandleMaker, openDefaultCollection } from './default-collection.js';
import { updateEntry } from './dict-update.js';
import { openObject } from './named-object.js';
import { COLLECTION_RULES } from './option-rules.js';
import { passAs, refuseProperties } from './prototypes.js';
import { statsOf, type StoreStats } from './stats.js';

export type { StoreStats };

/** A change to stored data that a new version of a program needs. */
export interface Migration {
  /** Recorded in the store. A name that has run never runs again. */
  name: string;
  /** Runs in a transaction, so it must be synchronous. */
  run(store: Store): unknown;
}

/** The options of `openStore`. */
export interface StoreOptions extends Settings {
  /** Each runs once ever, in order, when the store is opened. */
  migrations?: readonly Migration[];
}

/** The options of a collection that is a store of its own. */
export interface CollectionOptions<Item> extends StoreOptions {
  /** Fills the collection once, when it is created, also when several processes race to create it. */
  initial?: Iterable<Item>;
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
    return openObject(this, name, defaults);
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
    return statsOf(this.engine);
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

/**
 * An open that fails leaves nothing open.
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

/** What a dict, a list and a set have beside the members of their native class. */
export interface CollectionMembers {
  /** The store that holds this collection. */
  readonly store: Store;
  /** Runs `fn` alone on the latest state, as one commit that rolls back if it throws. */
  transaction<R>(fn: () => R): R;
  /** The same as `store.transactionAsync`: a transaction that does not block the event loop. */
  transactionAsync<R>(fn: () => R, options?: WaitOptions): Promise<R>;
  /** Closes this handle, and its store if that was opened for it. Safety never depends on it. */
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

  /** The live value at `key`, after storing `value` there if there was none. Atomic. */
  getOrInsert(key: K, value: V): V {
    return getOrInsert(this, key, () => value) as V;
  }

  /** As `getOrInsert`, but the value is made only if it is needed. */
  getOrInsertComputed(key: K, fn: (key: K) => V): V {
    const call = `getOrInsertComputed of ${bindingOf(this).store.location}`;
    checkSynchronous(fn, call);
    return getOrInsert(this, key, () => refusePromise(fn(key), call)) as V;
  }
}

Object.defineProperties(PersistentDict.prototype, { ...mapMembers, ...collectionMembers });
refuseProperties(PersistentDict.prototype, Map);
passAs(PersistentDict.prototype, Map);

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
passAs(PersistentList.prototype, Array);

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
passAs(PersistentSet.prototype, Set);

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
