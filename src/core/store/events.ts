import { codeOf, messageOf } from '../../errors.js';
import type { Primitive } from '../codec/format.js';
import { outsideLocks } from '../live/holdings.js';
import { afterRun } from '../live/run.js';
import type { Operation } from '../state/operation.js';
import type { EngineCore } from './engine-core.js';
import { callUserCallback } from './warnings.js';

/** One change that a commit made. */
export interface Change {
  /** The collection's name. Empty for a `reset`, which concerns them all. */
  collection: string;
  /**
   * The kind of change. `reset` stands in for commits that this thread missed and that the journal
   * no longer has. After it, read again whatever you depend on.
   */
  type:
    | 'set'
    | 'add'
    | 'delete'
    | 'clear'
    | 'splice'
    | 'resize'
    | 'reverse'
    | 'sort'
    | 'replace'
    | 'create'
    | 'drop'
    | 'reset';
  /**
   * The keys from the collection down to what changed, such as `['ada', 'visits']`. For `set`,
   * `add` and `delete` it ends in the key itself, and otherwise at the container or value.
   */
  path: Primitive[];
}

/** What a listener of `store.subscribe` gets for each commit. */
export interface CommitEvent {
  /** The number of the commit. */
  generation: number;
  /** Whether this thread made it. */
  local: boolean;
  /** What it changed, in order. */
  changes: Change[];
}

interface EventsEngine extends EngineCore {
  catchUp(): void;
  confirm(): void;
  refreshInBackground(): Promise<void> | undefined;
}

interface Subscription {
  listener: (event: CommitEvent) => void;
  /** The listener gets the commits after this generation. */
  since: number;
  /** Called if the store is deleted, replaced or rolled back, after which no commit will come. */
  onGone: ((error: unknown) => void) | undefined;
}

/** Tells subscribers of commits, in order, after the run of code that made or read them. */
export class Events {
  readonly #engine: EventsEngine;
  readonly #subscriptions = new Set<Subscription>();
  readonly #queue: CommitEvent[] = [];
  /**
   * The collections' names by id. The state no longer has the name of a dropped collection when its
   * event is built.
   */
  #names = new Map<number, string>();
  #stopWatching: (() => void) | undefined;
  #hasWarned = false;

  constructor(engine: EventsEngine) {
    this.#engine = engine;
  }

  get isObserved(): boolean {
    return this.#subscriptions.size > 0;
  }

  subscribe(listener: Subscription['listener'], onGone?: Subscription['onGone']): () => void {
    const engine = this.#engine;
    // The names must not come from a commit that may yet be rolled back.
    engine.confirm();
    engine.catchUp();
    if (!this.isObserved) {
      this.#loadNames();
      this.#stopWatching = engine.backend.watch(() => this.#readNewCommits());
    }
    const subscription = { listener, onGone, since: engine.generation };
    this.#subscriptions.add(subscription);
    return () => {
      if (this.#subscriptions.delete(subscription) && !this.isObserved) this.#stopWatching?.();
    };
  }

  commit(generation: number, operations: Operation[], local: boolean): void {
    const changes = operations.flatMap((operation) => this.#changesOf(operation));
    this.#enqueue({ generation, local, changes });
  }

  reset(generation: number): void {
    if (!this.isObserved) return;
    this.#loadNames();
    const changes: Change[] = [{ collection: '', type: 'reset', path: [] }];
    this.#enqueue({ generation, local: false, changes });
  }

  #changesOf(operation: Operation): Change[] {
    if (operation.type === 'shape' || operation.type === 'migrate' || operation.type === 'refer')
      return [];
    if (operation.type === 'create') this.#names.set(operation.id, operation.name);
    const collection = this.#names.get(operation.id) ?? '';
    if (operation.type === 'drop') this.#names.delete(operation.id);
    if (operation.type !== 'edit') return [{ collection, type: operation.type, path: [] }];
    const { edit, path } = operation;
    return [{ collection, type: edit.type, path: 'key' in edit ? [...path, edit.key] : path }];
  }

  #loadNames(): void {
    this.#names = new Map(this.#engine.state.collections().map(({ id, name }) => [id, name]));
  }

  #enqueue(event: CommitEvent): void {
    if (this.#queue.push(event) === 1) afterRun(() => outsideLocks(() => this.#deliver()));
  }

  #deliver(): void {
    for (const event of this.#queue.splice(0)) {
      for (const { listener, since } of this.#subscriptions) {
        if (event.generation > since) callUserCallback(listener, event);
      }
    }
  }

  /** Returns a promise if there is a server to wait for. Neither throws nor rejects. */
  #readNewCommits(): Promise<void> | undefined {
    const succeed = () => void (this.#hasWarned = false);
    try {
      const reading = this.#engine.refreshInBackground();
      return reading ? reading.then(succeed, (error) => this.#reportFailure(error)) : succeed();
    } catch (error) {
      return void this.#reportFailure(error);
    }
  }

  #reportFailure(error: unknown): void {
    const message = `Subscribers get no events until this is fixed: ${messageOf(error)}`;
    if (!this.#hasWarned) this.#engine.warnings.send({ code: 'PERDURE_WATCH_FAILED', message });
    this.#hasWarned = true;
    if (codeOf(error) !== 'PERDURE_STALE' && !this.#engine.backend.hasDiverged) return;
    for (const { onGone } of this.#subscriptions) onGone?.(error);
  }
}
