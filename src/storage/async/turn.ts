import * as timers from 'node:timers';

// Taken now, because a test framework's fake timers replace them later.
const { clearTimeout, setImmediate, setTimeout } = timers;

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
