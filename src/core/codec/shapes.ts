import { expect } from './reader.js';

const MAX_SHAPES = 4096;
/** Until there are this many shapes, any list of keys that is seen twice gets one. */
const CHEAP_SHAPES = 256;
/** After that, a list of keys gets a shape once it has been seen (number of shapes / this) times. */
const SHAPES_PER_SIGHTING = 16;
const MAX_KEYS = 64;
const MAX_KEY_CHARACTERS = 1024;
const MAX_CANDIDATES = 2048;

/** A list of keys that many objects share, so that each object stores only its values. Immutable. */
export interface Shape {
  id: number;
  keys: string[];
  index: Map<string, number>;
}

/** Gives the id of the shape with these keys, or undefined if the keys are to be written out. */
export type ShapeLookup = (keys: readonly string[]) => number | undefined;

export type KnownShapes = { readonly all: readonly Shape[] };

interface RecentShape {
  keys: readonly string[];
  id: number;
}

const RECENT_PER_LENGTH = 12;

/** A node of the trie that leads from a list of keys to its shape. */
interface Branch {
  id?: number;
  next: Map<string, Branch>;
}

/** A store's shapes. They are numbered in the order of their definition and last for ever. */
export class Shapes {
  /**
   * A rollback replaces this array, so a value that refers to the old array keeps the shapes that
   * it was packed with.
   */
  all: Shape[] = [];
  readonly #tree: Branch = { next: new Map() };
  /**
   * Recent results of `find`, grouped by the number of keys, commonest first. Most lookups repeat a
   * recent one.
   */
  #recent: (RecentShape[] | undefined)[] = [];
  /** How often each list of keys without a shape has been seen. */
  readonly #candidates = new Map<string, number>();

  find(keys: readonly string[]): number | undefined {
    const recent = (this.#recent[Math.min(keys.length, MAX_KEYS)] ??= []);
    for (let i = 0; i < recent.length; i++) {
      const found = recent[i];
      if (!areSame(found.keys, keys)) continue;
      if (i === 0) return found.id;
      recent[i] = recent[i - 1];
      return (recent[i - 1] = found).id;
    }
    let branch: Branch | undefined = this.#tree;
    for (let i = 0; branch && i < keys.length; i++) branch = branch.next.get(keys[i]);
    if (branch?.id === undefined) return undefined;
    // The caller's strings are interned, and so are quicker to compare than keys that were decoded
    // from the store.
    recent[Math.min(recent.length, RECENT_PER_LENGTH - 1)] = { keys, id: branch.id };
    return branch.id;
  }

  /**
   * Counts one sighting of keys that have no shape, and returns whether to define one. The more
   * shapes exist, the more sightings it takes, so that objects used as dictionaries cannot fill the
   * table.
   */
  isWorthDefining(keys: readonly string[]): boolean {
    const { length } = this.all;
    if (length >= MAX_SHAPES || keys.length > MAX_KEYS) return false;
    const signature = keys.join();
    if (signature.length >= MAX_KEY_CHARACTERS + keys.length) return false;
    const sightings = (this.#candidates.get(signature) ?? 0) + 1;
    if (sightings >= (length < CHEAP_SHAPES ? 2 : length / SHAPES_PER_SIGHTING))
      return this.#candidates.delete(signature);
    if (sightings === 1 && this.#candidates.size >= MAX_CANDIDATES) this.#forgetRareCandidates();
    this.#candidates.set(signature, sightings);
    return false;
  }

  /** Forgets the rarer half of the candidates, or more if there are ties. */
  #forgetRareCandidates(): void {
    const median = Int32Array.from(this.#candidates.values()).sort()[MAX_CANDIDATES / 2];
    for (const [signature, sightings] of this.#candidates)
      if (sightings <= median) this.#candidates.delete(signature);
  }

  /** Adds a shape, and returns a function that undoes that. */
  define(keys: string[]): () => void {
    const index = new Map(keys.map((key, slot) => [key, slot]));
    expect(index.size === keys.length, 'distinct keys in a shape');
    let branch = this.#tree;
    for (const key of keys) {
      const next = branch.next.get(key) ?? { next: new Map() };
      branch.next.set(key, next);
      branch = next;
    }
    branch.id = this.all.length;
    this.all.push({ id: branch.id, keys, index });
    return () => {
      this.all = this.all.slice(0, -1);
      this.#recent = [];
      branch.id = undefined;
    };
  }
}

function areSame(a: readonly string[], b: readonly string[]): boolean {
  if (a.length !== b.length) return false;
  for (let i = 0; i < a.length; i++) if (a[i] !== b[i]) return false;
  return true;
}
