import { HOLE, isPrimitive } from '../codec/format.js';
import { knownOriginOf } from '../codec/origin.js';
import type { List } from '../state/list.js';
import { CachedEntry, currentNodeOf, Node } from '../state/node.js';
import { outermostOrigin } from '../state/origins.js';
import { isRoot } from '../state/root.js';
import type { ArrayHandle } from './array.js';
import { expose } from './expose.js';
import { handleOf, receiverOf } from './handle.js';
import { hiddenMembers } from './members.js';
import { cannotStore } from './refusals.js';

// The array methods that a live array replaces. Those that change the array must be one commit each,
// and those that search it must also find an element by its original. The other native methods work
// through the proxy as they are.

type Compare = (a: unknown, b: unknown) => number;

const RESIZED =
  'its length changed while it was sorted. The compare function must not change the array';

const arrayOf = (receiver: unknown) => receiverOf<ArrayHandle>(receiver);

export const arrayMembers = hiddenMembers({
  push(...values: unknown[]): number {
    return arrayOf(this).change((mutation) => {
      mutation.splice(mutation.node.size, 0, values);
      return mutation.node.size;
    });
  },

  unshift(...values: unknown[]): number {
    return arrayOf(this).change((mutation) => {
      mutation.splice(0, 0, values);
      return mutation.node.size;
    });
  },

  pop(): unknown {
    return takeOne(arrayOf(this), (size) => size - 1);
  },

  shift(): unknown {
    return takeOne(arrayOf(this), () => 0);
  },

  splice(...args: unknown[]): unknown[] {
    const handle = arrayOf(this);
    return handle.changeAt(0, Infinity, (mutation) => {
      const { size } = mutation.node;
      const start = clampIndex(args[0], size, 0);
      const wanted = args.length === 1 ? size : toInteger(args[1]);
      const count = Math.min(Math.max(wanted, 0), size - start);
      const removed = new Array<unknown>(count);
      elements(handle, start, count).forEach((value, i) => value !== HOLE && (removed[i] = value));
      mutation.splice(start, count, args.slice(2));
      return removed;
    });
  },

  fill(value: unknown, from?: unknown, to?: unknown): unknown {
    const handle = arrayOf(this);
    const isWhole = from === undefined && to === undefined;
    handle.changeAt(0, isWhole ? 0 : Infinity, (mutation) => {
      const { size } = mutation.node;
      const start = clampIndex(from, size, 0);
      const count = Math.max(clampIndex(to, size, size) - start, 0);
      mutation.splice(start, count, new Array<unknown>(count).fill(value));
    });
    return this;
  },

  copyWithin(target: unknown, from: unknown, to?: unknown): unknown {
    const handle = arrayOf(this);
    handle.changeAt(0, Infinity, (mutation) => {
      const { size } = mutation.node;
      const at = clampIndex(target, size, 0);
      const start = clampIndex(from, size, 0);
      const count = Math.max(Math.min(clampIndex(to, size, size) - start, size - at), 0);
      if (at !== start) mutation.splice(at, count, elements(handle, start, count));
    });
    return this;
  },

  reverse(): unknown {
    const handle = arrayOf(this);
    handle.change((mutation) => {
      if (!isPalindrome(handle.readAll())) mutation.apply({ type: 'reverse' });
    });
    return this;
  },

  sort(compare?: Compare): unknown {
    // Lets the native method throw its own error for a bad argument.
    [].sort(compare);
    const handle = arrayOf(this);
    handle.change((mutation) => {
      const order = sortedOrder(elements(handle, 0, handle.readAll().size), compare);
      if (order.length !== mutation.node.size) throw cannotStore(mutation.node, [], RESIZED);
      if (order.some((from, to) => from !== to)) mutation.apply({ type: 'sort', order });
    });
    return this;
  },

  indexOf(value: unknown, from?: unknown): number {
    const list = listToSearch(this);
    return search(list, value, clampIndex(from, list.size, 0), 1, false);
  },

  lastIndexOf(value: unknown, ...rest: unknown[]): number {
    const list = listToSearch(this);
    const from = rest.length > 0 ? toInteger(rest[0]) : -1;
    return search(
      list,
      value,
      from < 0 ? list.size + from : Math.min(from, list.size - 1),
      -1,
      false,
    );
  },

  includes(value: unknown, from?: unknown): boolean {
    const list = listToSearch(this);
    return search(list, value, clampIndex(from, list.size, 0), 1, true) >= 0;
  },
});

function listToSearch(receiver: unknown): List {
  const handle = arrayOf(receiver);
  return handle.readPositions(handle.readAll());
}

function toInteger(value: unknown): number {
  return Math.trunc(+(value as number)) || 0;
}

/** An index from 0 to `size`, for an argument that may count from the end. */
function clampIndex(value: unknown, size: number, otherwise: number): number {
  const index = value === undefined ? otherwise : toInteger(value);
  return index < 0 ? Math.max(size + index, 0) : Math.min(index, size);
}

/** The live values of a range, with `HOLE` for each hole. */
function elements({ host, node }: ArrayHandle, start: number, count: number): unknown[] {
  const values: unknown[] = [];
  for (let index = start; index < start + count; index++) {
    const slot = node.slotOf(index);
    values.push(slot < 0 ? HOLE : expose(host, node, slot));
  }
  return values;
}

function takeOne(handle: ArrayHandle, indexFor: (size: number) => number): unknown {
  return handle.change((mutation) => {
    const list = handle.readAt(indexFor(mutation.node.size));
    if (list.size === 0) return undefined;
    const start = indexFor(list.size);
    const value = expose(handle.host, list, list.slotOf(start));
    mutation.apply({ type: 'splice', start, count: 1, items: [] });
    return value;
  });
}

function peek(list: List, index: number): unknown {
  const slot = list.slotOf(index);
  return slot < 0 ? HOLE : list.peekAt(slot);
}

function isPalindrome(list: List): boolean {
  for (let low = 0, high = list.size - 1; low < high; low++, high--) {
    if (!Object.is(peek(list, low), peek(list, high))) return false;
  }
  return true;
}

/** The indexes in the order that a native sort gives: the other values, then `undefined`, then the holes. */
function sortedOrder(values: unknown[], compare: Compare | undefined): number[] {
  const where = (test: (value: unknown) => boolean) =>
    [...values.keys()].filter((i) => test(values[i]));
  const order = where((value) => value !== undefined && value !== HOLE);
  if (compare) order.sort((a, b) => compare(values[a], values[b]));
  else if (order.length > 1) {
    const texts = values.map(String);
    order.sort((a, b) => (texts[a] < texts[b] ? -1 : texts[a] > texts[b] ? 1 : 0));
  }
  return order.concat(
    where((value) => value === undefined),
    where((value) => value === HOLE),
  );
}

/**
 * Finds the index of `value`, or else of a stored copy with the same origin (see codec/origin.ts).
 * With `isLoose` it compares as `includes` does: `NaN` equals itself, and a hole equals
 * `undefined`.
 */
function search(list: List, value: unknown, start: number, step: number, isLoose: boolean): number {
  const find = (matches: (index: number) => boolean) => {
    for (let index = start; index >= 0 && index < list.size; index += step) {
      if (matches(index)) return index;
    }
    return -1;
  };
  if (isPrimitive(value)) {
    return find((index) => {
      const element = peek(list, index);
      return (
        element === value || (isLoose && Object.is(element === HOLE ? undefined : element, value))
      );
    });
  }
  const node = handleOf(value)?.node;
  const cellAt = (index: number) => list.cellAt(list.firstSlot + index);
  const exact = node ? find((index) => nodeIn(cellAt(index)) === node) : -1;
  const origin = node ? node.origin : typeof value === 'object' && knownOriginOf(value);
  return exact >= 0 || !origin
    ? exact
    : find((index) => originAt(list, list.firstSlot + index) === origin);
}

function nodeIn(cell: unknown): Node | undefined {
  const value = cell instanceof CachedEntry ? cell.decoded : cell;
  return value instanceof Node ? currentNodeOf(value) : undefined;
}

function originAt(list: List, slot: number): number | undefined {
  const cell = list.cellAt(slot);
  if (cell === null && isRoot(list))
    return outermostOrigin(list.entries.originsAt(list.rowAt(slot)));
  return cell instanceof CachedEntry && !cell.isOpen
    ? outermostOrigin(cell.origins)
    : nodeIn(cell)?.origin;
}
