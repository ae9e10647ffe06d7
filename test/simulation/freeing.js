// The garbage collector is slow, and frees an evicted entry at no set moment. The simulation holds no
// live value from one step to the next, so it can stand in for it.
import { Entry } from '../../dist/state/entry.js';

let round = 0;

class ControlledRef {
  #target;
  #round = round;

  constructor(target) {
    this.#target = target;
  }

  deref() {
    return this.#round < round && this.#target instanceof Entry ? undefined : this.#target;
  }
}

/** From now on only `freeEntries` frees what is held weakly. Returns the function that ends this. */
export function controlFreeing() {
  const { WeakRef } = globalThis;
  globalThis.WeakRef = ControlledRef;
  return () => void (globalThis.WeakRef = WeakRef);
}

/** Frees every entry that has been evicted. */
export function freeEntries() {
  round++;
}
