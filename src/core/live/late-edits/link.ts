import { HOLE, type Primitive } from '../../codec/format.js';
import { List } from '../../state/list.js';
import {
  CachedEntry,
  type Cell,
  type Child,
  Node,
  type NodeLink,
  type Value,
} from '../../state/node.js';
import { Table } from '../../state/table.js';
import { Baseline, cellOf } from './baseline.js';

/** A comparison that takes at most this many steps is made at every access. */
const CHEAP_COST = 128;
/** Until there have been this many accesses, each one makes a comparison, whatever it costs. */
const FREE_ACCESSES = 16;
/** After those, each access earns this many steps, and a comparison is made once enough have been earned. */
const STEPS_PER_ACCESS = 32;

/**
 * Limits how often a big value is compared with its baseline, so that a loop over it does not become
 * quadratic.
 */
export class ComparisonBudget {
  #accesses = 0;
  #credit = 0;

  /** Whether a comparison of `cost` steps is made at every access. */
  isCheap(cost: number): boolean {
    return cost <= CHEAP_COST;
  }

  /** Counts an access, and tells whether it should make a comparison of `cost` steps. */
  isDue(cost: number): boolean {
    if (this.isCheap(cost) || ++this.#accesses <= FREE_ACCESSES) return true;
    this.#credit += STEPS_PER_ACCESS;
    if (this.#credit < cost) return false;
    this.#credit = 0;
    return true;
  }
}

/**
 * A link ties an original to its copy in the store, so that changes to the original can be saved. Each
 * object nested in the original has a link of its own.
 */
export class OriginalLink extends ComparisonBudget implements NodeLink {
  readonly baseline: Baseline;
  /**
   * All links that were made in the same turn of the event loop as this one. The link has ended
   * once `Links` has started a new set.
   */
  readonly turn: Set<OriginalLink>;
  /**
   * The stored copy. This is the `CachedEntry` until the value is decoded, and the value's node
   * afterwards. Nested objects get their links only then.
   */
  place: Child;
  /**
   * The encoded size of the object when it was stored. Undefined for an object that is only nested in
   * a stored one.
   */
  storedBytes: number | undefined = undefined;
  /** Where the copy was, if it was removed through a live value while the original still holds the object. */
  formerPlace: { place: Child; keys: Primitive[] } | undefined = undefined;
  /** Why the last change could not be stored. */
  failure: string | undefined = undefined;
  /**
   * True once a change has been dropped because of a conflict. The copy then differs from the original
   * for good.
   */
  hasConflicted = false;
  isMerging = false;
  /** For a Map or Set: an iterator whose next keys are those that the baseline does not have yet. */
  newKeys: Iterator<unknown> | undefined = undefined;
  /**
   * For an array: limits how often the whole array is merged. In between, `ListMerge` guesses what
   * has changed.
   */
  fullMergeBudget: ComparisonBudget | undefined = undefined;
  #indexes: Map<Primitive, number> | undefined = undefined;

  constructor(baseline: Baseline, place: Child, turn: Set<OriginalLink>) {
    super();
    this.baseline = baseline;
    this.turn = turn;
    this.place = place;
    baseline.link = place.link = this;
    turn.add(this);
    if (!(place instanceof CachedEntry)) this.#linkParts();
    else if (place.isOpen) this.opened(place.decoded);
  }

  /**
   * About how many steps a merge takes. An array whose changes cannot be stored may be longer than its
   * baseline.
   */
  get cost(): number {
    const { cost, object } = this.baseline;
    return this.failure !== undefined && Array.isArray(object) ? cost + object.length : cost;
  }

  /** Where each key lies in the baseline. */
  get indexes(): Map<Primitive, number> {
    if (this.#indexes) return this.#indexes;
    const { keys, values } = this.baseline;
    const indexes = (this.#indexes = new Map<Primitive, number>());
    keys.forEach((key, i) => values[i] !== HOLE && indexes.set(key, i));
    return indexes;
  }

  /** To be called when the baseline's keys have been replaced. */
  forgetIndexes(): void {
    this.#indexes = this.newKeys = undefined;
  }

  /** Unties the object from its copy for good. */
  end(): void {
    this.turn.delete(this);
    this.place.link = this.baseline.link = undefined;
  }

  opened(value: Value): void {
    this.place.link = undefined;
    if (!(value instanceof Node) || !this.turn.has(this)) return;
    this.place = value;
    value.link = this;
    this.#linkParts();
  }

  /** Links the baseline of a nested object to the cell that was just made from that object. */
  linkPart(before: unknown, cell: Cell): void {
    if (before instanceof Baseline && cell instanceof Node && !cell.link)
      new OriginalLink(before, cell, this.turn);
  }

  #linkParts(): void {
    const { place, baseline } = this;
    if (!(place instanceof Table || place instanceof List)) return;
    baseline.values.forEach((before, i) => {
      if (before instanceof Baseline)
        this.linkPart(before, cellOf(place, place instanceof List ? i : baseline.keys[i]));
    });
  }
}

/** The link of a node or entry. The cast is safe because only this folder sets that field. */
export function linkAt(place: Child): OriginalLink | undefined {
  return place.link as OriginalLink | undefined;
}
