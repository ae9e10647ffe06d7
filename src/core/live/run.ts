import * as timers from 'node:timers';
import { forgetDisturbedEntries } from '../state/guard.js';
import { run } from '../state/run.js';

// Taken now, because a test framework's fake timers replace them later.
const { clearTimeout, setImmediate, setTimeout } = timers;
const settled = Promise.resolve();
let isOpen = false;
let endings: (() => void)[] = [];

/** The number of the present run, whose end is noticed from now on. */
export function joinRun(): number {
  if (!isOpen) {
    isOpen = true;
    // A promise, because a test framework's fake timers replace `queueMicrotask` and `nextTick`.
    void settled.then(end);
  }
  return run.id;
}

/** Calls `step`, which must not throw, when the present run has ended. */
export function afterRun(step: () => void): void {
  joinRun();
  endings.push(step);
}

/**
 * Calls `step`, which must not throw, when the event loop has turned. With `isPrompt` that is also
 * before any timer that is set from now on.
 */
export function afterTurn(step: () => void, isPrompt = false): void {
  if (!isPrompt) return void setImmediate(step);
  let isDone = false;
  const once = () => {
    if (isDone) return;
    isDone = true;
    clearTimeout(timer);
    step();
  };
  const timer = setTimeout(once, 0);
  setImmediate(once);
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
