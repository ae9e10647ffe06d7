import type { Command } from 'commander';
import { cureFor } from '../../storage/damage.js';
import type { Finding, Report } from '../../storage/repair/verify.js';
import { parseStore, storeCommand } from '../arguments.js';
import { StrictChecker } from '../checker.js';
import { Exit } from '../exit.js';
import { meterDisk } from '../metered-disk.js';
import { count, printResult } from '../output.js';
import type { StoreArgument } from '../store-argument.js';
import { verifyAttachments } from '../verify-attachments.js';

export function addVerify(program: Command): void {
  storeCommand(program, 'verify', 'check every file and entry, and change nothing').action(
    (argument: string) => {
      const storeArgument = parseStore(argument);
      const ofJournal = check(storeArgument);
      const needsRepair = ofJournal.faults.length > 0;
      const report = needsRepair ? ofJournal : verifyAttachments(ofJournal, storeArgument);
      const isSound = report.faults.length === 0;
      process.exitCode = isSound ? Exit.done : Exit.damaged;
      const cure = needsRepair
        ? cureFor(storeArgument.name)
        : 'To repair it, put those files back from a backup, or attach their data again.';
      printResult({ isSound, ...report }, [...describe(report), ...(isSound ? [] : [cure])]);
    },
  );
}

export function check(storeArgument: StoreArgument): Report {
  const stop = meterDisk('Checking', storeArgument.bytesSince(0));
  try {
    return storeArgument.verify(new StrictChecker());
  } finally {
    stop();
  }
}

/** The lines of a report: each finding, and then what would be lost. */
export function describe(report: Report): string[] {
  const line = (label: string) => (finding: Finding) =>
    `${label}: ${finding.file}, offset ${finding.offset}: ${finding.problem}`;
  return [...report.faults.map(line('damage')), ...report.notes.map(line('note')), verdict(report)];
}

function verdict(report: Report): string {
  const { files, faults, generation, highestGeneration } = report;
  if (report.isMidRepair) return 'A repair is under way, or was interrupted.';
  const where = files.length > 0 ? ` in ${count(files.length, 'file')}` : '';
  if (faults.length === 0) return `No damage${where}, up to generation ${generation}.`;
  if (!report.losesCommits) return `No commit is lost: generation ${generation} can be rebuilt.`;
  const lost =
    highestGeneration > generation
      ? `at least ${count(highestGeneration - generation, 'commit')}, up to generation ${highestGeneration}`
      : 'if there were any';
  return generation === 0
    ? `No generation can be rebuilt. A repair loses ALL commits (${lost}) and leaves an empty store.`
    : `Generation ${generation} can be rebuilt. A repair loses the commits after it (${lost}).`;
}
