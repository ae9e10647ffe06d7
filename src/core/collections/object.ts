import { checkOptions } from '../../options.js';
import type { Where } from '../store/options.js';
import { DEFAULT_NAME } from './default-collection.js';
import { migrate } from './migrate.js';
import { checkDefaults, openObject } from './named-object.js';
import { STORE_RULES } from './option-rules.js';
import { type StoreOptions, withStore } from './store.js';

/**
 * Opens a live plain object that survives a crash, for data such as a job's progress. Missing
 * top-level properties are filled in from `defaults`. `storeOf(object)` returns its store.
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
    return openObject(store, DEFAULT_NAME, defaults);
  });
}
