import { ignoreErrors, PerdureError, quote } from '../../errors.js';
import type { CollectionKind } from '../state/collection.js';
import type { Where } from '../store/options.js';
import { checkOptions } from '../../options.js';
import { checkSynchronous, refusePromise } from '../store/transaction.js';
import { Binding } from './binding.js';
import {
  COLLECTION_RULES,
  type CollectionOptions,
  type Migration,
  STORE_RULES,
  type StoreOptions,
} from './options.js';
import { Store } from './store.js';

/** @internal */
export const DEFAULT_NAME = 'default';

/**
 * Opens a store, which holds named collections in one journal. It is created if need be.
 *
 * @example
 * const store = openStore('./state/crawl');
 * const pending = store.list<string>('pending');
 */
export function openStore(where: Where, options: StoreOptions = {}): Store {
  checkOptions(options, STORE_RULES);
  return withStore(where, options, (store) => {
    migrate(store, options.migrations);
    return store;
  });
}

/**
 * Opens a store for its one collection, which `adopt` makes a handle for. Its result adds one of the
 * initial items. `store.dict()` and its like pass their binding in place of a path.
 * @internal
 */
export function openCollection<Item>(
  where: Where | Binding,
  kind: CollectionKind,
  options: CollectionOptions<Item>,
  adopt: (binding: Binding) => (item: Item) => void,
): void {
  if (where instanceof Binding) return void adopt(where);
  checkOptions(options, COLLECTION_RULES);
  withStore(where, options, (store) => {
    const { engine } = store;
    const isMissing = () => !engine.state.named(DEFAULT_NAME) && !engine.configuration.readOnly;
    const bind = () => {
      // Migrations come first, since `initial` is in the form that they lead to.
      const isNew = isMissing();
      migrate(store, options.migrations);
      const binding = new Binding(store, DEFAULT_NAME, kind);
      const add = adopt(binding);
      if (isNew) for (const item of options.initial ?? []) add(item);
      binding.ownsStore = true;
    };
    engine.catchUp();
    if (isMissing()) engine.write(bind);
    else bind();
  });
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

/** @internal */
export function migrate(store: Store, migrations: readonly Migration[] = []): void {
  const { engine } = store;
  const { state } = engine;
  // The past is shown as it was.
  if (engine.configuration.at !== undefined) return;
  for (const migration of migrations) {
    const { name } = migration;
    if (state.migrations.has(name)) continue;
    if (engine.configuration.readOnly) throw unmigrated(store, name);
    engine.write((draft) => {
      if (state.migrations.has(name)) return;
      draft.perform({ type: 'migrate', name });
      const call = `the migration ${quote(name)} of ${store.location}`;
      checkSynchronous(Reflect.get(migration, 'run'), call);
      refusePromise(migration.run(store), call);
    });
  }
}

function unmigrated(store: Store, name: string): PerdureError {
  return new PerdureError(
    'PERDURE_READ_ONLY',
    `The migration ${quote(name)} has not run on ${store.location}, which is open read-only. Open it for writing once, or leave migrations out.`,
  );
}
