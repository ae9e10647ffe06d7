import { joinRun } from '../../core/live/run.js';

let invalidations = 0;

/**
 * The cache epoch. A file that was read counts as unchanged for as long as this number stays the
 * same: until the current synchronous run ends, or this thread writes. File sizes and times are
 * never trusted, because an edit can leave both unchanged.
 */
export function cacheEpoch(): number {
  return joinRun() + invalidations;
}

/** Makes every document read its file again when it is next used. */
export function invalidateCaches(): void {
  invalidations++;
}
