import { setImmediate } from 'node:timers';
import { ignoreErrors } from '../../errors.js';
import { heapLimitBytes } from './heap-limit.js';

// Creating or dereferencing a WeakRef keeps its target alive until the event loop turns. A loop
// that never yields would therefore keep every entry that it has evicted. This file prevents that.

/** How much memory WeakRefs may keep alive: a share of the heap limit, within these bounds. */
const KEPT = { minBytes: 1 << 20, maxBytes: 8 << 20, share: 1 / 32 };

let keptBytes = 0;
let releaseWeakTargets: (() => void) | undefined;

/**
 * Counts memory that a WeakRef has just begun to keep alive. Past the limit, it makes V8 release
 * all such targets.
 */
export function noteKept(bytes: number): void {
  if (keptBytes === 0) setImmediate(() => (keptBytes = 0)).unref();
  keptBytes += bytes;
  if (keptBytes < KEPT.minBytes) return;
  if (keptBytes < Math.min(KEPT.maxBytes, heapLimitBytes() * KEPT.share)) return;
  keptBytes = 1;
  // If the runtime cannot make the context that `newTargetReleaser` needs, the targets are released when
  // the event loop turns.
  ignoreErrors(() => (releaseWeakTargets ??= newTargetReleaser())());
}

/**
 * V8 releases WeakRef targets whenever it has emptied a microtask queue. Running an empty script in
 * a context with its own queue triggers that, without running the program's microtasks. It affects
 * every WeakRef in the thread.
 */
function newTargetReleaser(): () => void {
  const vm = process.getBuiltinModule('node:vm');
  const context = vm.createContext({}, { microtaskMode: 'afterEvaluate' });
  const script = new vm.Script('');
  return () => void script.runInContext(context);
}
