import type { List } from '../../state/list.js';
import type { Cell } from '../../state/node.js';
import { MAX_SPREAD } from '../../state/value-list.js';
import { Baseline, cellOf, elementOf, isSame, isStoredAs } from './baseline.js';
import { ComparisonBudget } from './link.js';
import { Merge } from './merge.js';

/**
 * `changeAtEnd` takes a change for a push, pop, shift or unshift only if this many neighbouring
 * elements are unchanged.
 */
const PROBED_ELEMENTS = 8;

/** A change like a splice: at `start`, `count` elements of the baseline were replaced by `added` elements. */
interface ChangedRange {
  start: number;
  count: number;
  added: number;
}

/**
 * For an array. It finds the change as one range of elements, and applies it where that range now lies
 * in the copy.
 */
export class ListMerge extends Merge<List> {
  #hasGivenUp = false;

  all(): void {
    const before = this.baseline.values;
    const { length } = before;
    const now = this.#elements(0, this.#array.length);
    const isAt = (old: unknown, i: number) => isSame(now[i], old);
    const range = changedRange(before, now.length, isAt);
    if (!range) return;
    const kept = this.#lengthBeforePush(range, now);
    const head = kept === now.length ? range : changedRange(before, kept, isAt);
    if (head) this.tryStep(() => this.#merge(head, now.slice(head.start, head.start + head.added)));
    if (kept === now.length || this.baseline.values.length !== kept) return;
    const tail = now.slice(kept);
    // If `tail` starts within the old length, its elements may have been assigned by index and not
    // pushed. So if `head` has conflicted, `tail` is not saved either.
    const isLost = this.#hasGivenUp && kept < length && head?.added !== 0;
    const end = { start: kept, count: 0, added: tail.length };
    this.tryStep(() => (isLost ? this.#note(end, tail, []) : this.#push(tail)));
  }

  /**
   * Merges a change of length that looks like `push`, `pop`, `shift` or `unshift`, without comparing
   * the other elements. If the guess is wrong, a later `all` corrects it. Returns false if it made no
   * guess.
   */
  changeAtEnd(): boolean {
    if (this.#affordsAll()) return false;
    const { length } = this.baseline.values;
    const growth = this.#array.length - length;
    const shared = Math.min(length, length + growth);
    const [added, count] = [Math.max(growth, 0), Math.max(-growth, 0)];
    const isKept = (from: number, offset: number) =>
      this.baseline.values
        .slice(Math.max(from, 0), from + PROBED_ELEMENTS)
        .slice(0, shared)
        .every((old, i) => isSame(elementOf(this.#array, Math.max(from, 0) + i + offset), old));
    const isAtEnd = isKept(shared - PROBED_ELEMENTS, 0);
    if (!isAtEnd && !(isKept(length - PROBED_ELEMENTS, growth) && isKept(count, growth)))
      return false;
    const start = isAtEnd ? shared : 0;
    const at = isAtEnd ? this.node.size - count : 0;
    if (!this.#isInStore(start, count, at)) return false;
    this.tryStep(() => this.#replace(at, { start, count, added }, this.#elements(start, added)));
    return true;
  }

  /**
   * Merges one element of an array that has kept its length. The change may be part of a sort, and
   * only a full merge lets sorted objects keep their nodes. So it makes a full merge whenever the
   * budget allows.
   */
  index(index: number): void {
    if (this.#affordsAll()) return this.all();
    if (!this.#isInStore(index, 1, index)) return;
    const range = { start: index, count: 1, added: 1 };
    this.tryStep(() => this.#replace(index, range, this.#elements(index, 1)));
  }

  #affordsAll(): boolean {
    return (this.link.fullMergeBudget ??= new ComparisonBudget()).isDue(this.baseline.cost);
  }

  get #array(): unknown[] {
    return this.baseline.object as unknown[];
  }

  #elements(start: number, count: number): unknown[] {
    return Array.from({ length: count }, (_, i) => elementOf(this.#array, start + i));
  }

  /**
   * If the program changed the array and then also pushed to it, this is its length before the
   * pushes. Pushed elements go to the end of the copy, so they are merged separately.
   */
  #lengthBeforePush({ start, count }: ChangedRange, now: unknown[]): number {
    const before = this.baseline.values;
    if (count === 0 || start + count < before.length) return now.length;
    const last = now.findLastIndex((value) => isSame(value, before.at(-1)));
    const isInPlace = before.some((old, i) => i > start && i < now.length && isSame(now[i], old));
    const kept = last >= start && !isInPlace ? last + 1 : Math.min(before.length, now.length);
    const old = new Set(before.slice(start).map(objectOf));
    return now.slice(kept).some((value) => old.has(value)) ? now.length : kept;
  }

  #push(items: unknown[]): void {
    const range = { start: this.baseline.values.length, count: 0, added: items.length };
    this.#replace(this.node.size, range, items);
  }

  #merge(range: ChangedRange, items: unknown[]): void {
    const { start, count } = range;
    const { node } = this;
    const before = this.baseline.values;
    if (count === 0 && start === before.length) return this.#push(items);
    const theirs = changedRange(before, node.size, (old, i) => isCellOf(old, cellOf(node, i)));
    if (!theirs || start + count <= theirs.start) return this.#replace(start, range, items);
    if (start >= theirs.start + theirs.count)
      return this.#replace(start + theirs.added - theirs.count, range, items);
    // Both the original and the copy have changed in this range. That is no conflict if they only
    // assigned to different indexes.
    const changed = [...items.keys()].filter((i) => !isSame(items[i], before[start + i]));
    const isInPlace = count === items.length && theirs.count === theirs.added;
    if (!isInPlace || !changed.every((i) => this.#isUnchanged(start + i, start + i)))
      return this.#giveUp(range, items);
    for (const i of changed)
      this.#replace(start + i, { start: start + i, count: 1, added: 1 }, [items[i]]);
  }

  /** Replaces a range that lies at `at` in the copy. An object that stays in it keeps its node. */
  #replace(at: number, range: ChangedRange, items: unknown[]): void {
    const { node, link } = this;
    const { start, count } = range;
    const { from, dropped } = this.#match(range, items);
    if (!dropped.every((i) => this.#isUnchanged(start + i, at + i)))
      return this.#giveUp(range, items);
    const mutation = this.mutationOf(node);
    const fresh = items.filter((_, i) => from[i] < 0);
    if (fresh.length === items.length) mutation.splice(at, count, items);
    else {
      // Insert the new elements after the range, sort everything into place, then cut off the dropped ones.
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
    recorded.forEach((before, i) => link.linkPart(before, cellOf(node, at + i)));
  }

  #giveUp(range: ChangedRange, items: unknown[]): void {
    this.#hasGivenUp = true;
    this.#note(range, items, this.#match(range, items).from);
    this.conflict();
  }

  /**
   * Matches items to old elements by identity. `from` has each item's old index within the range, or
   * -1 for a new item. `dropped` has the old indexes that no item matches.
   */
  #match({ start, count }: ChangedRange, items: unknown[]): { from: number[]; dropped: number[] } {
    const old = this.baseline.values.slice(start, start + count);
    const indexes = new Map<unknown, number[]>();
    for (let i = count - 1; i >= 0; i--) {
      const before = old[i];
      if (before instanceof Baseline && !indexes.get(before.object)?.push(i))
        indexes.set(before.object, [i]);
    }
    const from = items.map((item) => indexes.get(item)?.pop() ?? -1);
    const kept = new Set(from);
    return { from, dropped: [...old.keys()].filter((i) => !kept.has(i)) };
  }

  /** Puts the items in the baseline, and returns what it recorded for them. */
  #note({ start, count }: ChangedRange, items: unknown[], from: number[]): unknown[] {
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
    return isInside && old.every((before, i) => isCellOf(before, cellOf(this.node, at + i)));
  }

  #isUnchanged(index: number, at: number): boolean {
    return isStoredAs(this.baseline.values[index], cellOf(this.node, at));
  }
}

/** The range in which the baseline and another sequence differ, after skipping their common start and end. */
function changedRange(
  before: unknown[],
  length: number,
  isAt: (old: unknown, index: number) => boolean,
): ChangedRange | undefined {
  const shorter = Math.min(before.length, length);
  let [start, end] = [0, 0];
  while (start < shorter && isAt(before[start], start)) start++;
  while (end < shorter - start && isAt(before[before.length - 1 - end], length - 1 - end)) end++;
  const [count, added] = [before.length - start - end, length - start - end];
  return count === 0 && added === 0 ? undefined : { start, count, added };
}

/** Whether a cell is the stored copy of the element `before`, even if its contents have changed since. */
function isCellOf(before: unknown, cell: Cell): boolean {
  if (before instanceof Baseline) return before.link?.place === cell;
  return isStoredAs(before, cell);
}

function objectOf(before: unknown): unknown {
  return before instanceof Baseline ? before.object : before;
}
