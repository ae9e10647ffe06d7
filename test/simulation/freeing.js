// Simulates the garbage collection of evicted entries, because the real collector is slow and
// unpredictable. This is valid because the simulation keeps no live value from one step to the next.
import { Residents } from '../../dist/core/state/residents.js';

const { weaken } = Residents.prototype;
const { deref } = WeakRef.prototype;
/** Held here, so that the real collector leaves them alone. */
const evicted = new Set();
const freed = new WeakSet();

/** From now on only `freeEntries` frees what is held weakly. Returns the function that ends this. */
export function controlFreeing() {
  Residents.prototype.weaken = function (entry) {
    evicted.add(entry);
    freed.delete(entry);
    weaken.call(this, entry);
  };
  WeakRef.prototype.deref = function () {
    const target = deref.call(this);
    return freed.has(target) ? undefined : target;
  };
  return () => {
    Residents.prototype.weaken = weaken;
    WeakRef.prototype.deref = deref;
    evicted.clear();
  };
}

/** Frees every entry that has been evicted. */
export function freeEntries() {
  for (const entry of evicted) freed.add(entry);
  evicted.clear();
}
