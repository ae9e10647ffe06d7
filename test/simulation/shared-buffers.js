// The simulated processes run in one thread, so they share perdure's module-level buffers, as real
// processes do not. While a disk call is delayed, the others can overwrite two of them: the buffer that a
// read fills, and the encoded key of a lookup that has to read the index file. The journal writer's
// buffer is safe, since only the holder of the commit lock uses it.
import { KeyIndex } from '../../dist/core/state/index/key-index.js';

let lastKey;
for (const name of ['find', 'add']) {
  const method = KeyIndex.prototype[name];
  KeyIndex.prototype[name] = function (key) {
    lastKey = key;
    return method.call(this, key);
  };
}

/** Saves the buffers in use during a disk call. Returns the function that restores them. */
export function saveBuffers(name, args) {
  const key = lastKey;
  const bytes = name === 'read' && Buffer.from(args[1]);
  return () => {
    if (bytes) args[1].set(bytes);
    // A lookup in a new index encodes the key into the shared buffer again.
    new KeyIndex().find(key);
  };
}
