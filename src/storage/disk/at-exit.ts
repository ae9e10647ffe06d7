import { ignoreErrors } from '../../errors.js';

const steps = new Set<() => void>();

function runSteps(): void {
  for (const step of steps) ignoreErrors(step);
}

/**
 * Runs a step when this thread exits, after the listeners that `exit` has now, since those may still
 * work under a lock. Asking again moves it behind the newer ones. It listens for no signal.
 */
export function runLastAtExit(step: () => void): void {
  steps.add(step);
  process.off('exit', runSteps).on('exit', runSteps);
}
