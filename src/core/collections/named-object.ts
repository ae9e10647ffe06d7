import { invalid, quote } from '../../errors.js';
import { builtInNameOf } from '../codec/built-in-types.js';
import { ObjectHandle } from '../live/object.js';
import type { Table } from '../state/table.js';
import { Binding, type OpenStore } from './binding.js';

/** Opens or creates the live object of this name, and fills in its missing properties from `defaults`. */
export function openObject<T extends object>(
  store: OpenStore,
  name: string,
  defaults: T | undefined,
): T {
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

export function checkDefaults(defaults: unknown): void {
  if (defaults === undefined) return;
  if (typeof defaults === 'object' && defaults !== null) {
    const prototype = Reflect.getPrototypeOf(defaults);
    if (prototype === null || builtInNameOf(prototype) === 'Object') return;
  }
  throw invalid(
    `The defaults must be a plain object, not ${quote(defaults)}. Wrap it in an object, as in { value }.`,
  );
}
