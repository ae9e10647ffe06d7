import { isatty } from 'node:tty';
import { Declined } from './exit.js';
import { escapeControls, flush } from './output.js';
import { endProgress } from './progress.js';

/** Asks a yes-or-no question, and throws `Declined` unless the user says yes. The default is no. */
export async function confirm(question: string): Promise<void> {
  flush();
  endProgress();
  if (!isatty(0) || !isatty(2)) {
    throw new Declined(
      'Nothing was changed: there is no terminal to ask on. Add --yes to go ahead.',
    );
  }
  const prompts = await import('@clack/prompts');
  const message = escapeControls(question);
  const answer = await prompts.confirm({ message, initialValue: false, output: process.stderr });
  if (answer !== true) throw new Declined('Nothing was changed.');
}
