import { clearInterval, setInterval } from 'node:timers';
import { afterTurn } from '../../../storage/async/turn.js';
import type { TypeRegistry } from '../../codec/types.js';
import { outermostOf, statusOf } from '../../state/ancestry.js';
import { type Collection, collectionOf } from '../../state/collection.js';
import { releaseEntry } from '../../state/lazy-entry.js';
import { CachedEntry, type Cell, Child, type Node, nodesOf } from '../../state/node.js';
import { packedBytesOf } from '../../state/size-estimates.js';
import type { UndoLog } from '../../state/undo.js';
import type { WatchHooks } from '../host.js';
import { afterRun } from '../run.js';
import { Baseline } from './baseline.js';
import { KeptEntries } from './kept-entries.js';
import { callingLine, type LostEdit } from './report.js';
import { listOf, SHORT_QUEUE, Watch, type WatchKind, WatchQueue } from './watch-queue.js';

const MIB = 1 << 20;
/** In one turn of the event loop, this many objects of each kind are watched. Later ones are only sampled. */
export const WATCHED_PER_TURN = 1000;
const SAMPLE_EVERY = 128;
/**
 * The first objects of a collection, often its settings, stay watched no matter how many are stored
 * later.
 */
const EARLY_PER_COLLECTION = 32;
const MAX_PLACES = 16;
const TICK_MS = 1000;
const BYTES_PER_TICK = MIB;

/**
 * The watches of removed values. Such a watch resumes if the program stores the live value again, in
 * any store.
 */
const dormantWatches = new WeakMap<Child, Watch>();

/** Warns about changes that the program may think are saved, but are not. `WatchKind` lists the cases. */
export class Watches implements WatchHooks {
  /**
   * True while the functions of `transactionAsync` calls run. Bulk work through such calls has many
   * short turns, so its objects are counted per second, not per turn.
   */
  isInGroupCommit = false;
  readonly #isAll: boolean;
  readonly #types: TypeRegistry;
  readonly #report: (edit: LostEdit) => void;
  readonly #deliver: () => void;
  // Each watch is in one queue. `#ofTurn` and `#samples` hold those of this turn. When the turn
  // ends, they move to `#early`, `#recent` or `#latest`.
  readonly #ofTurn: WatchQueue;
  readonly #samples = new WatchQueue(64, 8 * MIB);
  readonly #recent: WatchQueue;
  /**
   * Takes the place of `#recent` after `WATCHED_PER_TURN` watches within one second. When this
   * queue overflows, its oldest watch is dropped without a last check.
   */
  readonly #overflow = new WatchQueue(SHORT_QUEUE, 8 * MIB);
  readonly #early = new WatchQueue(1024, 4 * MIB);
  readonly #queues: WatchQueue[];
  #counts: Record<WatchKind, number> | undefined;
  #ofThisRun: Set<Watch> | undefined;
  /**
   * How many watched copies are nested inside an entry. If there are none, a removed value need not
   * be searched for watches.
   */
  #nestedPlaces = 0;
  readonly #keptEntries = new KeptEntries();
  #timer: NodeJS.Timeout | undefined;
  /** The objects that group commits have stored since the last tick of the timer. */
  #countOfTick = 0;
  #keptInTick = 0;
  #lastChecked = 0;
  #bytesOwed = 0;

  /**
   * `report` must only queue a warning, since it is also called in the middle of a change. `deliver`
   * may run the program's code.
   */
  constructor(
    isAll: boolean,
    types: TypeRegistry,
    report: (edit: LostEdit) => void,
    deliver: () => void,
  ) {
    this.#isAll = isAll;
    this.#types = types;
    this.#report = report;
    this.#deliver = deliver;
    this.#ofTurn = isAll ? new WatchQueue() : new WatchQueue(3 * WATCHED_PER_TURN, 32 * MIB);
    this.#recent = isAll ? new WatchQueue() : new WatchQueue(WATCHED_PER_TURN, 8 * MIB);
    this.#queues = [this.#early, this.#recent, this.#overflow, this.#ofTurn, this.#samples];
  }

  /** Counts an object that was stored, and tells whether to `watch` it. */
  wants(kind: WatchKind, object: object, collection: Collection): boolean {
    const countOfTurn = ++this.#countsOfTurn()[kind];
    const count = this.isInGroupCommit ? ++this.#countOfTick : countOfTurn;
    if (count <= WATCHED_PER_TURN || count % SAMPLE_EVERY === 0 || this.#isAll) return true;
    return (kind === 'original' && this.#find(object) !== undefined) || this.#isEarly(collection);
  }

  /** Starts to watch `object`, which now equals what is stored at `place`. */
  watch(kind: WatchKind, object: object, place: Child, bytes: number): void {
    const known = this.#find(object);
    // An object that was changed and then stored again gets no warning, since the change is now saved.
    const isShared = known && kind === 'original' && !known.baseline.isChangedAtAnyDepth();
    const others = isShared ? known.places.slice(0, MAX_PLACES - 1) : undefined;
    const queue = known?.queue === this.#ofTurn ? this.#ofTurn : this.#queueOfTurn(kind);
    if (known) this.#forget(known);
    const baseline = isShared ? known.baseline : this.#record(object);
    if (!baseline) return;
    const watch = this.#newWatch(kind, baseline, place, bytes);
    if (others) watch.places.push(...others);
    watch.isEarly ||= known?.isEarly ?? false;
    this.#add(watch, queue);
    if (watch.isEarly || queue === this.#samples) this.#checkAfterRun(watch);
  }

  /** Starts to watch an object whose link has ended, using the link's baseline. */
  watchAfterLink(baseline: Baseline, place: Child, bytes: number): void {
    const known = this.#find(baseline.object);
    const watch = this.#newWatch('original', baseline, place, bytes);
    if (known && this.#check(known)) {
      watch.places.push(...known.places.filter((each) => each !== place).slice(0, MAX_PLACES - 1));
      this.#forget(known);
    }
    this.#add(watch, this.#laterQueue(watch));
  }

  /**
   * See `WatchHooks.offer`. If the object is already watched, it keeps its baseline, since it may
   * have changed already.
   */
  offer(kind: WatchKind, object: object, node: Node): void {
    // A copy of binary data is always a new object, so it cannot have a watch yet.
    const known = kind === 'binary' ? undefined : this.#find(object);
    const collection = collectionOf(node);
    if (known) {
      this.#countsOfTurn();
      this.#enqueue(known, this.#ofTurn);
    } else if (collection && this.wants(kind, object, collection)) {
      this.watch(kind, object, outermostOf(node), packedBytesOf(node));
    }
  }

  ignore(object: object): void {
    const watch = this.#find(object);
    if (watch) this.#forget(watch);
  }

  /**
   * Checks the originals of a cell one last time, before the cell is removed or is replaced by
   * `incoming`.
   */
  beforeRemoval(cell: Cell, undo: UndoLog | undefined, incoming: unknown): void {
    if (!(cell instanceof Child)) return;
    if (cell instanceof CachedEntry && cell.watches) this.#leave(cell, undo, incoming);
    if (this.#nestedPlaces === 0) return;
    for (const node of nodesOf(cell instanceof CachedEntry ? cell.decoded : cell))
      if (node.watches) this.#leave(node, undo, incoming);
  }

  /** Lets the watches of a value follow it to its new place. */
  moved(from: Child, to: Child, undo: UndoLog | undefined): void {
    const dormant = dormantWatches.get(from);
    // A value from another store may have that store's watches.
    const isFree = ({ queue }: Watch) => !queue || this.#queues.includes(queue);
    for (const watch of (watchesAt(from) ?? (dormant ? [dormant] : [])).filter(isFree)) {
      this.#revive(watch, to);
      undo?.note(() => this.#revive(watch, from));
    }
  }

  checkAll(): void {
    for (const watch of this.#all()) this.#check(watch);
  }

  close(): void {
    for (const watch of this.#all()) this.#forget(watch);
    this.#stopTimer();
  }

  #find(object: object): Watch | undefined {
    for (const queue of this.#queues) {
      const watch = queue.find(object);
      if (watch) return watch;
    }
    return undefined;
  }

  #all(): Watch[] {
    return this.#queues.flatMap((queue) => queue.all());
  }

  #newWatch(kind: WatchKind, baseline: Baseline, place: Child, bytes: number): Watch {
    const collection = collectionOf(place);
    const watch = new Watch(kind, baseline, place, bytes);
    if (this.#isAll) watch.line = callingLine();
    if (collection && this.#isEarly(collection)) {
      watch.isEarly = true;
      collection.watchedEarly++;
    }
    return watch;
  }

  #isEarly(collection: Collection): boolean {
    return !this.#isAll && collection.watchedEarly < EARLY_PER_COLLECTION;
  }

  #queueOfTurn(kind: WatchKind): WatchQueue {
    const isBulk = !this.#isAll && this.#countsOfTurn()[kind] > WATCHED_PER_TURN;
    return isBulk ? this.#samples : this.#ofTurn;
  }

  #laterQueue({ isEarly }: Watch): WatchQueue {
    if (isEarly) return this.#early;
    return this.#isAll || this.#keptInTick++ < WATCHED_PER_TURN ? this.#recent : this.#overflow;
  }

  #countsOfTurn(): Record<WatchKind, number> {
    if (this.#counts) return this.#counts;
    afterTurn(this.#endTurn);
    return (this.#counts = { original: 0, binary: 0, instance: 0 });
  }

  readonly #endTurn = (): void => {
    this.#counts = undefined;
    for (const queue of [this.#ofTurn, this.#samples]) {
      for (let watch; (watch = queue.oldest);) {
        if (this.#check(watch)) this.#enqueue(watch, this.#laterQueue(watch));
      }
    }
    this.#deliver();
  };

  /**
   * A program that only awaits resolved promises never lets the event loop turn, but must still get
   * warnings.
   */
  #checkAfterRun(watch: Watch): void {
    if (!this.#ofThisRun) {
      afterRun(() => {
        const watches = this.#ofThisRun ?? [];
        this.#ofThisRun = undefined;
        for (const each of watches) if (each.queue) this.#check(each);
        this.#deliver();
      });
    }
    (this.#ofThisRun ??= new Set()).add(watch);
  }

  /** Checks the watches in rotation, about `BYTES_PER_TICK` of them each second, so that it costs little. */
  #tick(): void {
    this.#countOfTick = this.#keptInTick = 0;
    this.#bytesOwed = Math.max(this.#bytesOwed - BYTES_PER_TICK, 0);
    const watches = this.#all();
    for (let left = watches.length; left > 0 && this.#bytesOwed < BYTES_PER_TICK; left--) {
      const watch = watches[(this.#lastChecked = (this.#lastChecked + 1) % watches.length)];
      this.#bytesOwed += watch.bytes;
      this.#check(watch);
    }
    if (watches.length === 0) this.#stopTimer();
    this.#deliver();
  }

  #stopTimer(): void {
    clearInterval(this.#timer);
    this.#timer = undefined;
  }

  /**
   * Reports a change if there is one, and returns whether the watch goes on. A change is not reported
   * if the object is in `incoming`, the value that is about to be stored.
   */
  #check(watch: Watch, incoming?: unknown): boolean {
    const { baseline, places, kind, line } = watch;
    const isChanged = baseline.isChangedAtAnyDepth();
    if ((!isChanged || this.#renews(watch)) && places.some(isStored)) return true;
    this.#forget(watch);
    if (!isChanged || this.#record(incoming)?.contains(baseline.object)) return false;
    for (const place of places.toReversed())
      if (statusOf(place) !== 'removed') this.#report({ problem: kind, place, line });
    return false;
  }

  /** Takes a new baseline if parts have only been replaced by equal ones, as by `a.list = [...a.list]`. */
  #renews(watch: Watch): boolean {
    const now = this.#record(watch.baseline.object);
    if (!now?.equals(watch.baseline) || now.hasExtrasAtAnyDepth()) return false;
    watch.baseline = now;
    return true;
  }

  #record(object: unknown): Baseline | undefined {
    try {
      const baseline = Baseline.of(object, this.#types);
      return baseline instanceof Baseline ? baseline : undefined;
    } catch {
      return undefined;
    }
  }

  #leave(place: Child, undo: UndoLog | undefined, incoming: unknown): void {
    for (const watch of watchesAt(place)?.slice() ?? []) {
      if (!this.#check(watch, incoming)) continue;
      if (watch.places.length === 1) this.#forget(watch);
      else {
        this.#unindex(watch, place);
        watch.places = watch.places.filter((other) => other !== place);
      }
      if (!(place instanceof CachedEntry) || place.isOpen) dormantWatches.set(place, watch);
      undo?.note(this.#revive, watch, place, undefined);
    }
  }

  /**
   * Adds a place to a watch, and drops its places that are no longer stored. Does nothing if the
   * object has a newer watch.
   */
  readonly #revive = (watch: Watch, place: Child): void => {
    if ((this.#find(watch.baseline.object) ?? watch) !== watch) return;
    const queue = watch.queue ?? this.#ofTurn;
    this.#forget(watch);
    watch.places = [place, ...watch.places.filter((other) => other !== place && isStored(other))];
    this.#countsOfTurn();
    this.#add(watch, queue);
  };

  #add(watch: Watch, queue: WatchQueue): void {
    for (const place of watch.places) {
      if (place.watches) place.watches.push(watch);
      else place.watches = listOf(watch);
      if (!(place instanceof CachedEntry)) this.#nestedPlaces++;
    }
    if (!this.#isAll) this.#keptEntries.add(watch);
    this.#enqueue(watch, queue);
    for (let old; (old = this.#keptEntries.watchToEnd());) if (this.#check(old)) this.#forget(old);
    this.#timer ??= Watches.#startTimer(new WeakRef(this));
  }

  /** The timer must not keep alive a store that the program has dropped. */
  static #startTimer(reference: WeakRef<Watches>): NodeJS.Timeout {
    const timer = setInterval(() => {
      const watches = reference.deref();
      if (watches) watches.#tick();
      else clearInterval(timer);
    }, TICK_MS);
    return timer.unref();
  }

  #enqueue(watch: Watch, queue: WatchQueue): void {
    if (watch.queue === queue) return;
    watch.queue?.remove(watch);
    queue.add(watch);
    // The newest watch of a turn stays whatever its size, since the program is likely to change that
    // object next.
    const spared = queue === this.#ofTurn || queue === this.#samples ? watch : undefined;
    for (let oldest; queue.isOverfull && (oldest = queue.oldest) && oldest !== spared;) {
      if (queue === this.#overflow || this.#check(oldest)) this.#forget(oldest);
      for (const place of oldest.places) releaseEntry(place);
    }
  }

  #forget(watch: Watch): void {
    if (!watch.queue) return;
    watch.queue.remove(watch);
    this.#keptEntries.delete(watch);
    this.#ofThisRun?.delete(watch);
    for (const place of watch.places) this.#unindex(watch, place);
  }

  #unindex(watch: Watch, place: Child): void {
    const { watches = [] } = place;
    if (watches.length > 1) watches.splice(watches.indexOf(watch), 1);
    else place.watches = undefined;
    if (!(place instanceof CachedEntry)) this.#nestedPlaces--;
  }
}

/** The watches of a node or entry. The cast is safe because only this file sets that field. */
function watchesAt(place: Child): Watch[] | undefined {
  return place.watches as Watch[] | undefined;
}

function isStored(place: Child): boolean {
  return collectionOf(place) !== undefined;
}
