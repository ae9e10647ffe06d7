import { joinRun } from '../../core/live/run.js';

let invalidations = 0;

/**
 * A number that stays the same for as long as a file that was read counts as unchanged: until the run
 * of code ends, or this thread writes. Sizes and times are never trusted, since an edit can keep both.
 */
export function cacheEpoch(): number {
  return joinRun() + invalidations;
}

/** Makes every document read its file again when it is next used. */
export function invalidateCaches(): void {
  invalidations++;
}
