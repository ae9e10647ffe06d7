import type { CachedEntry } from '../../state/cached-entry.js';
import { heapLimitBytes } from '../../state/heap-limit.js';
import type { Child } from '../../state/node.js';
import type { Baseline } from './baseline.js';

/** An original that was stored, a copy of binary data that was read, or a wrapped value's instance. */
export type WatchKind = 'original' | 'binary' | 'instance';

/**
 * An object whose changes are not saved, and must therefore be reported.
 *
 * No literal makes a watch or its arrays. The first watches live long, so V8 would put all that such a literal
 * makes among its old objects, where each keeps its object alive until a full collection.
 */
export class Watch {
  readonly kind: WatchKind;
  baseline: Baseline;
  /** Where its copies lie, the latest first. */
  places: Child[];
  /** About its size in the store. */
  readonly bytes: number;
  /** The line that stored it, if that was noted. */
  line: string | undefined = undefined;
  /** Whether it was among the first of its collection. */
  isEarly = false;
  /** The entry that it lies inside, unless it stands for a whole one. */
  entry: CachedEntry | undefined = undefined;
  /** Undefined once it has ended. */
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

/** As `[item]`, which is a literal. */
export const listOf = <T>(...items: T[]): T[] => items;

/**
 * A queue up to this length is searched and has no index. A Map that lives long and changes all the time
 * keeps its deleted keys from the garbage collector for a while, which costs more than the search.
 */
export const SHORT_QUEUE = 16;

/** An original may take ten times its stored size, so in a smaller heap the limits in bytes shrink with it. */
const ROOMY_HEAP_BYTES = 2 ** 31;
const LEAST_SHARE = 1 / 64;

export function exceeds(bytes: number, mostBytes: number): boolean {
  if (bytes <= mostBytes * LEAST_SHARE) return false;
  return bytes > mostBytes * Math.min(heapLimitBytes() / ROOMY_HEAP_BYTES, 1);
}

/** Watches from the oldest to the newest, with limits on what they may keep in memory. */
export class WatchQueue {
  oldest: Watch | undefined = undefined;
  #newest: Watch | undefined = undefined;
  #byObject: Map<object, Watch> | undefined = undefined;
  #size = 0;
  readonly #mostWatches: number;
  readonly #mostBytes: number;
  #bytes = 0;

  constructor(mostWatches = Infinity, mostBytes = Infinity) {
    this.#mostWatches = mostWatches;
    this.#mostBytes = mostBytes;
  }

  get isOverfull(): boolean {
    return this.#size > this.#mostWatches || exceeds(this.#bytes, this.#mostBytes);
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
