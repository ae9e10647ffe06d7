import * as timers from 'node:timers';

// Captured at load, because a test framework's fake timers may replace them later.
const { clearTimeout, setImmediate, setTimeout } = timers;

/**
 * Calls `callback`, which must not throw, in the next turn of the event loop. With
 * `beforeNewTimers`, it also runs before any timer that is set after this call.
 */
export function afterTurn(callback: () => void, beforeNewTimers = false): void {
  if (!beforeNewTimers) return void setImmediate(callback);
  let isDone = false;
  const once = () => {
    if (isDone) return;
    isDone = true;
    clearTimeout(timer);
    callback();
  };
  const timer = setTimeout(once, 0);
  setImmediate(once);
}
