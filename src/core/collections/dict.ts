export { PersistentDict } from './store.js';
