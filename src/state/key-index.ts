import type { Primitive } from '../codec/format.js';

/** Finds the slot of a key, comparing keys as a Map does. */
export interface SlotIndex {
  readonly size: number;
  get(key: unknown): number | undefined;
  set(key: unknown, slot: number): unknown;
  delete(key: unknown): unknown;
}

/** Hashing a longer string at every use would cost more than the runtime's remembered hash. */
const LONGEST_HASHED = 64;
/** Unknown outside this thread, so that nobody can choose keys that collide. */
const SEED = (Math.random() * 2 ** 32) | 0;

/** Never zero for a key that is hashed, and zero for any other. */
function hashOf(key: unknown): number {
  let hash = SEED;
  if (typeof key === 'string' && key.length <= LONGEST_HASHED) {
    for (let i = 0; i < key.length; i++) hash = mix(hash ^ key.charCodeAt(i));
  } else if (typeof key === 'number' && (key | 0) === key) hash = mix(hash ^ key);
  else return 0;
  return (mix(hash) >>> 3) | (1 << 29);
}

function mix(bits: number): number {
  const product = Math.imul(bits, 0x9e3779b1);
  return product ^ (product >>> 15);
}

/**
 * The index of a collection's root, which may have millions of keys. Short strings and integers go
 * into an open hash table of plain numbers, which fills faster than a Map, takes less memory, and
 * gives the garbage collector nothing to trace. Other keys go into a Map.
 */
export class KeyIndex implements SlotIndex {
  /** By slot. The table that owns them puts a key there before it is indexed. */
  readonly #keys: readonly Primitive[];
  readonly #others = new Map<unknown, number>();
  /** A hash and then a slot for each bucket. At most half of them are in use. */
  #buckets: Int32Array;
  #used = 0;
  #lastKey: unknown = undefined;
  #lastHash = 0;

  constructor(keys: readonly Primitive[]) {
    this.#keys = keys;
    this.#buckets = new Int32Array(2 ** Math.ceil(Math.log2(4 * keys.length + 16)));
  }

  get size(): number {
    return this.#used + this.#others.size;
  }

  get(key: unknown): number | undefined {
    const hash = this.#hashOf(key);
    if (hash === 0) return this.#others.get(key);
    const at = this.#find(key, hash);
    return this.#buckets[at] === 0 ? undefined : this.#buckets[at + 1];
  }

  set(key: unknown, slot: number): void {
    const hash = this.#hashOf(key);
    if (hash === 0) return void this.#others.set(key, slot);
    if (4 * this.#used >= this.#buckets.length) this.#grow();
    const at = this.#find(key, hash);
    if (this.#buckets[at] === 0) this.#used++;
    this.#buckets[at] = hash;
    this.#buckets[at + 1] = slot;
  }

  delete(key: unknown): void {
    const hash = this.#hashOf(key);
    if (hash === 0) return void this.#others.delete(key);
    const buckets = this.#buckets;
    const mask = buckets.length - 1;
    let gap = this.#find(key, hash);
    if (buckets[gap] === 0) return;
    this.#used--;
    // Each later bucket of the run moves into the gap, unless a search for it starts after the gap.
    for (let at = (gap + 2) & mask; buckets[at] !== 0; at = (at + 2) & mask) {
      if (((at - (buckets[at] << 1)) & mask) < ((at - gap) & mask)) continue;
      buckets.copyWithin(gap, at, at + 2);
      gap = at;
    }
    buckets[gap] = 0;
  }

  /** One write asks for the same key three times. */
  #hashOf(key: unknown): number {
    if (key !== this.#lastKey) this.#lastHash = hashOf((this.#lastKey = key));
    return this.#lastHash;
  }

  /** The bucket that has the key, or the empty one where it belongs. */
  #find(key: unknown, hash: number): number {
    const buckets = this.#buckets;
    const mask = buckets.length - 1;
    let at = (hash << 1) & mask;
    while (buckets[at] !== 0 && (buckets[at] !== hash || this.#keys[buckets[at + 1]] !== key)) {
      at = (at + 2) & mask;
    }
    return at;
  }

  #grow(): void {
    const old = this.#buckets;
    const buckets = (this.#buckets = new Int32Array(2 * old.length));
    const mask = buckets.length - 1;
    for (let from = 0; from < old.length; from += 2) {
      if (old[from] === 0) continue;
      let at = (old[from] << 1) & mask;
      while (buckets[at] !== 0) at = (at + 2) & mask;
      buckets[at] = old[from];
      buckets[at + 1] = old[from + 1];
    }
  }
}
