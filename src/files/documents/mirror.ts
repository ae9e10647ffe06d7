import { Refusal } from '../../core/codec/encoder.js';
import { isPrimitive } from '../../core/codec/format.js';
import { globalTypes } from '../../core/codec/register.js';
import type { TypeRegistry } from '../../core/codec/types.js';
import { PerdureError } from '../../errors.js';
import type { Fields } from '../../core/codec/plain-object.js';
import { Draft } from '../../core/live/draft.js';
import type { Anchor } from '../../core/live/handle.js';
import type { Host } from '../../core/live/host.js';
import { LateEdits, newWatches } from '../../core/live/late-edits/index.js';
import type { Watches } from '../../core/live/late-edits/watches.js';
import { ObjectHandle } from '../../core/live/object.js';
import { Cache } from '../../core/state/cache.js';
import type { Container } from '../../core/state/node.js';
import { readOperations } from '../../core/state/operation.js';
import { plain } from '../../core/state/plain.js';
import { State } from '../../core/state/state.js';
import { UndoLog } from '../../core/state/undo.js';
import { ValueTable } from '../../core/state/value-table.js';
import { emitWarning } from '../../core/store/warnings.js';
import { Reconciler } from './reconcile.js';
import { type Provenance, provenanceThrough } from './provenance.js';
import { fieldOf } from './values.js';

/** Where the value behind a {@link Mirror} is kept. Nobody changes a value that it gives or gets. */
export interface Keeper {
  /** What messages call the value. */
  readonly name: string;
  /** The value as it is kept now: the very same object for as long as it has not changed. */
  load(): Fields;
  /** Runs `step` as the only writer. It may run it again, after `save` has thrown. */
  exclusively<T>(step: () => T): T;
  /**
   * Replaces what `load` last gave, or throws. Returns what `load` will give from now on.
   * `provenance` tells where the parts of `value` were before.
   */
  save(value: Fields, provenance: () => Provenance | undefined): Fields;
}

/** Stands in for a root until one is needed. */
const NO_ROOT = new ValueTable('object');
const NO_FIELDS: Fields = {};

const sharedWatches = new WeakMap<TypeRegistry, Watches>();

/** Mirrors share their watches, so that these are bounded however many mirrors a program makes. */
function watchesFor(types: TypeRegistry): Watches {
  const outlet = { location: () => undefined, hold: emitWarning, deliver() {} };
  const watches = sharedWatches.get(types) ?? newWatches(false, types, outlet);
  sharedWatches.set(types, watches);
  return watches;
}

/** Shows what a keeper holds as a live object, and hands every change back to it. */
export class Mirror implements Host, Anchor {
  readonly keeper: Keeper;
  readonly types: TypeRegistry;
  readonly prototype: object;
  readonly live: Fields;
  draft: Draft | undefined = undefined;
  /** What the state holds outside a change. */
  #value = NO_FIELDS;
  /** Made on first use: an object whose flat fields are only read needs none. */
  #state: State | undefined = undefined;
  #lateEdits: LateEdits | undefined = undefined;

  constructor(keeper: Keeper, types = globalTypes, prototype: object = Object.prototype) {
    this.keeper = keeper;
    this.types = types;
    this.prototype = prototype;
    this.live = new RootHandle(this).live as Fields;
  }

  get state(): State {
    if (this.#state) return this.#state;
    // A program may hold thousands of mirrors, so each keeps little garbage.
    const state = new State({ cache: new Cache(Infinity), leastGarbageBytes: 1 << 10 });
    const { name } = this.keeper;
    state.apply({ type: 'create', id: 0, name, kind: 'object' }, true, new UndoLog());
    this.#reconcile(state, NO_FIELDS, this.#value, true);
    return (this.#state = state);
  }

  get lateEdits(): LateEdits {
    return (this.#lateEdits ??= new LateEdits(this, watchesFor(this.types)));
  }

  root(): Container {
    this.catchUp();
    return this.state.withId(0).root;
  }

  /** A field as it is kept now. Only for use outside a change. */
  peek(name: string): unknown {
    this.catchUp();
    return fieldOf(this.#value, name);
  }

  catchUp(): void {
    if (this.draft) return;
    const value = this.keeper.load();
    if (value === this.#value) return;
    if (this.#state) this.#reconcile(this.#state, this.#value, value, true);
    this.#value = value;
  }

  write<T>(change: (draft: Draft) => T): T {
    if (this.draft) return this.draft.runOrUndo(change, this.draft);
    return this.keeper.exclusively(() => {
      const root = this.root();
      const { state } = this;
      const draft = (this.draft = new Draft(state));
      try {
        const result = change(draft);
        if (draft.isEmpty) return result;
        const changed = plain(root, this.types) as Fields;
        const saved = this.keeper.save(changed, () =>
          provenanceThrough(this.#value, readOperations(draft.payload)),
        );
        this.#reconcile(state, changed, saved, false);
        this.#value = saved;
        return result;
      } catch (error) {
        draft.rollBack();
        throw error;
      } finally {
        this.draft = undefined;
        state.tidyAfterCommit();
      }
    });
  }

  #reconcile(state: State, before: Fields, after: Fields, isRemote: boolean): void {
    const reconciler = new Reconciler(state, this.types, isRemote);
    try {
      reconciler.fields([], before, after);
    } catch (error) {
      reconciler.undo.rollBack(0);
      if (!(error instanceof Refusal)) throw error;
      throw new PerdureError(error.code, `Cannot load ${this.keeper.name}: ${error.message}.`);
    } finally {
      if (!this.draft) state.tidyAfterCommit();
    }
  }
}

class RootHandle extends ObjectHandle {
  readonly #mirror: Mirror;

  constructor(mirror: Mirror) {
    super(mirror, NO_ROOT, mirror);
    this.#mirror = mirror;
  }

  override get(shell: object, key: string | symbol, receiver: unknown): unknown {
    if (typeof key === 'string' && !this.#mirror.draft) {
      const field = this.#mirror.peek(key);
      if (field !== undefined && isPrimitive(field)) return field;
    }
    return super.get(shell, key, receiver);
  }
}
