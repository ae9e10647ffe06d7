import { expect } from '../../codec/reader.js';
import { type ColumnReader, type ColumnWriter, NO_WORDS, withRoom } from './columns.js';
import { EXTENT_WORDS } from './extent.js';

const PREVIOUS = EXTENT_WORDS;
const ENTRY_SIZE = EXTENT_WORDS + 1;
const WORDS = EXTENT_WORDS + 2;

/** An entry is allowed (its size / this) small patches before it is folded: see `patching.ts`. */
export const BYTES_PER_PATCH = 48;
/** Big patches may add up to this many times their entry's size before the entry is folded. */
const MAX_PATCH_TIMES = 16;

/** The cost of reading this many bytes, where applying one small patch costs 1. */
export function costOfBytes(bytes: number): number {
  return Math.floor(bytes / (MAX_PATCH_TIMES * BYTES_PER_PATCH));
}

export function costOfPatch(bytes: number): number {
  return 1 + costOfBytes(bytes);
}

/**
 * The patches of all entries. A patch records one edit inside an entry: the extent of the
 * operation, the entry's previous patch, and the entry's size after the edit. A patch's id is its
 * offset in `words`, and 0 means none.
 */
export class Patches {
  words = NO_WORDS;
  #end = WORDS;

  static load(length: number, read: ColumnReader): Patches {
    const patches = new Patches();
    patches.words = read(Uint32Array, length);
    patches.#end = Math.max(length, WORDS);
    return patches;
  }

  get usedBytes(): number {
    return 4 * (this.#end - WORDS);
  }

  save(write: ColumnWriter): number {
    const words = this.words.subarray(0, this.#end);
    write(words);
    return words.length;
  }

  freeze(): Patches {
    const copy = new Patches();
    copy.words = this.words.slice(0, this.#end);
    copy.#end = this.#end;
    return copy;
  }

  /** A new patch, whose extent the caller fills in. */
  add(previous: number, entrySize: number): number {
    const patch = this.#end;
    this.#end += WORDS;
    if (this.#end > this.words.length) this.words = withRoom(this.words, this.#end);
    this.words[patch + PREVIOUS] = previous;
    this.words[patch + ENTRY_SIZE] = entrySize;
    return patch;
  }

  /** Adds a copy of another table's patch. */
  addCopy(from: Patches, original: number, previous: number): number {
    const patch = this.add(previous, from.entrySizeAfter(original));
    for (let i = 0; i < EXTENT_WORDS; i++) this.words[patch + i] = from.words[original + i];
    return patch;
  }

  entrySizeAfter(patch: number): number {
    return this.words[patch + ENTRY_SIZE];
  }

  /** The patches of an entry, from its first to `last`. */
  chainTo(last: number): number[] {
    const chain: number[] = [];
    for (let patch = last; patch !== 0; patch = this.words[patch + PREVIOUS]) {
      expect(this.words[patch + PREVIOUS] < patch, 'patches in the order of their making');
      chain.push(patch);
    }
    return chain.reverse();
  }

  /** Makes a patch the first of its entry, dropping all earlier ones. */
  cutBefore(patch: number): void {
    this.words[patch + PREVIOUS] = 0;
  }
}
