/** @internal */
export { STORE_RULES } from './option-rules.js';
export type { CollectionOptions, Migration, StoreOptions } from './store.js';
