import { join } from 'node:path';
import { codeOf, ignoreErrors } from '../../errors.js';
import type { StoreFolder } from '../directory/folder.js';
import { isToken } from '../disk/lease.js';
import type { Locking } from '../disk/locking.js';
import { describeOwner, ownersOn } from '../disk/owner.js';
import { FrozenFolder } from './frozen-folder.js';

const LEASE_NAME = /^perdure\.(commit|compaction|gate|[0-9a-f]{32}(?:\.gate)?)\.lease$/;
/** How long a lease is watched before it counts as stuck. A working holder renews it every second. */
const WATCH_MS = 2500;
const POLL_MS = 50;

/** A lease that somebody held. */
export interface HeldLease {
  /** `commit`, `compaction` or `gate`, or the hash of a named lock's name. */
  lock: string;
  holder: string;
  /** Null where this process cannot see the holder, as on another machine. */
  isRunning: boolean | null;
  /**
   * Whether `unlock` removed the lease. False if it was released or renewed while watched, and so
   * is not stuck.
   */
  isFreed: boolean;
}

/** Frees the leases that are stuck, or with `force` all of them. A store that uses `flock` has none. */
export function unlock(
  folder: StoreFolder,
  force = false,
): { locking: Locking; leases: HeldLease[] } {
  const { fs } = folder;
  const frozen = new FrozenFolder(folder);
  frozen.close();
  const held = fs.list(folder.path).flatMap((name) => {
    const lock = LEASE_NAME.exec(name)?.[1];
    if (!lock) return [];
    const path = join(folder.path, name);
    const { tokens, fingerprint } = inspectLease(folder, path);
    return tokens.map((token) => {
      return { lock, path, token, fingerprint, isRunning: ownersOn(fs).isAlive(token) ?? null };
    });
  });
  // A lease whose holder is not known to be dead is spared if it changes while we watch.
  const doubted = new Set(force ? [] : held.filter(({ isRunning }) => isRunning !== false));
  const inUse = new Set<unknown>();
  for (const end = fs.now() + WATCH_MS; inUse.size < doubted.size && fs.now() < end;) {
    fs.sleep(POLL_MS);
    for (const lease of doubted)
      if (inspectLease(folder, lease.path).fingerprint !== lease.fingerprint) inUse.add(lease);
  }
  const leases = held.map((lease) => {
    const { lock, path, token, isRunning } = lease;
    const isFreed = !inUse.has(lease);
    if (isFreed) {
      unlessGone(() => fs.remove(join(path, token)));
      // This fails if the next holder has already put its token in the folder.
      ignoreErrors(() => fs.removeDirectory(path));
    }
    return { lock, holder: describeOwner(token), isRunning, isFreed };
  });
  return { locking: frozen.storeIdentity.locking, leases };
}

function inspectLease(
  { fs }: StoreFolder,
  path: string,
): { tokens: string[]; fingerprint: string } {
  const tokens = unlessGone(() => fs.list(path))?.filter(isToken) ?? [];
  return { tokens, fingerprint: `${tokens.join()} ${unlessGone(() => fs.modified(path))}` };
}

function unlessGone<T>(step: () => T): T | undefined {
  try {
    return step();
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined;
    throw error;
  }
}
