import type { Primitive } from '../codec/format.js';
import { newOrigin } from '../codec/origin.js';
import { formatPath } from '../codec/path.js';
import { expect } from '../codec/reader.js';
import { CachedEntry, type Child, Container, Node, type Value } from './node.js';

// Questions about a node that are answered by walking through its parents: its entry, its path, and
// whether it is still in the store.

/** `removed` means that this thread removed the value, and `stale` that another process did. */
export type NodeStatus = 'stored' | 'removed' | 'stale';

const NO_PATH: readonly Primitive[] = [];

/**
 * For error messages: where a value was when another process removed it. Recorded only for values
 * that are in use.
 */
const formerPlaces = new WeakMap<Child, [container: Node, key: Primitive]>();

/** Detaches a value that an edit has taken out of `container`, where it had this key. */
export function noteRemoval(
  child: Child,
  container: Node,
  key: Primitive,
  isRemote: boolean,
): void {
  child.parent = undefined;
  child.stale = isRemote;
  if (!isRemote) return;
  const isInUse =
    child instanceof CachedEntry
      ? child.isInUse
      : ((child as Node).holder ?? child.link ?? child.watches) !== undefined;
  if (isInUse) formerPlaces.set(child, [container, key]);
}

/** Follows a path down from `value`, skipping the first `start` keys. Throws unless it ends at a node. */
export function nodeAt(value: Value, path: readonly Primitive[], start: number): Node {
  for (let i = start; ; i++) {
    expect(value instanceof Node, 'a path that leads to an object');
    if (i === path.length) return value;
    const slot: number = value instanceof Container ? value.slotOf(path[i]) : -1;
    value = slot < 0 ? undefined : (value as Container).valueAt(slot);
  }
}

/** A node's origin. A node that has none is given a new one. */
export function originFor(node: Node): number {
  if (node.origin !== 0) return node.origin;
  noteNewOrigins(node);
  return (node.origin = newOrigin());
}

/** Call after giving origins to a node or its parts, so that they are saved when the entry is evicted. */
export function noteNewOrigins(node: Node): void {
  const entry = entryOf(node);
  if (entry?.owner) entry.owner.touch(entry).hasNewOrigins = true;
}

/** Keeps a node's entry in memory for as long as `NodeHandle.hasOwnState` is true. */
export function noteOwnState(node: Node): void {
  const entry = entryOf(node);
  if (!entry?.owner) return;
  entry.mayHaveOwnState = true;
  entry.owner.touch(entry);
}

/** The outermost ancestor. For a value that is in the store, this is the root of its collection. */
export function topOf(child: Child): Child {
  while (child.parent) child = child.parent;
  return child;
}

/** Whether a node is part of a collection that has not been dropped. */
export function isStored(node: Child): boolean {
  const { collection } = topOf(node);
  return collection !== undefined && !collection.isDropped;
}

export function statusOf(node: Child): NodeStatus {
  if (isStored(node)) return 'stored';
  return topOf(node).stale ? 'stale' : 'removed';
}

/** The entry that contains a node, even if that entry has been removed. Undefined for a root. */
export function entryOf(node: Node): CachedEntry | undefined {
  let { parent } = node;
  while (parent instanceof Container) parent = parent.parent;
  return parent;
}

/** The entry, if `value` is an entry's whole value. Otherwise `value` itself. */
export function outermostOf(value: Child): Child {
  return value.parent instanceof CachedEntry ? value.parent : value;
}

/** The keys and indexes that lead from the outermost ancestor down to a node. */
export function pathOf(node: Child): readonly Primitive[] {
  if (!node.parent) return NO_PATH;
  const path: Primitive[] = [];
  for (let child: Child = node; child.parent; child = child.parent) {
    if (!(child.parent instanceof CachedEntry)) path.push(child.parent.keyOf(child));
  }
  return path.reverse();
}

/**
 * The path to a node, followed by `keys`, as text for a message: `users.ada.tags[0]`. If this
 * thread has removed the value, the path starts with the word `value`.
 */
export function describePlace(node: Child, keys: readonly Primitive[] = []): string {
  const top = topOf(node);
  const path = [...pathOf(node), ...keys];
  const former = formerPlaces.get(top);
  if (former) return describePlace(former[0], [former[1], ...path]);
  return formatPath(top.collection?.name ?? 'value', path);
}

/** A lazy `describePlace`, for callers that need the text only if they throw. */
export function placeOf(node: Child): () => string {
  return () => describePlace(node);
}

/** Whether `node` is `ancestor` or lies inside it. */
export function isWithin(node: Child | undefined, ancestor: Node): boolean {
  while (node && node !== ancestor) node = node.parent;
  return node !== undefined;
}
