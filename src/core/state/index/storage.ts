import { ignoreErrors } from '../../../errors.js';
import type { StoredFile } from '../../../storage/bytes/stored-file.js';
import type { Shapes } from '../../codec/shapes.js';
import type { Cache } from '../cache.js';
import { NO_WORDS, withWord } from './columns.js';
import type { DeferredChunks } from './deferred.js';
import { lengthOf, segmentOf } from './extent.js';
import { Patches } from './patches.js';
import type { Rows } from './rows.js';
import type { Segment } from './segment.js';
import { Segments } from './segments.js';

const MIN_GARBAGE_BYTES = 256 << 10;
/**
 * `freeUnused` frees the files, buffers and patches that no row needs. It visits every row, so it waits
 * until there are this many new bytes for each row.
 */
const GARBAGE_BYTES_PER_ROW = 8;

/** Everything that is needed to load the entries of one collection. */
export interface EntrySource {
  /** The collection's id. */
  readonly id: number;
  readonly rows: Rows;
  readonly storage: ValueStorage;
  readonly shapes: Shapes;
}

/** A second `State` of the store, from which an entry is read if its own bytes are damaged. */
export interface FallbackState {
  readonly storage: ValueStorage;
  find(collectionId: number): { readonly root: { readonly entries: EntrySource } } | undefined;
}

/**
 * Reads the store again, at or before generation `upTo`, avoiding a damaged file. Returns undefined
 * if there is no fallback, and throws if reading it fails.
 */
export type Rescue = (file: StoredFile, upTo: number) => FallbackState | undefined;

/** What the successive states of one open store have in common. */
export interface SharedResources {
  cache: Cache;
  rescue?: Rescue;
  /** Less garbage than this is never worth freeing. */
  leastGarbageBytes?: number;
}

/** The segments and patches that hold the values of one state, for all its collections. */
export class ValueStorage {
  readonly resources: SharedResources;
  segments: Segments;
  patches = new Patches();
  /** The generation of the last commit that was applied. */
  generation = 0;
  /** The generation of the latest snapshot that the rows have been pointed to, or 0. */
  snapshotGeneration = 0;
  /** The generation of the index file that the state was loaded from, or -1. */
  indexGeneration = -1;
  /** The approximate size of a snapshot. The estimate is never much too low. */
  liveBytes = 0;
  /**
   * The index file's segment, if a chunk of its extents has turned out to be damaged. The rows of
   * that chunk are lost: they point to this segment, and are read from a fallback state until the
   * next snapshot gives them extents again.
   */
  lostSegment: Segment | undefined = undefined;
  #deferred: { file: StoredFile; columns: DeferredChunks[] } | undefined = undefined;
  #freedAt = -1;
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

  /** Whether `freeUnused` might free something. It cannot if there is only one snapshot and its journal. */
  get mayHaveGarbage(): boolean {
    if (this.#freedAt === this.generation) return false;
    return this.editBytes > 0 || this.segments.files().length > 2;
  }

  /** Keeps an index file open while these columns have unread chunks in it. */
  noteDeferred(file: StoredFile, columns: DeferredChunks[]): void {
    file.retain();
    this.#deferred = { file, columns };
  }

  /** Reads all remaining chunks of the index file, and closes it. */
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

  /** The approximate size of a row's entry when packed, including its edits. */
  sizeOf(rows: Rows, row: number): number {
    const at = rows.extentAt(row);
    const patch = rows.lastPatchOf(row);
    return patch === 0 ? lengthOf(rows.extents, at) : this.patches.entrySizeAfter(patch);
  }

  /** Whether the patches and buffers have doubled, or the data has halved, since `freeUnused` last ran. */
  isFreeingDue(state: { readonly entryCount: number }): boolean {
    const { editBytes, liveBytes } = this;
    const { leastGarbageBytes = MIN_GARBAGE_BYTES } = this.resources;
    this.#mostLiveBytes = Math.max(this.#mostLiveBytes, liveBytes);
    if (editBytes < leastGarbageBytes) return false;
    if (liveBytes < this.#mostLiveBytes / 2) return true;
    const newBytes = editBytes - 2 * this.#keptBytes - leastGarbageBytes;
    if (newBytes < 0) return false;
    const owedBytes = GARBAGE_BYTES_PER_ROW * state.entryCount - newBytes;
    // Counting the rows takes time, so raise the threshold: the next count comes only after `owedBytes` more.
    if (owedBytes > 0) this.#keptBytes += owedBytes / 2;
    return owedBytes <= 0;
  }

  /**
   * Frees the files, buffers and patches that none of these rows needs. Never call it inside a
   * transaction.
   */
  freeUnused(collections: Rows[]): void {
    const { segments, patches: old } = this;
    const patches = new Patches();
    const isKept: boolean[] = [];
    const keep = (words: Uint32Array, at: number) => {
      if (!isKept[segmentOf(words, at)]) isKept[segments.keep(words, at).id] = true;
    };
    this.readDeferred();
    segments.beginFreeing();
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
    // Switch the rows over only now, after the big allocations. If an allocation failed half way
    // through the switch, rows would point into the wrong patch table.
    collections.forEach((rows, i) => (rows.lastPatches = lastPatches[i]));
    segments.keepOnly(({ id }) => isKept[id]);
    if (this.lostSegment && !isKept[this.lostSegment.id]) this.lostSegment = undefined;
    this.patches = patches;
    this.#freedAt = this.generation;
    this.#keptBytes = this.editBytes;
    this.#mostLiveBytes = this.liveBytes;
  }

  #closeIndex(): void {
    const file = this.#deferred?.file;
    this.#deferred = undefined;
    ignoreErrors(() => file?.release());
  }
}
