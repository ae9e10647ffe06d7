import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Engine } from './engine.js';
import { RetryThrottle } from './retry-throttle.js';
import type { Wait } from './wait.js';

/**
 * The loop of `waitFor`: returns the first truthy result of `fn`, which is tried now and after each
 * commit, except those that `fn` itself made.
 */
export async function retryAfterCommits<T>(engine: Engine, wait: Wait, fn: () => T): Promise<T> {
  const { background, backend } = engine;
  const throttle = backend.server && new RetryThrottle(engine, wait);
  let wake = () => {};
  // The generations at the start and the end of the last try. A write inside the try catches up
  // with other processes. So the try may have applied another process's commit only after it had
  // done its reads, and such a commit must still cause a retry.
  let [startGeneration, endGeneration] = [0, 0];
  const unsubscribe = engine.events.subscribe((event) => {
    if (event.generation <= (event.local ? endGeneration : startGeneration)) return;
    throttle?.noteCommit(event);
    wake();
  }, wait.abort);
  try {
    for (;;) {
      // `fn` must not see a commit that may yet be undone.
      while (background.unconfirmed) await wait.for(Promise.allSettled([background.unconfirmed]));
      const woken = new Promise<void>((resolve) => (wake = resolve));
      wait.signal.throwIfAborted();
      engine.catchUp();
      startGeneration = engine.generation;
      const result = throttle ? throttle.observe(fn) : fn();
      if (result) return result;
      endGeneration = engine.generation;
      await (throttle?.tookLock ? throttle.untilWorthTrying() : wait.for(woken));
      // Let the event loop turn. Otherwise two functions that write could wake each other for ever,
      // and no timer would run.
      if (endGeneration > startGeneration) await nextTurn();
    }
  } finally {
    unsubscribe();
  }
}
