import { PerdureError, quote } from '../../errors.js';
import { checkSynchronous, refusePromise } from '../store/transaction.js';
import type { OpenStore } from './binding.js';

/** The public `Migration`, for any type of store. */
export interface MigrationOf<S> {
  name: string;
  run(store: S): unknown;
}

/** Runs, in order, the migrations whose names the store has not recorded. */
export function migrate<S extends OpenStore>(
  store: S,
  migrations: readonly MigrationOf<S>[] = [],
): void {
  const { engine } = store;
  const { state } = engine;
  // A store that is opened at an earlier generation is shown as it was then.
  if (engine.configuration.at !== undefined) return;
  for (const migration of migrations) {
    const { name } = migration;
    if (state.migrations.has(name)) continue;
    if (engine.configuration.readOnly) throw unmigratedError(store, name);
    engine.write((draft) => {
      if (state.migrations.has(name)) return;
      draft.perform({ type: 'migrate', name });
      const call = `the migration ${quote(name)} of ${store.location}`;
      checkSynchronous(Reflect.get(migration, 'run'), call);
      refusePromise(migration.run(store), call);
    });
  }
}

function unmigratedError(store: OpenStore, name: string): PerdureError {
  return new PerdureError(
    'PERDURE_READ_ONLY',
    `The migration ${quote(name)} has not run on ${store.location}, which is open read-only. Open it for writing once, or leave migrations out.`,
  );
}
