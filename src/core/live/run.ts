import { forgetDisturbedEntries } from '../state/guard.js';
import { run } from '../state/run.js';

const resolved = Promise.resolve();
let isOpen = false;
let endings: (() => void)[] = [];

/** The number of the present run, whose end is noticed from now on. */
export function joinRun(): number {
  if (!isOpen) {
    isOpen = true;
    // A promise, because a test framework's fake timers replace `queueMicrotask` and `nextTick`.
    void resolved.then(end);
  }
  return run.id;
}

/** Calls `step`, which must not throw, when the present run has ended. */
export function afterRun(step: () => void): void {
  joinRun();
  endings.push(step);
}

function end(): void {
  isOpen = false;
  run.id++;
  forgetDisturbedEntries();
  if (endings.length === 0) return;
  const steps = endings;
  endings = [];
  for (const step of steps) step();
}
