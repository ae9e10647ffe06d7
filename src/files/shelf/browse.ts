export type { Browser } from './entry.js';
