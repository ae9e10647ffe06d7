import type { Command } from 'commander';
import { repair, type Repaired } from '../../storage/repair/repair.js';
import type { Report } from '../../storage/repair/verify.js';
import { lockTimeoutOption, parseStore, storeCommand, type WriteFlags } from '../arguments.js';
import { StrictChecker } from '../checker.js';
import { confirm } from '../confirm.js';
import { Declined } from '../exit.js';
import { meterDisk } from '../metered-disk.js';
import { output, printResult, printToStderr } from '../output.js';
import type { StoreArgument } from '../store-argument.js';
import { check, describe } from './verify.js';

type RepairFlags = WriteFlags & { yes?: boolean };

export function addRepair(program: Command): void {
  storeCommand(program, 'repair', 'repair a damaged store, keeping every commit up to the damage')
    .option('-y, --yes', 'do not ask')
    .addOption(lockTimeoutOption())
    .action(async (argument: string, options: RepairFlags) => {
      const storeArgument = parseStore(argument);
      // This check takes no lock, so that writers wait neither for the user's answer nor for the
      // check of an undamaged store.
      const shown = check(storeArgument);
      if (shown.faults.length === 0)
        return printRepaired({ found: shown, isRebuilt: false, originals: [] });
      // The report goes to the standard error, like the question, so that the user sees it even if the
      // standard output is redirected.
      if (!output.isJson) describe(shown).forEach(printToStderr);
      else printToStderr(JSON.stringify({ found: shown }));
      if (!options.yes) await confirm('Repair the store? Its present files are kept.');
      const repaired = repairAsShown(storeArgument, options, shown);
      printRepaired(repaired, repaired.found.isMidRepair ? check(storeArgument) : repaired.found);
    });
}

/** Repairs under the lock, but stops if that would lose more commits than the user was shown. */
function repairAsShown(
  storeArgument: StoreArgument,
  options: RepairFlags,
  shown: Report,
): Repaired {
  const approve = ({ losesCommits, generation }: Report) => {
    if (!losesCommits || (shown.losesCommits && generation >= shown.generation)) return;
    throw new Declined('Nothing was changed: more would now be lost than was shown. Run it again.');
  };
  // At most, each file is read to be checked, read again to be copied, and written.
  const stop = meterDisk('Repairing', 3 * storeArgument.bytesSince(0));
  try {
    const checker = new StrictChecker();
    return repair(storeArgument.folder(), { checker, approve, lockTimeoutMs: options.lockTimeout });
  } finally {
    stop();
  }
}

function printRepaired(repaired: Repaired, { generation } = repaired.found): void {
  const { found, isRebuilt, originals } = repaired;
  const isRepaired = isRebuilt || found.faults.length > 0;
  const kept = ['The originals are kept, and can be deleted:', ...originals.map((p) => `  ${p}`)];
  printResult({ isRepaired, generation, ...repaired }, [
    ...(isRepaired ? [`Repaired. The store is at generation ${generation}.`] : describe(found)),
    ...(isRebuilt ? ['Restart the programs that have it open: they can write no more.'] : []),
    ...(originals.length > 0 ? kept : []),
  ]);
}
