import { openQueue } from 'perdure/queue';
import { where } from '../support/places.js';

export const EMPTY = { until: 'empty' };

export const queueAt = (place, options) =>
  openQueue(where(place), { locking: place.locking, ...options });

/** The expected result of `counts()`: the given counts, and 0 for all others. */
export const only = (counts) => ({
  waiting: 0,
  delayed: 0,
  active: 0,
  done: 0,
  failed: 0,
  ...counts,
});

/** A handler whose jobs run until the test ends them, with `started[i].end()`. */
export function heldJobs() {
  const started = [];
  const handler = (job) => new Promise((end) => started.push({ job, end }));
  return { started, handler };
}
