// Makes a small store behave like one that is far bigger than memory.
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { imaging } from '../../../dist/core/state/image.js';
import { savingIndex } from '../../../dist/core/state/saved-index.js';
import { noteKept } from '../../../dist/core/state/weak-refs.js';
import { Engine } from '../../../dist/core/store/engine.js';
import { indexing } from '../../../dist/core/store/indexer.js';
import { relocating } from '../../../dist/core/store/relocator.js';

const USUAL = {
  indexing: { ...indexing },
  relocating: { ...relocating },
  savingIndex: { ...savingIndex },
  ...imaging,
};
const EAGER = {
  indexing: {
    leastStoreBytes: 0,
    whileRunning: { leastUs: 150, usPerByte: 0 },
    atClose: { leastUs: 0, usPerByte: 0 },
  },
  relocating: { firstSliceBytes: 1 },
  savingIndex: { chunkBytes: 32 },
};

/**
 * While this is on, every store writes an index file after a few commits, reads that file in tiny
 * chunks, and does its background work in small slices.
 */
export function indexEagerly(isOn) {
  const settings = isOn ? EAGER : USUAL;
  Object.assign(indexing, settings.indexing);
  Object.assign(relocating, settings.relocating);
  Object.assign(savingIndex, settings.savingIndex);
}

/**
 * Sets the size of a snapshot's chunks, each of which is one slice of work. No argument restores the
 * default.
 */
export function setChunkBytes(bytes = USUAL.chunkBytes) {
  imaging.chunkBytes = bytes;
}

/**
 * A cache size for a seed. It is mostly 0, which keeps one entry, sometimes tiny, and sometimes the
 * default.
 */
export const cacheBytesFor = (seed) => [0, 0, 4000, 0, 0, 20_000, undefined][seed % 7];

/** How many times this thread has loaded a store's state from an index file. */
export const indexLoads = { count: 0 };
const { resume } = Engine.prototype;
Engine.prototype.resume = function (...args) {
  resume.apply(this, args);
  indexLoads.count++;
};

let gc;

/**
 * Frees the evicted entries that nobody holds, without a turn of the event loop. Returns how many of
 * them these stores had.
 */
export function collectGarbage(...stores) {
  if (!gc) {
    setFlagsFromString('--expose-gc');
    gc = runInNewContext('gc');
  }
  const inMemory = () =>
    stores
      .flatMap(({ engine }) => engine.state.collections())
      .reduce((sum, { root }) => sum + root.entries.all().length, 0);
  const before = inMemory();
  noteKept(Infinity);
  gc();
  return before - inMemory();
}
