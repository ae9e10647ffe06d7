import type { StoredFile } from '../../../storage/bytes/stored-file.js';
import type { Shapes } from '../../codec/shapes.js';
import { ignoreErrors } from '../../../errors.js';
import type { Cache } from '../cache.js';
import { NO_WORDS, withWord } from './columns.js';
import type { DeferredChunks } from './deferred.js';
import { lengthOf, segmentOf } from './extent.js';
import { Patches } from './patches.js';
import type { Rows } from './rows.js';
import type { Segment } from './segment.js';
import { Segments } from './segments.js';

const MIN_GARBAGE_BYTES = 256 << 10;
/** A sweep looks at every row, so each must have paid for that. */
const GARBAGE_BYTES_PER_ROW = 8;

/** All that it takes to read the entries of one collection. */
export interface EntrySource {
  /** The collection's. */
  readonly id: number;
  readonly rows: Rows;
  readonly storage: ValueStorage;
  readonly shapes: Shapes;
}

/** The part of a `State` that is needed to read a damaged entry from it instead. */
export interface FallbackState {
  readonly storage: ValueStorage;
  find(collectionId: number): { readonly root: { readonly entries: EntrySource } } | undefined;
}

/** Gives the store as it was at or before `upTo`, without a damaged file. It throws if that read fails. */
export type Rescue = (file: StoredFile, upTo: number) => FallbackState | undefined;

/** What the successive states of one open store have in common. */
export interface SharedResources {
  cache: Cache;
  rescue?: Rescue;
  /** Less garbage than this is never worth a sweep. */
  leastGarbageBytes?: number;
}

/** Where the values of one state lie, for all its collections. */
export class ValueStorage {
  readonly resources: SharedResources;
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
  /**
   * The index file, if a chunk of its extents has turned out to be damaged. Their rows are lost: they
   * point here, and are read from a second state, until a snapshot gives them a place again.
   */
  lostSegment: Segment | undefined = undefined;
  #deferred: { file: StoredFile; columns: DeferredChunks[] } | undefined = undefined;
  #sweptAt = -1;
  #keptBytes = 0;
  #mostLiveBytes = 0;

  constructor(resources: SharedResources) {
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

  /** Keeps an index file open for the columns that have chunks left in it. */
  noteDeferred(file: StoredFile, columns: DeferredChunks[]): void {
    file.retain();
    this.#deferred = { file, columns };
  }

  /** Reads all that is left in the index file, and closes that. */
  readDeferred(): void {
    for (const column of this.#deferred?.columns ?? []) column.readAll();
    this.#closeIndex();
  }

  /** A copy for reading, which must be closed. */
  freeze(): ValueStorage {
    this.readDeferred();
    const copy = new ValueStorage(this.resources);
    copy.segments = this.segments.freeze();
    copy.patches = this.patches.freeze();
    copy.generation = this.generation;
    copy.lostSegment = this.lostSegment;
    return copy;
  }

  close(): void {
    this.#closeIndex();
    this.segments.close();
  }

  isLost(rows: Rows, row: number): boolean {
    const at = rows.extentAt(row);
    return this.lostSegment !== undefined && segmentOf(rows.extents, at) === this.lostSegment.id;
  }

  /** About how many bytes a row's entry takes when it is packed. */
  sizeOf(rows: Rows, row: number): number {
    const at = rows.extentAt(row);
    const patch = rows.lastPatchOf(row);
    return patch === 0 ? lengthOf(rows.extents, at) : this.patches.entrySizeAfter(patch);
  }

  /** Whether the patches and buffers have doubled, or the data has halved, since the last sweep. */
  isSweepDue(state: { readonly entryCount: number }): boolean {
    const { editBytes, liveBytes } = this;
    const { leastGarbageBytes = MIN_GARBAGE_BYTES } = this.resources;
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
    this.readDeferred();
    segments.beginSweep();
    const lastPatches = collections.map((rows) => {
      const { keys, extents } = rows;
      let column = NO_WORDS;
      for (let row = 0; row < keys.count; row++) {
        const at = rows.extentAt(row);
        if (!keys.has(row) || segmentOf(extents, at) === 0) continue;
        keep(extents, at);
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
    if (this.lostSegment && !isKept[this.lostSegment.id]) this.lostSegment = undefined;
    this.patches = patches;
    this.#sweptAt = this.generation;
    this.#keptBytes = this.editBytes;
    this.#mostLiveBytes = this.liveBytes;
  }

  #closeIndex(): void {
    const file = this.#deferred?.file;
    this.#deferred = undefined;
    ignoreErrors(() => file?.release());
  }
}
