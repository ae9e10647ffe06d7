import type { Command } from 'commander';
import { type HeldLease, unlock } from '../../storage/repair/unlock.js';
import { parseStore, storeCommand } from '../arguments.js';
import { Exit } from '../exit.js';
import { printResult } from '../output.js';

const FLOCK =
  'This store uses flock, which needs no unlocking: a lock ends with its holder. If writes time out, their error names the process that holds it. Resume or end that one.';

export function addUnlock(program: Command): void {
  storeCommand(program, 'unlock', "free the stuck leases of a store with locking: 'lockfile'")
    .option('--force', 'also free a lease that its holder is still renewing')
    .action((argument: string, { force }: { force?: boolean }) => {
      const result = unlock(parseStore(argument).folder(), force);
      const { locking, leases } = result;
      if (leases.some(({ isFreed }) => !isFreed)) process.exitCode = Exit.busy;
      const nothing = locking === 'flock' ? FLOCK : 'No lease is held.';
      printResult(result, leases.length > 0 ? leases.map(describe) : [nothing]);
    });
}

function describe({ lock, holder, isRunning, isFreed }: HeldLease): string {
  const lease = /^[a-z]+$/.test(lock) ? `the ${lock} lease` : `the lease of the named lock ${lock}`;
  if (!isFreed) return `Left ${lease} to ${holder}, which is at work. --force frees it anyway.`;
  if (isRunning === false) return `Freed ${lease} of ${holder}, which has ended.`;
  const state = isRunning ? 'is still running' : 'cannot be seen from here';
  return `Freed ${lease} of ${holder}, which ${state}. End it, so that it cannot finish a write that it had begun.`;
}
