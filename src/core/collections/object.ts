import { builtInNameOf } from '../codec/built-in-types.js';
import { invalid, quote } from '../../errors.js';
import { ObjectHandle } from '../live/object.js';
import type { Table } from '../state/table.js';
import type { Where } from '../store/options.js';
import { checkOptions } from '../../options.js';
import { Binding } from './binding.js';
import { DEFAULT_NAME, migrate, withStore } from './open.js';
import { STORE_RULES, type StoreOptions } from './options.js';
import type { Store } from './store.js';

/**
 * A live plain object that survives a crash, such as a job's progress. Top-level properties that are
 * missing are filled from `defaults`. `storeOf(object)` gives its store.
 *
 * @example
 * const progress = persistentObject('./state/import', { line: 0 });
 * progress.line++;
 */
export function persistentObject<T extends object>(
  where: Where,
  defaults: T,
  options: StoreOptions = {},
): T {
  checkOptions(options, STORE_RULES);
  checkDefaults(defaults);
  return withStore(where, options, (store) => {
    migrate(store, options.migrations);
    return objectAt(store, DEFAULT_NAME, defaults);
  });
}

/** @internal */
export function objectAt<T extends object>(store: Store, name: string, defaults: T | undefined): T {
  checkDefaults(defaults);
  const { engine } = store;
  const entries = Object.entries(defaults ?? {});
  const bind = () => {
    const binding = new Binding(store, name, 'object');
    return new ObjectHandle(engine, binding.root() as Table, binding);
  };
  engine.catchUp();
  const root = engine.state.named(name)?.root;
  const isComplete = root && entries.every(([key]) => root.slotOf(key) >= 0);
  if (isComplete || engine.configuration.readOnly) return bind().live as T;
  return engine.write(() => {
    const handle = bind();
    handle.change((mutation) => {
      for (const [key, value] of entries)
        if (mutation.node.slotOf(key) < 0) mutation.set(key, value);
    });
    return handle.live as T;
  });
}

function checkDefaults(defaults: unknown): void {
  if (defaults === undefined) return;
  if (typeof defaults === 'object' && defaults !== null) {
    const prototype = Reflect.getPrototypeOf(defaults);
    if (prototype === null || builtInNameOf(prototype) === 'Object') return;
  }
  throw invalid(
    `The defaults must be a plain object, not ${quote(defaults)}. Put that value in a property of one.`,
  );
}
