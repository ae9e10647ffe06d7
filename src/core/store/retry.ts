import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Engine } from './engine.js';
import { IdleWriter } from './retry-throttle.js';
import type { Wait } from './wait.js';

/** The first truthy result of `fn`, which is tried now and after each commit but its own. */
export async function retry<T>(engine: Engine, wait: Wait, fn: () => T): Promise<T> {
  const { background, backend } = engine;
  const idle = backend.server && new IdleWriter(engine, wait);
  let wake = () => {};
  // The generations at the start and the end of the last try. It may have caught up in between, past
  // a commit that it had read too early to see.
  let [start, end] = [0, 0];
  const unsubscribe = engine.events.subscribe((event) => {
    if (event.generation <= (event.local ? end : start)) return;
    idle?.noteCommit(event);
    wake();
  }, wait.abort);
  try {
    for (;;) {
      // `fn` must not see a commit that may yet be undone.
      while (background.unconfirmed) await wait.for(Promise.allSettled([background.unconfirmed]));
      const woken = new Promise<void>((resolve) => (wake = resolve));
      wait.signal.throwIfAborted();
      engine.catchUp();
      start = engine.generation;
      const result = idle ? idle.observe(fn) : fn();
      if (result) return result;
      end = engine.generation;
      await (idle?.tookLock ? idle.untilWorthTrying() : wait.for(woken));
      // Two that write could otherwise wake each other for ever, and no timer would run.
      if (end > start) await nextTurn();
    }
  } finally {
    unsubscribe();
  }
}
