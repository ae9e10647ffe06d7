// Garbage collection on demand, and what is left after it.
import { setImmediate as turn } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { createContext, runInContext, runInNewContext } from 'node:vm';

export const KIB = 1 << 10;
export const MIB = 1 << 20;

setFlagsFromString('--expose-gc');
const gc = runInNewContext('gc');
const withOwnMicrotasks = createContext({}, { microtaskMode: 'afterEvaluate' });

/** Collects all garbage synchronously, including objects that only a WeakRef refers to. */
export function collectNow() {
  // A WeakRef keeps its target until some queue of microtasks has been emptied.
  runInContext('', withOwnMicrotasks);
  gc();
}

/** The bytes that stay in use once the event loop has turned: on the heap, and in buffers. */
export async function memoryInUse() {
  // Buffers are swept in the background, which the next collection waits for.
  for (let i = 0; i < 2; i++) {
    await turn();
    gc();
  }
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return { heap: heapUsed, buffers: arrayBuffers, all: heapUsed + arrayBuffers };
}
