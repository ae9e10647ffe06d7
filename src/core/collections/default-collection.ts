import type { CollectionKind } from '../state/collection-kind.js';
import { Binding, type OpenStore } from './binding.js';
import { migrate, type MigrationOf } from './migrate.js';

/** The name of the collection that `new PersistentDict(path)` and the other constructors open. */
export const DEFAULT_NAME = 'default';

/** Makes the handle for a binding, and returns a function that adds one item of `initial` to it. */
export type HandleMaker<Item> = (binding: Binding) => (item: Item) => void;

/**
 * Runs the migrations and opens the default collection, whose binding then owns the store. A new
 * collection is created and filled in one commit, so that only one of several racing processes adds
 * `initial`.
 */
export function openDefaultCollection<S extends OpenStore, Item>(
  store: S,
  kind: CollectionKind,
  options: { migrations?: readonly MigrationOf<S>[]; initial?: Iterable<Item> },
  makeHandle: HandleMaker<Item>,
): void {
  const { engine } = store;
  const isMissing = () => !engine.state.named(DEFAULT_NAME) && !engine.configuration.readOnly;
  const bind = () => {
    // Migrations come first, since `initial` already has the form that they produce.
    const isNew = isMissing();
    migrate(store, options.migrations);
    const binding = new Binding(store, DEFAULT_NAME, kind);
    const add = makeHandle(binding);
    if (isNew) for (const item of options.initial ?? []) add(item);
    binding.ownsStore = true;
  };
  engine.catchUp();
  if (isMissing()) engine.write(bind);
  else bind();
}
