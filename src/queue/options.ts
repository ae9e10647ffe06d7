import { STORE_RULES } from '../core/collections/option-rules.js';
import type { StoreOptions } from '../index.js';
import { BOOLEAN, NAME, oneOf, type Rule, WAIT_RULES } from '../options.js';

/** The options of `openQueue`, beside those of its store. */
export interface QueueSettings {
  /** Which of the store's queues this is. `'default'` by default. */
  name?: string;
  /** How many times a job is tried before it counts as failed. 3 by default. */
  attempts?: number;
  /**
   * The milliseconds between a failed attempt and the next, or a function that computes them from
   * the number of the failed attempt. By default a second, which doubles with each attempt up to an
   * hour.
   */
  backoff?: number | ((attempt: number) => number);
  /** The milliseconds that one attempt may take. Without it there is no limit. */
  timeout?: number;
  /** Remembers the keys of done jobs, so that `add` ignores those keys from then on. */
  keepKeys?: boolean;
}

/** The options of `openQueue`. */
export interface QueueOptions extends QueueSettings, StoreOptions {}

/** Identifies a job, so that it is not added twice. */
export type JobKey = string | number | bigint;

/** The options of `add`. */
export interface AddOptions {
  /** Nothing is added while a job with this key is in the queue. */
  key?: JobKey;
  /** The milliseconds before the job may start. */
  delay?: number;
}

/** The options of `work`. */
export interface WorkOptions {
  /** How many jobs this call runs at a time. 1 by default. */
  concurrency?: number;
  /** With `'empty'` it ends when no job is waiting, delayed or active in any process. */
  until?: 'empty';
  /** Ends the work, once the running jobs have finished. */
  signal?: AbortSignal;
  /**
   * With `false`, a worker claims a job only when it can start it. By default, a worker claims a
   * few jobs ahead when its commits take longer than its jobs, as happens with many workers that
   * are far from their server.
   */
  prefetch?: boolean;
}

/** About 3,000 years. A later time might not fit the fixed number of digits in the schedule. */
const LONGEST_DELAY_MS = 1e14;

export const isDelay = (value: unknown): value is number =>
  typeof value === 'number' && value >= 0 && value <= LONGEST_DELAY_MS;

const isCount = (value: unknown) => Number.isSafeInteger(value) && Number(value) >= 1;

const QUEUE_RULES: Record<keyof QueueSettings, Rule> = {
  name: NAME,
  attempts: [(value) => isCount(value) || value === Infinity, 'a whole number from 1, or Infinity'],
  backoff: [
    (value) => isDelay(value) || typeof value === 'function',
    'a number of milliseconds, or a function that gives one',
  ],
  timeout: [(value) => typeof value === 'number' && value > 0, 'a number of milliseconds above 0'],
  keepKeys: BOOLEAN,
};

export const OPEN_RULES: Record<string, Rule> = { ...QUEUE_RULES, ...STORE_RULES };

export const ADD_RULES: Record<keyof AddOptions, Rule> = {
  key: [
    (value) => typeof value === 'string' || typeof value === 'bigint' || Number.isFinite(value),
    'a string, a finite number or a bigint',
  ],
  delay: [isDelay, `a number of milliseconds from 0 to ${LONGEST_DELAY_MS.toExponential()}`],
};

export const WORK_RULES: Record<keyof WorkOptions, Rule> = {
  concurrency: [isCount, 'a whole number from 1'],
  until: oneOf('empty'),
  signal: WAIT_RULES.signal,
  prefetch: BOOLEAN,
};

export const defaultBackoff = (attempt: number) => Math.min(1000 * 2 ** (attempt - 1), 3_600_000);
