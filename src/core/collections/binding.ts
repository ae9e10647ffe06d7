import { PerdureError, quote } from '../../errors.js';
import { checkName } from '../../options.js';
import { type Anchor, receiverOf } from '../live/handle.js';
import type { Links } from '../live/late-edits/links.js';
import type { Collection } from '../state/collection.js';
import type { CollectionKind } from '../state/collection-kind.js';
import type { Container } from '../state/node.js';
import { closedError, type Engine } from '../store/engine.js';

/** The part of a `Store` that is needed by the files that store.ts imports. */
export interface OpenStore {
  readonly location: string;
  /** Throws if the store is closed. */
  readonly engine: Engine;
  readonly isClosed: boolean;
  close(): void;
}

/** Ties one collection object, such as a `PersistentDict`, to a named collection of an open store. */
export class Binding<S extends OpenStore = OpenStore> implements Anchor {
  readonly store: S;
  /**
   * True if the store was opened for this collection object alone, so that closing the object
   * closes the store.
   */
  ownsStore = false;
  readonly #collection: Collection;
  readonly #links: Links | undefined;
  #isClosed = false;

  /** Creates the collection if it does not exist. */
  constructor(store: S, name: string, kind: CollectionKind) {
    checkName(name, 'a collection');
    const { engine } = store;
    engine.catchUp();
    this.store = store;
    this.#links = engine.lateEdits.links;
    this.#collection = engine.state.named(name) ?? create(engine, name, kind);
    if (this.#collection.kind === kind) return;
    throw new PerdureError(
      'PERDURE_KIND_MISMATCH',
      `The collection ${quote(name)} in ${engine.backend.location} is of the kind ${this.#collection.kind}, not ${kind}. Open it as that, or choose another name or path.`,
    );
  }

  get isGone(): boolean {
    return this.#isClosed || this.store.isClosed || this.#collection.isDropped;
  }

  root(): Container {
    const { engine } = this.store;
    if (!this.#isClosed) engine.catchUp();
    this.checkOpen();
    return this.#collection.root;
  }

  /** Throws if this binding is closed, or the collection is known to be gone. */
  checkOpen(): void {
    if (this.#isClosed) throw closedError(this.store.location);
    if (!this.#collection.isDropped) return;
    throw new PerdureError(
      'PERDURE_STALE',
      `The collection ${quote(this.#collection.name)} in ${this.store.location} was dropped, or its creation was rolled back. Ask the store for a new handle, as with store.dict(name).`,
    );
  }

  close(): void {
    if (this.ownsStore) this.store.close();
    else this.#links?.saveAll();
    this.#isClosed = true;
  }
}

/** The binding behind the `this` of a collection's method. */
export function bindingOf<S extends OpenStore>(collection: object): Binding<S> {
  return receiverOf(collection).anchor as Binding<S>;
}

function create(engine: Engine, name: string, kind: CollectionKind): Collection {
  const { state, configuration, backend } = engine;
  if (configuration.readOnly) {
    throw new PerdureError(
      'PERDURE_NOT_FOUND',
      `${backend.location} has no collection ${quote(name)}, and is open read-only. Check the name, or open it for writing to create it.`,
    );
  }
  return engine.write((draft) => {
    const id = state.named(name)?.id ?? state.nextId;
    if (id === state.nextId) draft.perform({ type: 'create', id, name, kind });
    return state.withId(id);
  });
}
