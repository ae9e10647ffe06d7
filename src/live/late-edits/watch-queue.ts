import type { Child } from '../../state/node.js';
import type { Baseline } from './baseline.js';

/** An original that was stored, a copy of binary data that was read, or a wrapped value's instance. */
export type WatchKind = 'original' | 'binary' | 'instance';

/** An object whose changes are not saved, and must therefore be reported. */
export interface Watch {
  kind: WatchKind;
  baseline: Baseline;
  /** Where its copies lie, the latest first. */
  places: Child[];
  /** About its size in the store. */
  bytes: number;
  /** The line that stored it, if that was noted. */
  line: string | undefined;
  /** Whether it was among the first of its collection. */
  isEarly: boolean;
  /** Undefined once it has ended. */
  queue: WatchQueue | undefined;
  older: Watch | undefined;
  newer: Watch | undefined;
}

/** Watches from the oldest to the newest, with limits on what they may keep in memory. */
export class WatchQueue {
  oldest: Watch | undefined = undefined;
  #newest: Watch | undefined = undefined;
  #countLeft: number;
  #bytesLeft: number;

  constructor(mostWatches = Infinity, mostBytes = Infinity) {
    this.#countLeft = mostWatches;
    this.#bytesLeft = mostBytes;
  }

  get isOverfull(): boolean {
    return this.#countLeft < 0 || this.#bytesLeft < 0;
  }

  add(watch: Watch): void {
    watch.queue = this;
    watch.older = this.#newest;
    if (this.#newest) this.#newest.newer = watch;
    else this.oldest = watch;
    this.#newest = watch;
    this.#countLeft--;
    this.#bytesLeft -= watch.bytes;
  }

  remove(watch: Watch): void {
    const { older, newer } = watch;
    if (older) older.newer = newer;
    else this.oldest = newer;
    if (newer) newer.older = older;
    else this.#newest = older;
    watch.queue = watch.older = watch.newer = undefined;
    this.#countLeft++;
    this.#bytesLeft += watch.bytes;
  }
}
