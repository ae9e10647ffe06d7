export type { Browser } from './completion.js';
