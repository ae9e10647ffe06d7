import { heapLimitBytes } from '../../state/heap-limit.js';
import type { CachedEntry, Child } from '../../state/node.js';
import type { Baseline } from './baseline.js';

/** An original that was stored, a copy of binary data that was read, or a wrapped value's instance. */
export type WatchKind = 'original' | 'binary' | 'instance';

/**
 * An object whose changes are not saved, and must therefore be reported.
 *
 * Watches and their arrays are never made by object or array literals. The first watches live long, so
 * V8 would pretenure such a literal: allocate all its objects in the old generation, where each would
 * keep its original alive until a full garbage collection.
 */
export class Watch {
  readonly kind: WatchKind;
  baseline: Baseline;
  /** The object's stored copies, the latest first. */
  places: Child[];
  /** The approximate size of the stored copy. */
  readonly bytes: number;
  /** The line of the program that stored the object. Recorded only with `lateEdits: 'all'`. */
  line: string | undefined = undefined;
  /** Whether the object was among the first to be stored in its collection. */
  isEarly = false;
  /** The entry that the copy is nested in. Undefined if the copy is a whole entry. */
  entry: CachedEntry | undefined = undefined;
  /** Undefined once the watch has ended. */
  queue: WatchQueue | undefined = undefined;
  older: Watch | undefined = undefined;
  newer: Watch | undefined = undefined;

  constructor(kind: WatchKind, baseline: Baseline, place: Child, bytes: number) {
    this.kind = kind;
    this.baseline = baseline;
    this.places = listOf(place);
    this.bytes = bytes;
  }
}

/** The same as `[item]`, but without an array literal: see `Watch`. */
export const listOf = <T>(...items: T[]): T[] => items;

/**
 * A queue up to this length is searched linearly and has no Map. A long-lived Map that changes all the
 * time keeps its deleted keys from the garbage collector for a while, which costs more than the
 * search.
 */
export const SHORT_QUEUE = 16;

/**
 * In a heap smaller than this, the byte limits shrink in proportion, since an original may take ten
 * times its stored size.
 */
const ROOMY_HEAP_BYTES = 2 ** 31;
const MIN_SHARE = 1 / 64;

export function exceedsLimit(bytes: number, maxBytes: number): boolean {
  if (bytes <= maxBytes * MIN_SHARE) return false;
  return bytes > maxBytes * Math.min(heapLimitBytes() / ROOMY_HEAP_BYTES, 1);
}

/** Watches from the oldest to the newest, with limits on what they may keep in memory. */
export class WatchQueue {
  oldest: Watch | undefined = undefined;
  #newest: Watch | undefined = undefined;
  #byObject: Map<object, Watch> | undefined = undefined;
  #size = 0;
  readonly #maxWatches: number;
  readonly #maxBytes: number;
  #bytes = 0;

  constructor(maxWatches = Infinity, maxBytes = Infinity) {
    this.#maxWatches = maxWatches;
    this.#maxBytes = maxBytes;
  }

  get isOverfull(): boolean {
    return this.#size > this.#maxWatches || exceedsLimit(this.#bytes, this.#maxBytes);
  }

  find(object: object): Watch | undefined {
    if (!this.#byObject && this.#size > SHORT_QUEUE)
      this.#byObject = new Map(this.all().map((watch) => [watch.baseline.object, watch]));
    if (this.#byObject) return this.#byObject.get(object);
    let watch = this.oldest;
    while (watch && watch.baseline.object !== object) watch = watch.newer;
    return watch;
  }

  all(): Watch[] {
    const watches: Watch[] = [];
    for (let watch = this.oldest; watch; watch = watch.newer) watches.push(watch);
    return watches;
  }

  add(watch: Watch): void {
    watch.queue = this;
    watch.older = this.#newest;
    if (this.#newest) this.#newest.newer = watch;
    else this.oldest = watch;
    this.#newest = watch;
    this.#byObject?.set(watch.baseline.object, watch);
    this.#size++;
    this.#bytes += watch.bytes;
  }

  remove(watch: Watch): void {
    const { older, newer } = watch;
    if (older) older.newer = newer;
    else this.oldest = newer;
    if (newer) newer.older = older;
    else this.#newest = older;
    watch.queue = watch.older = watch.newer = undefined;
    this.#byObject?.delete(watch.baseline.object);
    if (--this.#size === 0) this.#byObject = undefined;
    this.#bytes -= watch.bytes;
  }
}
