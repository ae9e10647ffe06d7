import type { CachedEntry } from '../../state/cached-entry.js';
import { Node } from '../../state/node.js';
import { entryOf } from '../../state/place.js';
import { exceeds, type Watch } from './watch-queue.js';

const MOST_BYTES = 32 << 20;
/** So many stay whatever their size, as they would in the cache. */
const LEAST_ENTRIES = 2;

/** A watch inside an entry keeps all of that entry in memory. This bounds how much such watches keep. */
export class KeptEntries {
  /** The one that was last given a watch comes last. */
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

  /** While too much is kept, a watch that should end. */
  oneTooMany(): Watch | undefined {
    if (this.#kept.size <= LEAST_ENTRIES || !exceeds(this.#bytes, MOST_BYTES)) return undefined;
    const [{ watches }] = this.#kept.values();
    const [watch] = watches;
    return watch;
  }
}
