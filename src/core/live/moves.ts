import type { Encodable } from '../codec/encoder.js';
import { HOLE } from '../codec/format.js';
import { noteOwnState, statusOf } from '../state/ancestry.js';
import { haveSameContents } from '../state/compare.js';
import {
  CachedEntry,
  type Cell,
  Container,
  currentNodeOf,
  Node,
  type NodeHandle,
} from '../state/node.js';
import type { Host } from './host.js';
import { afterRun } from './run.js';

// Storing a live value makes a copy. If the value has already been removed from its first place, or is
// removed before the run ends, its handle moves to that copy. So after `done.push(queue.shift())`, a
// job that the program holds is still live.

/** The part of a `Handle` that a move reads and changes. Every `NodeHandle` is a `Movable`. */
export interface Movable extends NodeHandle, Encodable {
  node: Node;
  host: Host;
  /** Set for a collection, which never moves. */
  readonly anchor: object | undefined;
  aliases: Movable[] | undefined;
  status(): ReturnType<typeof statusOf>;
  refreshLive(): void;
}

interface Destination {
  node: Node;
  host: Host;
}

const MAX_REMEMBERED_COPIES = 4;

/** The copies that this run has made of values that are still in their first place. */
let copies: WeakMap<Node, Destination[]> | undefined;

/** Called when a live value has been copied to `node`. */
export function noteCopy(source: Movable, node: Node, host: Host): void {
  if (source.anchor) return;
  if (source.status() !== 'stored') return move(source.node, node, host);
  if (!copies) afterRun(() => (copies = undefined));
  copies ??= new WeakMap();
  const earlier = copies.get(source.node)?.slice(0, MAX_REMEMBERED_COPIES - 1) ?? [];
  copies.set(source.node, [{ node, host }, ...earlier]);
}

/** Called with the cells that an edit removed. Each part that has an unchanged copy moves to that copy. */
export function followRemoved(cells: readonly Cell[]): void {
  if (!copies) return;
  for (const cell of cells) {
    const value = cell instanceof CachedEntry ? cell.decoded : cell;
    if (!(value instanceof Node) || currentNodeOf(value) !== value) continue;
    const copy = copies
      .get(value)
      ?.find(({ node }) => statusOf(node) === 'stored' && haveSameContents(value, node));
    if (copy) move(value, copy.node, copy.host);
    else if (value instanceof Container) followRemoved(value.cells());
  }
}

/** Moves the handles of a value and all its parts to a copy that has the same contents. */
function move(original: Node, to: Node, host: Host): void {
  const from = currentNodeOf(original);
  // A part that has already been stored again by itself stays where it is.
  if (from !== original && statusOf(from) === 'stored') return;
  const source = (from.holder as Movable | undefined)?.host;
  const undo = rebind(from, to, host);
  if (undo) for (const each of new Set([source, host])) each?.draft?.undo.note(undo);
  if (!(from instanceof Container && to instanceof Container)) return;
  const targets = to.cells().filter((cell) => cell !== HOLE);
  from
    .cells()
    .filter((cell) => cell !== HOLE)
    .forEach((child, i) => child instanceof Node && move(child, targets[i] as Node, host));
}

/**
 * Points the handles of `from` to `to`. The old node keeps pointing to them, so that a removed
 * value still leads to its parts. Returns a function that undoes this. Only the first call of that
 * function has an effect, since a move between two stores may be rolled back by both.
 */
export function rebind(from: Node, to: Node, host: Host): (() => void) | undefined {
  host.lateEdits.moved(from, to);
  const first = from.holder as Movable | undefined;
  if (!first) return undefined;
  const moved = [first, ...(first.aliases ?? [])];
  const oldHost = first.host;
  const resident = to.holder as Movable | undefined;
  const residentAliases = resident?.aliases;
  if (resident) resident.aliases = [...(residentAliases ?? []), ...moved];
  else to.holder = first;
  point(moved, to, host);
  if (first.hasOwnState) noteOwnState(to);
  let isUndone = false;
  return () => {
    if (isUndone) return;
    isUndone = true;
    // If the handle has since moved again, in a store that is not rolling back, leave it there.
    if (first.node !== to) return void (from.holder = undefined);
    if (resident) resident.aliases = residentAliases;
    else to.holder = undefined;
    point(moved, from, oldHost);
  };
}

function point(handles: Movable[], node: Node, host: Host): void {
  for (const handle of handles) {
    handle.node = node;
    handle.host = host;
    handle.refreshLive();
  }
}
