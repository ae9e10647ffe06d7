import { setImmediate } from 'node:timers';
import { ignoreErrors } from '../../errors.js';
import { heapLimitBytes } from './heap-limit.js';

// Making or following a WeakRef keeps its target alive until the event loop turns. A loop that never
// yields would therefore keep every entry that it has evicted.

/** So much may be kept: a share of the heap's limit, within these bounds. */
const KEPT = { minBytes: 1 << 20, maxBytes: 8 << 20, share: 1 / 32 };

let keptBytes = 0;
let endJob: (() => void) | undefined;

/** Counts the memory that a WeakRef has just begun to keep alive, and frees it all if that is too much. */
export function noteKept(bytes: number): void {
  if (keptBytes === 0) setImmediate(() => (keptBytes = 0)).unref();
  keptBytes += bytes;
  if (keptBytes < KEPT.minBytes) return;
  if (keptBytes < Math.min(KEPT.maxBytes, heapLimitBytes() * KEPT.share)) return;
  keptBytes = 1;
  // A runtime without such contexts frees them when the event loop turns.
  ignoreErrors(() => (endJob ??= newJobEnder())());
}

/**
 * V8 lets go of those targets when it has emptied a queue of microtasks. A context with a queue of its
 * own makes it do so without running any of the program's. It affects every WeakRef of the thread.
 */
function newJobEnder(): () => void {
  const vm = process.getBuiltinModule('node:vm');
  const context = vm.createContext({}, { microtaskMode: 'afterEvaluate' });
  const script = new vm.Script('');
  return () => void script.runInContext(context);
}
