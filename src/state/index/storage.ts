import type { Cache } from '../cache.js';
import type { State } from '../state.js';
import { NO_WORDS, withWord } from './columns.js';
import { EXTENT_WORDS, lengthOf, segmentOf } from './extent.js';
import { Patches } from './patches.js';
import type { Rows } from './rows.js';
import type { BadRead } from './segment.js';
import { Segments } from './segments.js';

const LEAST_GARBAGE_BYTES = 256 << 10;
/** A sweep looks at every row, so each must have paid for that. */
const GARBAGE_BYTES_PER_ROW = 8;

/** Gives the store as a snapshot at or before `upTo` has it, for a value that could not be read. */
export type Rescue = (failure: BadRead, upTo: number) => State | undefined;

/** What the successive states of one open store have in common. */
export interface Resources {
  cache: Cache;
  rescue?: Rescue;
  /** Less garbage than this is never worth a sweep. */
  leastGarbageBytes?: number;
}

/** Where the values of one state lie, for all its collections. */
export class Storage {
  readonly resources: Resources;
  segments: Segments;
  patches = new Patches();
  /** The generation of the last commit that was applied. */
  generation = 0;
  /** That of the latest snapshot which the rows have been pointed to, or 0. */
  snapshotGeneration = 0;
  /** That of the index file from which the state was read, or -1. */
  indexGeneration = -1;
  /** About how many bytes a snapshot takes, and never much less. */
  liveBytes = 0;
  #sweptAt = -1;
  #keptBytes = 0;
  #mostLiveBytes = 0;

  constructor(resources: Resources) {
    this.resources = resources;
    this.segments = new Segments(resources.cache);
  }

  /** The memory that the next snapshot would free in a store that has files. */
  get editBytes(): number {
    return this.patches.usedBytes + this.segments.bufferBytes;
  }

  /** Whether a sweep could find more than a snapshot and its journal that are in use. */
  get mayHaveGarbage(): boolean {
    if (this.#sweptAt === this.generation) return false;
    return this.editBytes > 0 || this.segments.files().length > 2;
  }

  /** A copy for reading, which must be closed. */
  freeze(): Storage {
    const copy = new Storage(this.resources);
    copy.segments = this.segments.freeze();
    copy.patches = this.patches.freeze();
    copy.generation = this.generation;
    return copy;
  }

  close(): void {
    this.segments.close();
  }

  /** About how many bytes a row's entry takes when it is packed. */
  sizeOf(rows: Rows, row: number): number {
    const patch = rows.lastPatchOf(row);
    if (patch !== 0) return this.patches.entrySizeAfter(patch);
    return lengthOf(rows.extents, EXTENT_WORDS * row);
  }

  /** Whether the patches and buffers have doubled, or the data has halved, since the last sweep. */
  isSweepDue(state: State): boolean {
    const { editBytes, liveBytes } = this;
    const { leastGarbageBytes = LEAST_GARBAGE_BYTES } = this.resources;
    this.#mostLiveBytes = Math.max(this.#mostLiveBytes, liveBytes);
    if (editBytes < leastGarbageBytes) return false;
    if (liveBytes < this.#mostLiveBytes / 2) return true;
    const newBytes = editBytes - 2 * this.#keptBytes - leastGarbageBytes;
    if (newBytes < 0) return false;
    const owedBytes = GARBAGE_BYTES_PER_ROW * state.entryCount - newBytes;
    // The rows are not counted again until that much more has come.
    if (owedBytes > 0) this.#keptBytes += owedBytes / 2;
    return owedBytes <= 0;
  }

  /** Frees the files, buffers and patches that none of these rows needs. Not inside a transaction. */
  sweep(collections: Rows[]): void {
    const { segments, patches: old } = this;
    const patches = new Patches();
    const isKept: boolean[] = [];
    const keep = (words: Uint32Array, at: number) => {
      if (!isKept[segmentOf(words, at)]) isKept[segments.keep(words, at).id] = true;
    };
    segments.beginSweep();
    const lastPatches = collections.map((rows) => {
      const { keys, extents } = rows;
      let column = NO_WORDS;
      for (let row = 0; row < keys.count; row++) {
        if (!keys.has(row) || segmentOf(extents, EXTENT_WORDS * row) === 0) continue;
        keep(extents, EXTENT_WORDS * row);
        if (rows.lastPatchOf(row) === 0) continue;
        let patch = 0;
        for (const original of old.chainTo(rows.lastPatchOf(row))) {
          patch = patches.addCopy(old, original, patch);
          keep(patches.words, patch);
        }
        column = withWord(column, row, patch);
      }
      return column;
    });
    // Nothing from here on can fail for want of memory, and leave rows that point into the wrong table.
    collections.forEach((rows, i) => (rows.lastPatches = lastPatches[i]));
    segments.keepOnly(({ id }) => isKept[id]);
    this.patches = patches;
    this.#sweptAt = this.generation;
    this.#keptBytes = this.editBytes;
    this.#mostLiveBytes = this.liveBytes;
  }
}
