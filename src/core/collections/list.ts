export { PersistentList } from './store.js';
