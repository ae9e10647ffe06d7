import { checkOptions } from '../../options.js';
import type { Where } from '../store/options.js';
import { migrate } from './migrate.js';
import { STORE_RULES } from './option-rules.js';
import { type Store, type StoreOptions, withStore } from './store.js';

/**
 * Opens a store, and creates it if it does not exist. A store holds named collections in one journal,
 * so that a transaction can span them.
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
