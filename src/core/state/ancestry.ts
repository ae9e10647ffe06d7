import type { Primitive } from '../codec/format.js';
import { newOrigin } from '../codec/origin.js';
import { formatPath } from '../codec/path.js';
import { expect } from '../codec/reader.js';
import { CachedEntry, type Child, Container, Node, type Value } from './node.js';

/** `removed` is by this thread, `stale` by another process. */
export type NodeStatus = 'stored' | 'removed' | 'stale';

const NO_PATH: readonly Primitive[] = [];

/** Where values in use lay when another process removed them. Only messages need it. */
const formerPlaces = new WeakMap<Child, [container: Node, key: Primitive]>();

/** For a value that an edit has taken out of a container, where it lay under `key`. */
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

/** The node that a path leads to, from the key at `start` on. */
export function nodeAt(value: Value, path: readonly Primitive[], start: number): Node {
  for (let i = start; ; i++) {
    expect(value instanceof Node, 'a path that leads to an object');
    if (i === path.length) return value;
    const slot: number = value instanceof Container ? value.slotOf(path[i]) : -1;
    value = slot < 0 ? undefined : (value as Container).valueAt(slot);
  }
}

/** A node's origin, which it gets now if it has none. */
export function originFor(node: Node): number {
  if (node.origin !== 0) return node.origin;
  noteNewOrigins(node);
  return (node.origin = newOrigin());
}

/** Makes sure that origins which were just given to parts of a node outlast its entry's eviction. */
export function noteNewOrigins(node: Node): void {
  const entry = entryOf(node);
  if (entry?.owner) entry.owner.touch(entry).hasNewOrigins = true;
}

/** Keeps a node's entry in memory for as long as its holder has state of its own. */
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

/** The top-level entry that a node lies or lay in. Undefined for a root. */
export function entryOf(node: Node): CachedEntry | undefined {
  let { parent } = node;
  while (parent instanceof Container) parent = parent.parent;
  return parent;
}

/** What the container's slot holds for a value: its entry, if it is the whole of one. */
export function outermostOf(value: Child): Child {
  return value.parent instanceof CachedEntry ? value.parent : value;
}

/** The keys and indexes from the top down to a node. */
export function pathOf(node: Child): readonly Primitive[] {
  if (!node.parent) return NO_PATH;
  const path: Primitive[] = [];
  for (let child: Child = node; child.parent; child = child.parent) {
    if (!(child.parent instanceof CachedEntry)) path.push(child.parent.keyOf(child));
  }
  return path.reverse();
}

/**
 * The way to a node and on through `keys`, for a message. A value that this thread removed is only
 * called `value`.
 */
export function describePlace(node: Child, keys: readonly Primitive[] = []): string {
  const top = topOf(node);
  const path = [...pathOf(node), ...keys];
  const former = formerPlaces.get(top);
  if (former) return describePlace(former[0], [former[1], ...path]);
  return formatPath(top.collection?.name ?? 'value', path);
}

/** Describes a node's place only if a message comes to need it. */
export function placeOf(node: Child): () => string {
  return () => describePlace(node);
}

/** Whether `node` is `ancestor` or lies inside it. */
export function isWithin(node: Child | undefined, ancestor: Node): boolean {
  while (node && node !== ancestor) node = node.parent;
  return node !== undefined;
}
