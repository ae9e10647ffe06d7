export type { Job } from './attempt.js';
export type { Counts, FailedJob } from './jobs.js';
export type { AddOptions, QueueOptions, WorkOptions } from './options.js';
export { openQueue, type Queue } from './queue.js';
