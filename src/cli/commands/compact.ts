import type { Command } from 'commander';
import {
  historyOption,
  lockTimeoutOption,
  parseStore,
  storeCommand,
  type WriteFlags,
} from '../arguments.js';
import { meterDisk } from '../metered-disk.js';
import { formatByteSize, printResult } from '../output.js';

const HISTORY_HINT =
  'That includes the history, which can rebuild a damaged snapshot. See --history.';

export function addCompact(program: Command): void {
  storeCommand(program, 'compact', 'write a snapshot now, and remove the oldest history')
    .addOption(historyOption())
    .addOption(lockTimeoutOption())
    .action(async (argument: string, { history, lockTimeout }: WriteFlags) => {
      const store = parseStore(argument).write({ history, lockTimeout });
      const { diskBytes: diskBytesBefore, liveBytes } = store.stats();
      const stop = meterDisk('Compacting', liveBytes);
      try {
        await store.compact();
        const { snapshotGeneration, oldestGeneration, diskBytes } = store.stats();
        printResult({ snapshotGeneration, oldestGeneration, diskBytesBefore, diskBytes }, [
          `The snapshot is of generation ${snapshotGeneration}, with history back to ${oldestGeneration}.`,
          `The store took ${formatByteSize(diskBytesBefore)}, and now takes ${formatByteSize(diskBytes)}.`,
          ...(oldestGeneration < snapshotGeneration ? [HISTORY_HINT] : []),
        ]);
      } finally {
        stop();
        store.close();
      }
    });
}
