import { HOLE, type Primitive } from '../../codec/format.js';
import { CachedEntry } from '../../state/cached-entry.js';
import { List } from '../../state/list.js';
import { type Cell, type Child, type Linkage, Node, type Value } from '../../state/node.js';
import { Table } from '../../state/table.js';
import { Baseline, cellOf } from './baseline.js';

/** A comparison of at most so many steps is made at every access. */
const CHEAP_COST = 128;
/** So is any comparison, for the first accesses. */
const FREE_ACCESSES = 16;
/** After those, a comparison is due when each access since the last has paid for this many steps. */
const STEPS_PER_ACCESS = 32;

/** Spreads the comparisons of a big value over its accesses, so that no loop becomes quadratic. */
export class Pace {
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

/** Ties one of the user's objects to its copy in the store. Each of its parts has a link of its own. */
export class Link extends Pace implements Linkage {
  readonly baseline: Baseline;
  /** The links of one turn of the event loop. This one has ended when they have been replaced. */
  readonly turn: Set<Link>;
  /** An entry stands for its value until that is decoded, and until then no part has a link. */
  place: Child;
  /** For the object that the program stored, as against a part of it: its size then. */
  storedBytes: number | undefined = undefined;
  /** Where a live value has taken the copy out, while the original still holds the object. */
  formerPlace: { place: Child; keys: Primitive[] } | undefined = undefined;
  /** Why the last change could not be stored. */
  failure: string | undefined = undefined;
  /** Whether the copy has refused a change for a conflict, and so differs for good. */
  hasConflicted = false;
  isMerging = false;
  /** For a Map or Set: an iterator that stands before the keys which the baseline lacks. */
  newKeys: Iterator<unknown> | undefined = undefined;
  /** For an array: paces the full merges that are made in place of a guess at what has changed. */
  guessPace: Pace | undefined = undefined;
  #indexes: Map<Primitive, number> | undefined = undefined;

  constructor(baseline: Baseline, place: Child, turn: Set<Link>) {
    super();
    this.baseline = baseline;
    this.turn = turn;
    this.place = place;
    baseline.link = place.link = this;
    turn.add(this);
    if (!(place instanceof CachedEntry)) this.#linkParts();
    else if (place.isOpen) this.opened(place.decoded);
  }

  /** About how many steps a merge takes. An array that cannot be stored may outgrow its baseline. */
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

  /** Links what has been recorded for a part to the cell that was just made of it. */
  linkPart(then: unknown, cell: Cell): void {
    if (then instanceof Baseline && cell instanceof Node && !cell.link)
      new Link(then, cell, this.turn);
  }

  #linkParts(): void {
    const { place, baseline } = this;
    if (!(place instanceof Table || place instanceof List)) return;
    baseline.values.forEach((then, i) => {
      if (then instanceof Baseline)
        this.linkPart(then, cellOf(place, place instanceof List ? i : baseline.keys[i]));
    });
  }
}

/** The link of a place. Nothing else is ever put in that field. */
export function linkAt(place: Child): Link | undefined {
  return place.link as Link | undefined;
}
