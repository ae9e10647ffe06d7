import { invalid } from '../../errors.js';
import type { Locking } from '../../storage/disk/locking.js';
import type { LateEditMode } from '../live/late-edits/index.js';
import type { Settings } from './options.js';

/** The settings of an engine, with the defaults filled in. */
export interface Configuration {
  durability: 'strict' | 'relaxed';
  readOnly: boolean;
  at: number | undefined;
  history: number;
  lockTimeout: number;
  locking: Locking | undefined;
  lateEdits: LateEditMode;
  /** Undefined for the default, which depends on the heap. */
  cacheBytes: number | undefined;
}

export function configure(settings: Settings): Configuration {
  const {
    durability = 'strict',
    at,
    history = 1,
    lockTimeout = 30_000,
    locking,
    lateEdits = 'sample',
    cacheBytes,
  } = settings;
  const { readOnly = at !== undefined } = settings;
  if (at !== undefined && !readOnly)
    throw invalid(
      'The past cannot be changed, so the option at opens a store read-only. Leave out readOnly: false.',
    );
  return { durability, readOnly, at, history, lockTimeout, locking, lateEdits, cacheBytes };
}
