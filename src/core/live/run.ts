// A run is a synchronous stretch of code, up to the next await. A microtask detects its end.

import { forgetDisturbedEntries } from '../state/position-guard.js';
import { run } from '../state/run.js';

const resolved = Promise.resolve();
let isOpen = false;
let callbacks: (() => void)[] = [];

/** Returns the number of the present run, and makes sure that its end will be detected. */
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
  callbacks.push(step);
}

function end(): void {
  isOpen = false;
  run.id++;
  forgetDisturbedEntries();
  if (callbacks.length === 0) return;
  const steps = callbacks;
  callbacks = [];
  for (const step of steps) step();
}
