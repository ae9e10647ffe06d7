import { messageOf } from '../../../errors.js';
import { afterTurn } from '../../../storage/async/turn.js';
import { isPrimitive } from '../../codec/format.js';
import { outermostOf, statusOf } from '../../state/ancestry.js';
import { releaseEntry } from '../../state/lazy-entry.js';
import { List } from '../../state/list.js';
import { CachedEntry, type Cell, Child, Container, Node, nodesOf } from '../../state/node.js';
import { Table } from '../../state/table.js';
import { outsideLocks } from '../holdings.js';
import type { Host, LinkHooks } from '../host.js';
import { Baseline, elementOf, GETTER, isSame } from './baseline.js';
import { ComparisonBudget, linkAt, OriginalLink } from './link.js';
import { type Merge, WholeMerge } from './merge.js';
import { ListMerge } from './merge-list.js';
import { growthOf, isKeyChanged, TableMerge } from './merge-table.js';
import type { LostEdit } from './report.js';
import { LinksUnderLocks } from './under-locks.js';
import { WATCHED_PER_TURN, type Watches } from './watches.js';

/** This many of the most recently stored objects are compared at each commit. */
const COMPARED_AT_COMMIT = 4;
/** With more links than this, `saveForWaiter` waits for the event loop to turn. */
const MAX_LINKS_KEPT = 256;
const EXTRAS = 'an array, Map, Set or Date cannot store an extra property. Keep both in an object';

const mergeAll = (merge: Merge) => merge.all();

/** Saves the changes that a program makes to the objects that it has stored in this turn. */
export class Links implements LinkHooks {
  mergeCount = 0;
  readonly underLocks: LinksUnderLocks;
  readonly #host: Host;
  readonly #watches: Watches;
  readonly #deliver: () => void;
  readonly #reportTo: (edit: LostEdit) => void;
  /** The links of this turn whose copies are in the store. */
  #links = new Set<OriginalLink>();
  #isEndAwaited = false;
  /** The links of the objects that the open commit has stored. */
  #ofDraft: OriginalLink[] = [];
  #newest: { link: OriginalLink; budget: ComparisonBudget; cost: number }[] = [];
  #isQuiet = false;

  constructor(host: Host, watches: Watches, report: (edit: LostEdit) => void, deliver: () => void) {
    this.#host = host;
    this.underLocks = new LinksUnderLocks(host);
    this.#watches = watches;
    this.#reportTo = report;
    this.#deliver = deliver;
  }

  /** Links an object that the open commit has just copied to `place`. */
  add(object: object, place: Child, bytes: number): void {
    const baseline = Baseline.of(object, this.#host.types);
    if (!(baseline instanceof Baseline)) return;
    const link = new OriginalLink(baseline, place, this.#links);
    link.storedBytes = bytes;
    this.#ofDraft.push(link);
    this.underLocks.add(link);
    this.#host.draft?.undo.note(this.#takeBack, link, undefined, undefined);
    if (this.#isEndAwaited) return;
    this.#isEndAwaited = true;
    afterTurn(this.#endTurn, true);
  }

  beforeAccess<N extends Node>(node: N, isWhole = false): N {
    const link = this.#liveLinkAt(node);
    if (!link) return node;
    const { baseline } = link;
    if (isWhole || link.isDue(link.cost)) {
      if (baseline.isChanged()) this.#save([link]);
    } else if (link.failure !== undefined) {
      return node;
    } else if (node instanceof List) {
      if ((baseline.object as unknown[]).length !== baseline.values.length)
        this.#save([link], (merge) => (merge as ListMerge).changeAtEnd() || merge.all());
    } else if (node instanceof Table && growthOf(link) > 0) {
      this.#save([link], (merge) => (merge as TableMerge).growth());
    }
    // The cast is safe, because a link moves only to a copy of the same value.
    return link.place as N;
  }

  beforeKey(node: Container, key: unknown): void {
    const link = this.#liveLinkAt(node);
    if (!link || link.isCheap(link.cost) || !isPrimitive(key)) return;
    const { object, values } = link.baseline;
    if (node instanceof Table) {
      if (isKeyChanged(link, key)) this.#save([link], (merge) => (merge as TableMerge).key(key));
    } else if (typeof key === 'number' && key >= 0 && key < values.length) {
      if (!isSame(elementOf(object as unknown[], key), values[key]))
        this.#save([link], (merge) => (merge as ListMerge).index(key));
    }
  }

  beforeCopy(node: Node): void {
    if (this.#isEndAwaited) this.#save(this.#changedWithin(node, []));
  }

  storeAgain(object: object, cell: Cell): boolean {
    const node = valueOrEntry(cell);
    const link = node instanceof Node ? this.#liveLinkAt(node) : undefined;
    if (link?.baseline.object !== object || !canMerge(link.baseline)) return false;
    const wasQuiet = this.#isQuiet;
    // After a conflict the object replaces its copy, so nothing is lost.
    this.#isQuiet = true;
    try {
      this.#saveTree(link);
    } finally {
      this.#isQuiet = wasQuiet;
    }
    return canMerge(link.baseline) && !link.baseline.isChangedAtAnyDepth();
  }

  /**
   * Ends the links of a cell that is about to be removed. `isMerge` is true if the removal is a
   * late edit, which the program made in the original.
   */
  beforeRemoval(container: Container, slot: number, isMerge: boolean): void {
    if (!(container.cellAt(slot) instanceof Child) || this.#links.size === 0) return;
    // The program may hold the live value, which must include the changes made to the original so far.
    const held = valueOrEntry(container.cellAt(slot));
    if (held instanceof Node && !isMerge) this.beforeCopy(held);
    const cell = container.cellAt(slot) as Child;
    const top = valueOrEntry(container.cellAt(slot));
    const topLink = top instanceof Child ? this.#liveLinkAt(top) : undefined;
    const isStillHeld = !isMerge && topLink !== undefined && topLink.storedBytes === undefined;
    const former = isStillHeld ? { place: container, keys: [container.keyOf(cell)] } : undefined;
    for (const link of this.#linksWithin(top)) {
      // The original still holds this object. A later change to it may be meant for the value that
      // replaced its copy, and must be reported.
      if (former && link.storedBytes === undefined) link.formerPlace = former;
      else this.#links.delete(link);
      this.#host.draft?.undo.note(this.#restore, link, undefined, undefined);
    }
  }

  /** Moves a link with its value. Returns false if the value has no link of this store and this turn. */
  moved(from: Node, to: Node): boolean {
    const link = linkAt(from);
    if (link?.turn !== this.#links) return false;
    const { formerPlace } = link;
    const wasStored = this.#links.has(link);
    [from.link, to.link, link.place] = [undefined, link, to];
    this.#restore(link);
    this.#host.draft?.undo.note(() => {
      [from.link, to.link, link.place, link.formerPlace] = [link, undefined, from, formerPlace];
      if (!wasStored) this.#links.delete(link);
    });
    return true;
  }

  /**
   * Adds late edits to the open commit. It checks the objects that this commit stored, and the last
   * few that earlier commits stored.
   */
  beforeCommit(): void {
    const stored = this.#ofDraft;
    if (stored.length === 0 && this.#newest.length === 0) return;
    // If these late edits make the commit fail, they must not make the next one fail too.
    this.#host.draft?.undo.note(() => (this.#newest = []));
    for (const each of this.#newest)
      if (each.budget.isDue(each.cost)) each.cost = this.#saveTree(each.link);
    for (const link of stored) {
      const cost = this.#saveTree(link);
      if (this.#newest.push({ link, budget: new ComparisonBudget(), cost }) > COMPARED_AT_COMMIT)
        this.#newest.shift();
    }
    this.#ofDraft = [];
  }

  /** Commits every change that has been made so far. */
  saveAll(): void {
    const changed: OriginalLink[] = [];
    for (const link of this.#links) this.#noteIfChanged(link, changed);
    this.#save(changed);
  }

  /**
   * As `saveAll`, for a call that the program awaits, such as `flush()`. With many links it returns
   * a promise that waits for the event loop to turn, which ends the links. A loop of such calls
   * would otherwise compare all the links every time.
   */
  saveForWaiter(): Promise<void> | undefined {
    this.saveAll();
    return this.#links.size > MAX_LINKS_KEPT
      ? new Promise((resolve) => afterTurn(resolve))
      : undefined;
  }

  /** Saves what it can, reports the rest, and ends all links. Throws if the commit fails. */
  end(): void {
    let failure: string | undefined;
    try {
      this.saveAll();
    } catch (error) {
      failure = messageOf(error);
      throw error;
    } finally {
      const links = [...this.#links];
      this.#links = new Set();
      this.#newest = [];
      this.underLocks.endTurn();
      this.#release(links, failure);
    }
  }

  readonly #endTurn = (): void => {
    this.#isEndAwaited = false;
    try {
      this.end();
    } catch {
      // There is no caller to throw to. Each lost change has already been reported as a warning.
    }
    this.#deliver();
  };

  /** Ends the links and hands their objects to the watches, so that a later change gets a warning. */
  #release(links: OriginalLink[], failure: string | undefined): void {
    const roots: OriginalLink[] = [];
    for (const link of links) {
      const { baseline, place } = link;
      const isChanged = (failure ?? link.failure) !== undefined && baseline.isChanged();
      const hasExtras =
        place instanceof CachedEntry ? baseline.hasExtrasAtAnyDepth() : baseline.hasExtras();
      if (statusOf(place) === 'stored' && (isChanged || hasExtras)) {
        const reason = isChanged ? (failure ?? link.failure) : EXTRAS;
        this.#report({ problem: 'failure', place, reason });
      } else if (link.storedBytes !== undefined) roots.push(link);
      link.end();
    }
    for (const { baseline, place, storedBytes = 0 } of roots.slice(-WATCHED_PER_TURN)) {
      if (statusOf(place) === 'stored' && !baseline.isChangedAtAnyDepth())
        this.#watches.watchAfterLink(baseline, outermostOf(place), storedBytes);
    }
    for (const { place } of links) releaseEntry(place);
  }

  readonly #report = (edit: LostEdit): void => {
    if (!this.#isQuiet) this.#reportTo(edit);
  };

  readonly #refuse = ({ place }: OriginalLink, reason: string): void => {
    this.#report({ problem: 'failure', place, reason });
    for (const each of this.#linksWithin(place)) each.end();
  };

  readonly #restore = (link: OriginalLink): void => {
    link.formerPlace = undefined;
    link.turn.add(link);
  };

  readonly #takeBack = (link: OriginalLink): void => {
    if (this.#ofDraft.at(-1) === link) this.#ofDraft.pop();
    for (const each of this.#linksWithin(link.place)) each.end();
  };

  /** The link of a node or entry, unless it belongs to an earlier turn or is being merged. */
  #liveLinkAt(place: Child): OriginalLink | undefined {
    const link = linkAt(place);
    if (link && link.turn !== this.#links) place.link = undefined;
    return link?.turn === this.#links && !link.isMerging ? link : undefined;
  }

  #linksWithin(top: unknown): OriginalLink[] {
    const places: Child[] = top instanceof CachedEntry ? [top] : nodesOf(top);
    return places.flatMap((place) => this.#liveLinkAt(place) ?? []);
  }

  #changedWithin(given: Cell, changed: OriginalLink[]): OriginalLink[] {
    const cell = valueOrEntry(given);
    if (!(cell instanceof Child)) return changed;
    const link = this.#liveLinkAt(cell);
    if (link) this.#noteIfChanged(link, changed);
    if (cell instanceof Container)
      for (const each of cell.cells()) this.#changedWithin(each, changed);
    return changed;
  }

  #noteIfChanged(link: OriginalLink, changed: OriginalLink[]): void {
    if (link.place instanceof CachedEntry) this.#changedInTree(link, changed);
    else if (link.baseline.isChanged()) changed.push(link);
  }

  /** Adds the links of an object's changed parts to `changed`, and returns the cost of the search. */
  #changedInTree(link: OriginalLink, changed: OriginalLink[]): number {
    const found: Baseline[] = [];
    const cost = findChanged(link.baseline, found);
    if (found.length > 0 && link.place instanceof CachedEntry && statusOf(link.place) !== 'removed')
      link.place.open(this.#host.state.shapes);
    for (const { link: each } of found)
      if (each instanceof OriginalLink && each.place instanceof Node) changed.push(each);
    return cost;
  }

  #saveTree(link: OriginalLink): number {
    if (!this.#links.has(link)) return 0;
    const changed: OriginalLink[] = [];
    const cost = this.#changedInTree(link, changed);
    this.#save(changed);
    return cost;
  }

  /** Merges the links' changes as one commit, or as a part of the open one. */
  #save(links: OriginalLink[], step: (merge: Merge) => unknown = mergeAll): void {
    const mergeEach = () => links.forEach((link) => this.#merge(link, step));
    if (!links.some(({ place }) => statusOf(place) === 'stored')) return mergeEach();
    outsideLocks(() =>
      this.#host.write(() => (this.underLocks.beforeMerge(this.#refuse), mergeEach())),
    );
  }

  #merge(link: OriginalLink, step: (merge: Merge) => unknown): void {
    if (link.isMerging || link.place.link !== link) return;
    const { place, formerPlace } = link;
    const isStale = statusOf(place) === 'stale';
    if (isStale || formerPlace) {
      this.#report({ problem: 'conflict', place, ...formerPlace });
      return link.end();
    }
    const Kind =
      place instanceof List ? ListMerge : place instanceof Table ? TableMerge : WholeMerge;
    link.isMerging = true;
    this.mergeCount++;
    if (step === mergeAll) link.failure = undefined;
    try {
      step(new Kind(link, this.#host, this.#report));
    } catch (error) {
      // An error here comes from reading the original.
      link.failure = messageOf(error);
    } finally {
      link.isMerging = false;
    }
  }
}

function valueOrEntry(cell: Cell): Cell {
  return cell instanceof CachedEntry && cell.isOpen ? cell.decoded : cell;
}

function findChanged(baseline: Baseline, found: Baseline[]): number {
  let { cost } = baseline;
  if (baseline.isChanged()) found.push(baseline);
  for (const before of baseline.values)
    if (before instanceof Baseline) cost += findChanged(before, found);
  return cost;
}

/**
 * Whether a merge can make the copy equal the original. It cannot after a conflict, or if a getter
 * would have to be called again.
 */
function canMerge({ link, values }: Baseline): boolean {
  const isMerged = (before: unknown) =>
    before instanceof Baseline ? canMerge(before) : before !== GETTER;
  return link?.hasConflicted === false && values.every(isMerged);
}
