import { entryOf } from '../../state/ancestry.js';
import { type CachedEntry, Node } from '../../state/node.js';
import { exceedsLimit, type Watch } from './watch-queue.js';

const MAX_BYTES = 32 << 20;
/** This many entries are kept whatever their size, as they would be in the cache. */
const MIN_ENTRIES = 2;

/**
 * A watch on a value inside an entry keeps that whole entry in memory. This class limits the total
 * size of such entries.
 */
export class KeptEntries {
  /** Ordered by when each entry was last given a watch, oldest first. */
  readonly #kept = new Map<CachedEntry, { bytes: number; watches: Set<Watch> }>();
  #bytes = 0;

  add(watch: Watch): void {
    const [place] = watch.places;
    const entry = (watch.entry = place instanceof Node ? entryOf(place) : undefined);
    if (!entry) return;
    const kept = this.#kept.get(entry) ?? { bytes: 0, watches: new Set() };
    this.#kept.delete(entry);
    this.#kept.set(entry, kept);
    kept.watches.add(watch);
    this.#bytes += entry.size - kept.bytes;
    kept.bytes = entry.size;
  }

  delete(watch: Watch): void {
    const { entry } = watch;
    const kept = entry && this.#kept.get(entry);
    if (!kept) return;
    watch.entry = undefined;
    kept.watches.delete(watch);
    if (kept.watches.size > 0) return;
    this.#kept.delete(entry);
    this.#bytes -= kept.bytes;
  }

  /** A watch to end in order to get under the limit, or undefined if the limit is not exceeded. */
  watchToEnd(): Watch | undefined {
    if (this.#kept.size <= MIN_ENTRIES || !exceedsLimit(this.#bytes, MAX_BYTES)) return undefined;
    const [{ watches }] = this.#kept.values();
    const [watch] = watches;
    return watch;
  }
}
