import type { Primitive } from '../codec/format.js';
import { codeOf, messageOf } from '../../errors.js';
import { afterRun } from '../live/run.js';
import type { Operation } from '../state/operation.js';
import type { EngineCore } from './engine-core.js';
import { outsideLocks } from '../live/holdings.js';
import { callAside } from './warnings.js';

/** One thing that a commit did. */
export interface Change {
  /** The collection's name. Empty for a `reset`, which concerns them all. */
  collection: string;
  /** `reset` stands for commits that the journal no longer has: read afresh what you need. */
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
  /** The keys down to what changed: the key itself for `set`, `add` and `delete`, else its container. */
  path: Primitive[];
}

/** What a subscriber is told of one commit. */
export interface CommitEvent {
  generation: number;
  /** Whether this thread made it. */
  local: boolean;
  changes: Change[];
}

interface EventsEngine extends EngineCore {
  catchUp(): void;
  confirm(): void;
  refreshInBackground(): Promise<void> | undefined;
}

interface Subscription {
  listener: (event: CommitEvent) => void;
  /** It hears of the commits after this one. */
  since: number;
  /** Told if the store is deleted, replaced or rolled back, after which no commit will come. */
  onGone: ((error: unknown) => void) | undefined;
}

/** Tells subscribers of commits, in order, after the run of code that made or read them. */
export class Events {
  readonly #engine: EventsEngine;
  readonly #subscriptions = new Set<Subscription>();
  readonly #queue: CommitEvent[] = [];
  /** By id. A dropped collection's name is gone from the state by the time its commit is told. */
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
    // The names must be those of a state that stands.
    engine.confirm();
    engine.catchUp();
    if (!this.isObserved) {
      this.#learnNames();
      this.#stopWatching = engine.backend.watch(() => this.#look());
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
    this.#learnNames();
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

  #learnNames(): void {
    this.#names = new Map(this.#engine.state.collections().map(({ id, name }) => [id, name]));
  }

  #enqueue(event: CommitEvent): void {
    if (this.#queue.push(event) === 1) afterRun(() => outsideLocks(() => this.#deliver()));
  }

  #deliver(): void {
    for (const event of this.#queue.splice(0)) {
      for (const { listener, since } of this.#subscriptions) {
        if (event.generation > since) callAside(listener, event);
      }
    }
  }

  /** Gives a promise if there is a server to wait for. Neither throws nor rejects. */
  #look(): Promise<void> | undefined {
    const succeed = () => void (this.#hasWarned = false);
    try {
      const reading = this.#engine.refreshInBackground();
      return reading ? reading.then(succeed, (error) => this.#fail(error)) : succeed();
    } catch (error) {
      return void this.#fail(error);
    }
  }

  #fail(error: unknown): void {
    const message = `Subscribers hear nothing until this is mended: ${messageOf(error)}`;
    if (!this.#hasWarned) this.#engine.warnings.send({ code: 'PERDURE_WATCH_FAILED', message });
    this.#hasWarned = true;
    if (codeOf(error) !== 'PERDURE_STALE' && !this.#engine.backend.hasDiverged) return;
    for (const { onGone } of this.#subscriptions) onGone?.(error);
  }
}
