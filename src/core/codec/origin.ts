// An origin is a number that stands for an object that was stored, so that `indexOf` can later find
// the copy by the original without keeping the original alive.

class ReturnsArgument {
  constructor(object: object) {
    return object;
  }
}

/** Puts a private field on a foreign object: as invisible as a WeakMap, and it scales to millions. */
class Stamp extends ReturnsArgument {
  readonly #origin: number;

  constructor(object: object, origin: number) {
    super(object);
    this.#origin = origin;
  }

  static read(object: object): number | undefined {
    return #origin in object ? object.#origin : undefined;
  }
}

const ofSealed = new WeakMap<object, number>();
let last = 0;

/** An origin that no object has. Never zero. */
export function newOrigin(): number {
  return ++last;
}

export function knownOriginOf(object: object): number | undefined {
  return Stamp.read(object) ?? ofSealed.get(object);
}

/** The origin of an object, which gets `origin` or a new one if it has none. */
export function originOf(object: object, origin?: number): number {
  const known = knownOriginOf(object);
  if (known !== undefined) return known;
  origin ??= newOrigin();
  if (Object.isExtensible(object)) new Stamp(object, origin);
  else ofSealed.set(object, origin);
  return origin;
}

/**
 * The origins of an entry's nodes, for when those are not in memory. An array holds pairs of an ordinal
 * and an origin. A number says that the elements of its arrays have consecutive origins from this one,
 * as objects do that were stored for the first time. That form fits into the index.
 */
export type Origins = number | number[];
