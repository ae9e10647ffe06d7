export { PersistentSet } from './store.js';
