import type { List } from '../../state/list.js';
import { MAX_SPREAD } from '../../state/value-list.js';
import type { Cell } from '../../state/node.js';
import { Baseline, cellOf, elementOf, isSame, isStoredAs } from './baseline.js';
import { Pace } from './link.js';
import { Merge } from './merge.js';

/** So many elements beside a change must be as they were, for it to be taken as one at an end. */
const PROBED = 8;

/** The baseline's `count` elements from `start` have become `added` others. */
interface Range {
  start: number;
  count: number;
  added: number;
}

/** For an array. What has changed is found as one range, and put where that range now lies in the copy. */
export class ListMerge extends Merge<List> {
  #hasGivenUp = false;

  all(): void {
    const then = this.baseline.values;
    const { length } = then;
    const now = this.#elements(0, this.#array.length);
    const isAt = (old: unknown, i: number) => isSame(now[i], old);
    const range = differing(then, now.length, isAt);
    if (!range) return;
    const kept = this.#lengthBeforePush(range, now);
    const head = kept === now.length ? range : differing(then, kept, isAt);
    if (head) this.attempt(() => this.#merge(head, now.slice(head.start, head.start + head.added)));
    if (kept === now.length || this.baseline.values.length !== kept) return;
    const tail = now.slice(kept);
    // What lies within the old length may have been assigned, and then shares the head's conflict.
    const isLost = this.#hasGivenUp && kept < length && head?.added !== 0;
    const end = { start: kept, count: 0, added: tail.length };
    this.attempt(() => (isLost ? this.#note(end, tail, []) : this.#push(tail)));
  }

  /**
   * Merges a change of length that looks like `push`, `pop`, `shift` or `unshift`, without going over
   * the other elements. If the guess is wrong, a later `all` puts it right. Tells whether it made one.
   */
  ends(): boolean {
    if (this.#affordsAll()) return false;
    const { length } = this.baseline.values;
    const growth = this.#array.length - length;
    const shared = Math.min(length, length + growth);
    const [added, count] = [Math.max(growth, 0), Math.max(-growth, 0)];
    const isKept = (from: number, offset: number) =>
      this.baseline.values
        .slice(Math.max(from, 0), from + PROBED)
        .slice(0, shared)
        .every((old, i) => isSame(elementOf(this.#array, Math.max(from, 0) + i + offset), old));
    const isAtEnd = isKept(shared - PROBED, 0);
    if (!isAtEnd && !(isKept(length - PROBED, growth) && isKept(count, growth))) return false;
    const start = isAtEnd ? shared : 0;
    const at = isAtEnd ? this.node.size - count : 0;
    if (!this.#isInStore(start, count, at)) return false;
    this.attempt(() => this.#replace(at, { start, count, added }, this.#elements(start, added)));
    return true;
  }

  /**
   * Merges one element of an array that has kept its length. The change may be part of a sort, in which
   * objects keep their nodes only by a full merge, so that is preferred as often as it can be afforded.
   */
  index(index: number): void {
    if (this.#affordsAll()) return this.all();
    if (!this.#isInStore(index, 1, index)) return;
    const range = { start: index, count: 1, added: 1 };
    this.attempt(() => this.#replace(index, range, this.#elements(index, 1)));
  }

  #affordsAll(): boolean {
    return (this.link.guessPace ??= new Pace()).isDue(this.baseline.cost);
  }

  get #array(): unknown[] {
    return this.baseline.object as unknown[];
  }

  #elements(start: number, count: number): unknown[] {
    return Array.from({ length: count }, (_, i) => elementOf(this.#array, start + i));
  }

  /** Elements that were pushed after another change go to the copy's end, and so are merged apart. */
  #lengthBeforePush({ start, count }: Range, now: unknown[]): number {
    const then = this.baseline.values;
    if (count === 0 || start + count < then.length) return now.length;
    const last = now.findLastIndex((value) => isSame(value, then.at(-1)));
    const isInPlace = then.some((old, i) => i > start && i < now.length && isSame(now[i], old));
    const kept = last >= start && !isInPlace ? last + 1 : Math.min(then.length, now.length);
    const old = new Set(then.slice(start).map(objectOf));
    return now.slice(kept).some((value) => old.has(value)) ? now.length : kept;
  }

  #push(items: unknown[]): void {
    const range = { start: this.baseline.values.length, count: 0, added: items.length };
    this.#replace(this.node.size, range, items);
  }

  #merge(range: Range, items: unknown[]): void {
    const { start, count } = range;
    const { node } = this;
    const then = this.baseline.values;
    if (count === 0 && start === then.length) return this.#push(items);
    const theirs = differing(then, node.size, (old, i) => isCellOf(old, cellOf(node, i)));
    if (!theirs || start + count <= theirs.start) return this.#replace(start, range, items);
    if (start >= theirs.start + theirs.count)
      return this.#replace(start + theirs.added - theirs.count, range, items);
    // Both have changed this range. That is no conflict if they have assigned to different indexes.
    const changed = [...items.keys()].filter((i) => !isSame(items[i], then[start + i]));
    const isInPlace = count === items.length && theirs.count === theirs.added;
    if (!isInPlace || !changed.every((i) => this.#isUnchanged(start + i, start + i)))
      return this.#giveUp(range, items);
    for (const i of changed)
      this.#replace(start + i, { start: start + i, count: 1, added: 1 }, [items[i]]);
  }

  /** Replaces a range that lies at `at` in the copy. An object that stays in it keeps its node. */
  #replace(at: number, range: Range, items: unknown[]): void {
    const { node, link } = this;
    const { start, count } = range;
    const { from, dropped } = this.#match(range, items);
    if (!dropped.every((i) => this.#isUnchanged(start + i, at + i)))
      return this.#giveUp(range, items);
    const mutation = this.mutationOf(node);
    const fresh = items.filter((_, i) => from[i] < 0);
    if (fresh.length === items.length) mutation.splice(at, count, items);
    else {
      // The new elements come in after the range, all are sorted into place, and the dropped cut off.
      mutation.splice(at + count, 0, fresh);
      let next = count;
      const inRange = [...from.map((old) => (old < 0 ? next++ : old)), ...dropped];
      const order = Array.from({ length: node.size }, (_, i) =>
        i < at || i >= at + inRange.length ? i : at + inRange[i - at],
      );
      if (order.some((old, i) => old !== i)) mutation.apply({ type: 'sort', order });
      mutation.splice(at + items.length, dropped.length, []);
    }
    const recorded = this.#note(range, items, from);
    recorded.forEach((then, i) => link.linkPart(then, cellOf(node, at + i)));
  }

  #giveUp(range: Range, items: unknown[]): void {
    this.#hasGivenUp = true;
    this.#note(range, items, this.#match(range, items).from);
    this.conflict();
  }

  /** For each item the index in the range that its object had, or -1; and the indexes that are left over. */
  #match({ start, count }: Range, items: unknown[]): { from: number[]; dropped: number[] } {
    const old = this.baseline.values.slice(start, start + count);
    const indexes = new Map<unknown, number[]>();
    for (let i = count - 1; i >= 0; i--) {
      const then = old[i];
      if (then instanceof Baseline && !indexes.get(then.object)?.push(i))
        indexes.set(then.object, [i]);
    }
    const from = items.map((item) => indexes.get(item)?.pop() ?? -1);
    const kept = new Set(from);
    return { from, dropped: [...old.keys()].filter((i) => !kept.has(i)) };
  }

  /** Puts the items in the baseline, and gives what it has recorded for them. */
  #note({ start, count }: Range, items: unknown[], from: number[]): unknown[] {
    const { values } = this.baseline;
    const recorded = items.map((item, i) =>
      from[i] >= 0 ? values[start + from[i]] : this.record(item),
    );
    const removed = this.#splice(start, count, recorded);
    this.onRollback(() => this.#splice(start, recorded.length, removed));
    return recorded;
  }

  #splice(start: number, count: number, added: unknown[]): unknown[] {
    const { values } = this.baseline;
    if (start === 0 && count === 1 && added.length === 0) return [values.shift()];
    if (added.length < MAX_SPREAD) return values.splice(start, count, ...added);
    this.baseline.values = values.slice(0, start).concat(added, values.slice(start + count));
    return values.slice(start, start + count);
  }

  #isInStore(start: number, count: number, at: number): boolean {
    const old = this.baseline.values.slice(start, start + count);
    const isInside = at >= 0 && at + count <= this.node.size;
    return isInside && old.every((then, i) => isCellOf(then, cellOf(this.node, at + i)));
  }

  #isUnchanged(index: number, at: number): boolean {
    return isStoredAs(this.baseline.values[index], cellOf(this.node, at));
  }
}

/** What is left between the common start and the common end of the baseline and another sequence. */
function differing(
  then: unknown[],
  length: number,
  isAt: (old: unknown, index: number) => boolean,
): Range | undefined {
  const shorter = Math.min(then.length, length);
  let [start, end] = [0, 0];
  while (start < shorter && isAt(then[start], start)) start++;
  while (end < shorter - start && isAt(then[then.length - 1 - end], length - 1 - end)) end++;
  const [count, added] = [then.length - start - end, length - start - end];
  return count === 0 && added === 0 ? undefined : { start, count, added };
}

/** Whether a cell is the copy of this very element, whatever has changed inside it. */
function isCellOf(then: unknown, cell: Cell): boolean {
  if (then instanceof Baseline) return then.link?.place === cell;
  return isStoredAs(then, cell);
}

function objectOf(then: unknown): unknown {
  return then instanceof Baseline ? then.object : then;
}
