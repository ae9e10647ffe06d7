import { expect } from './reader.js';

const MAX_SHAPES = 1024;
const MAX_KEYS = 64;
const MAX_KEY_CHARACTERS = 1024;
const MAX_CANDIDATES = 256;

/** The keys that many objects share, so that each stores only its values. Never changed. */
export interface Shape {
  id: number;
  keys: string[];
  index: Map<string, number>;
}

/** Gives the id of the shape with these keys, or undefined if the keys are to be written out. */
export type ShapeLookup = (keys: readonly string[]) => number | undefined;

interface Branch {
  id?: number;
  next: Map<string, Branch>;
}

/** A store's shapes. They are numbered in the order of their definition and last for ever. */
export class Shapes {
  readonly all: Shape[] = [];
  readonly #tree: Branch = { next: new Map() };
  /** By their first key, the keys that were last found: most lookups repeat one of these. */
  readonly #recent = new Map<string, { keys: readonly string[]; id: number }>();
  readonly #candidates = new Set<string>();

  get(id: number): Shape {
    expect(Number.isInteger(id) && id < this.all.length, 'a shape that has been defined');
    return this.all[id];
  }

  find(keys: readonly string[]): number | undefined {
    const recent = this.#recent.get(keys[0]);
    if (recent && areSame(recent.keys, keys)) return recent.id;
    let branch: Branch | undefined = this.#tree;
    for (let i = 0; branch && i < keys.length; i++) branch = branch.next.get(keys[i]);
    if (branch?.id !== undefined) this.#recent.set(keys[0], { keys, id: branch.id });
    return branch?.id;
  }

  /**
   * Whether keys that have no shape deserve one: on their second appearance, so that objects used
   * as dictionaries do not fill the table.
   */
  isWorthDefining(keys: readonly string[]): boolean {
    if (this.all.length >= MAX_SHAPES || keys.length > MAX_KEYS) return false;
    if (keys.reduce((sum, key) => sum + key.length, 0) > MAX_KEY_CHARACTERS) return false;
    const signature = keys.join();
    if (this.#candidates.delete(signature)) return true;
    if (this.#candidates.size >= MAX_CANDIDATES) this.#candidates.clear();
    this.#candidates.add(signature);
    return false;
  }

  /** Adds a shape, and returns the function that takes it back. */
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
      this.all.pop();
      this.#recent.clear();
      branch.id = undefined;
    };
  }
}

function areSame(a: readonly string[], b: readonly string[]): boolean {
  if (a.length !== b.length) return false;
  for (let i = 0; i < a.length; i++) if (a[i] !== b[i]) return false;
  return true;
}
