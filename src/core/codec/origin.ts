// An origin is a number that identifies an original: an object that the program stored. The stored
// copy remembers the number, so `list.indexOf(original)` can find the copy without keeping the
// original alive.

/** Its constructor returns its argument, so a subclass adds its fields to that object. */
class ReturnsArgument {
  constructor(object: object) {
    return object;
  }
}

/**
 * Adds a private field to the program's object. That is as invisible as a WeakMap entry, but stays
 * fast with millions of objects.
 */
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

/** The origin of an object. One that has none is given `origin`, or else a new one. */
export function originOf(object: object, origin?: number): number {
  const known = knownOriginOf(object);
  if (known !== undefined) return known;
  origin ??= newOrigin();
  if (Object.isExtensible(object)) new Stamp(object, origin);
  else ofSealed.set(object, origin);
  return origin;
}

/**
 * The saved origins of an entry's nodes, in one of two forms. An array holds pairs of a node's
 * ordinal and its origin. A number means that the nodes which are array elements have consecutive
 * origins, starting at that number. Objects that are stored for the first time have that
 * form, and the number fits into one 32-bit word of the index.
 */
export type Origins = number | number[];
