import { Command, CommanderError } from 'commander';
import { VERSION } from '../storage/disk/packages.js';
import { addBackup } from './commands/backup.js';
import { addCompact } from './commands/compact.js';
import { addCopy } from './commands/copy.js';
import { addExport } from './commands/export.js';
import { addGet } from './commands/get.js';
import { addImport } from './commands/import.js';
import { addInspect } from './commands/inspect.js';
import { addLog } from './commands/log.js';
import { addQueue } from './commands/queue.js';
import { addRepair } from './commands/repair.js';
import { addRestore } from './commands/restore.js';
import { addShelf } from './commands/shelf.js';
import { addTree } from './commands/tree.js';
import { addUnlock } from './commands/unlock.js';
import { addVerify } from './commands/verify.js';
import { Exit, EXIT_HELP, exitCodeOf } from './exit.js';
import { addHelp, HELP_LAYOUT, widthOf, wrapHelp } from './help.js';
import { escapeControls, flush, output, printError, printText } from './output.js';

const COMMANDS = [
  addInspect,
  addGet,
  addLog,
  addVerify,
  addRepair,
  addCompact,
  addBackup,
  addRestore,
  addCopy,
  addUnlock,
  addExport,
  addImport,
  addQueue,
  addTree,
  addShelf,
];

// Commander quotes the arguments that it does not know, and a URL may hold a password.
const withoutUrls = (text: string) => text.replace(/(postgres(?:ql)?:\/\/).*/gi, '$1...');
const byLine = (text: string) => text.split('\n').map(escapeControls).join('\n');

export function newProgram(): Command {
  const program = new Command('perdure')
    .description('Inspect, check and repair a perdure store, and import or export its data.')
    .version(VERSION)
    .option('--json', 'print results, warnings and errors as JSON, one value a line')
    .on('option:json', () => (output.isJson = true))
    .configureHelp(HELP_LAYOUT)
    .configureOutput({
      getOutHelpWidth: () => widthOf(1),
      getErrHelpWidth: () => widthOf(2),
      writeOut: (text) => printText(wrapHelp(text, widthOf(1))),
      writeErr: (text) => printText(wrapHelp(text, widthOf(2)), 2),
      outputError: (text) => output.isJson || printText(byLine(withoutUrls(text)), 2),
    })
    .showSuggestionAfterError()
    .exitOverride()
    .addHelpText('after', EXIT_HELP);
  for (const add of COMMANDS) add(program);
  addHelp(program);
  return program;
}

/** Runs one command line to its end, and sets `process.exitCode`. */
export async function runCommand(args: string[]): Promise<void> {
  output.isJson = false;
  try {
    await newProgram().parseAsync(args, { from: 'user' });
  } catch (error) {
    if (error instanceof CommanderError) {
      process.exitCode = error.exitCode === 0 ? Exit.done : Exit.invalid;
      error.message = withoutUrls(error.message);
      if (error.exitCode !== 0 && output.isJson) printError(error);
    } else {
      process.exitCode = exitCodeOf(error);
      printError(error);
    }
  }
  flush();
}
