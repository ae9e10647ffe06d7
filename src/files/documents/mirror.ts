import { Refusal } from '../../core/codec/encoder.js';
import { isPrimitive } from '../../core/codec/format.js';
import type { PlainObject } from '../../core/codec/plain-object.js';
import { globalTypes } from '../../core/codec/register.js';
import type { TypeRegistry } from '../../core/codec/types.js';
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
import { PerdureError } from '../../errors.js';
import { type Provenance, provenanceOfOperations } from './provenance.js';
import { Reconciler } from './reconcile.js';
import { fieldOf } from './values.js';

/**
 * Loads and saves the value that a {@link Mirror} shows: a model's object, or a shelf's metadata.
 * Values that pass through this interface are never mutated.
 */
export interface Keeper {
  /** The value's name in messages. */
  readonly name: string;
  /** The current value. It must be the same object for as long as the value has not changed. */
  load(): PlainObject;
  /** Runs `step` as the only writer. It may run `step` again if `save` has thrown. */
  exclusively<T>(step: () => T): T;
  /**
   * Saves `value` in place of what `load` last returned, or throws. Returns what `load` returns
   * from now on. `provenance` computes where the parts of `value` were before the change.
   */
  save(value: PlainObject, provenance: () => Provenance | undefined): PlainObject;
}

/** A placeholder for the root, so that a mirror's state need not be built until it is used. */
const NO_ROOT = new ValueTable('object');
const NO_FIELDS: PlainObject = {};

const sharedWatches = new WeakMap<TypeRegistry, Watches>();

/**
 * All mirrors share their watches for late edits, so that the limit on watches holds however many
 * mirrors there are.
 */
function watchesFor(types: TypeRegistry): Watches {
  const outlet = { location: () => undefined, hold: emitWarning, deliver() {} };
  const watches = sharedWatches.get(types) ?? newWatches(false, types, outlet);
  sharedWatches.set(types, watches);
  return watches;
}

/**
 * Turns a plain value that is kept outside any store, such as in a file, into a live value. It
 * holds a private in-memory state with one object. Each read first catches up with the
 * {@link Keeper}, and each change is saved through it.
 */
export class Mirror implements Host, Anchor {
  readonly keeper: Keeper;
  readonly types: TypeRegistry;
  readonly prototype: object;
  readonly live: PlainObject;
  draft: Draft | undefined = undefined;
  /** The value that was last loaded or saved. Outside a change, the state holds the same. */
  #value = NO_FIELDS;
  /** Built on first use. Reading primitive top-level fields needs no state. */
  #state: State | undefined = undefined;
  #lateEdits: LateEdits | undefined = undefined;

  constructor(keeper: Keeper, types = globalTypes, prototype: object = Object.prototype) {
    this.keeper = keeper;
    this.types = types;
    this.prototype = prototype;
    this.live = new RootHandle(this).live as PlainObject;
  }

  get state(): State {
    if (this.#state) return this.#state;
    // A program may hold thousands of mirrors, so each state may free the bytes of old edits from 1 KiB on.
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

  /** The current value of a top-level field, without building the state. Do not call it during a change. */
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
        const changed = plain(root, this.types) as PlainObject;
        const saved = this.keeper.save(changed, () =>
          provenanceOfOperations(this.#value, readOperations(draft.payload)),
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

  #reconcile(state: State, before: PlainObject, after: PlainObject, isRemote: boolean): void {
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

/** The handle of a mirror's root object. It reads primitive fields straight from the keeper's value. */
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
