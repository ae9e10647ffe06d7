import { ignoreErrors } from '../../errors.js';

const steps = new Set<() => void>();

function runSteps(): void {
  for (const step of steps) ignoreErrors(step);
}

/**
 * Runs a step when this thread exits, after all the `exit` listeners registered so far, since those
 * may still need a lock. Calling this again moves the step behind newer listeners. No signal handler
 * is installed.
 */
export function runLastAtExit(step: () => void): void {
  steps.add(step);
  process.off('exit', runSteps).on('exit', runSteps);
}
