import { HOLE, type Packed } from '../codec/format.js';
import { haveSameContents } from '../state/encode.js';
import { birthOf, Entry, entryAt, valueAt } from '../state/entry.js';
import { List } from '../state/list.js';
import { type Container, Node, type Value, Wrapped } from '../state/node.js';
import { Table } from '../state/table.js';
import type { Host } from './host.js';
import { rebind } from './moves.js';

/**
 * Carries held values from a collection's root to the same root in a later snapshot, when the
 * commits in between are gone. Only what is surely the same element moves; the rest goes stale.
 */
export function carryOver(from: Container, to: Container, host: Host): void {
  if (from instanceof List && to instanceof List) disturb(from, to);
  let slotsByBirth: Map<Packed, number> | undefined;
  for (const entry of from.cells) {
    if (!(entry instanceof Entry) || !entry.isInUse || !from.collection) continue;
    const slot =
      to instanceof List
        ? ((slotsByBirth ??= indexBirths(to)).get(entry.birth) ?? -1)
        : to.slotOf(from.keyOf(entry));
    if (slot < 0 || entryAt(to, slot).birth !== entry.birth) continue;
    graft(entry.open(from.collection.shapes), valueAt(to, slot), host);
  }
}

function indexBirths(root: List): Map<Packed, number> {
  const slots = new Map<Packed, number>();
  root.cells.forEach((cell, slot) => {
    if (cell !== HOLE) slots.set(birthOf(cell as Packed | Entry), slot);
  });
  return slots;
}

function graft(from: Value, to: Value, host: Host): void {
  if (!(from instanceof Node && to instanceof Node) || !isSameKind(from, to)) return;
  if (isImmutable(from, host) && !haveSameContents(from, to)) return;
  // Compared first, because a node whose handle has moved reads as the node that it moved to.
  const isChangedList = from instanceof List && !haveSameContents(from, to);
  rebind(from, to, host);
  to.origin = from.origin;
  if (from instanceof Table && to instanceof Table) {
    for (const key of from.presentKeys()) graftChild(from, to, key, host);
  } else if (from instanceof List && to instanceof List) {
    if (isChangedList) return disturb(from, to);
    to.readInRun = from.readInRun;
    for (let index = 0; index < from.size; index++) graftChild(from, to, index, host);
  }
}

function graftChild(from: Container, to: Container, key: unknown, host: Host): void {
  const slot = to.slotOf(key);
  if (slot >= 0) graft(valueAt(from, from.slotOf(key)), valueAt(to, slot), host);
}

/** Such a value, like an attachment, is never changed, so one with other contents has replaced it. */
function isImmutable(node: Node, { types }: Host): boolean {
  const type = node instanceof Wrapped ? types.named(node.name) : undefined;
  return type?.encode !== undefined && type.mutators.length === 0;
}

function isSameKind(a: Node, b: Node): boolean {
  if (a instanceof Table && b instanceof Table) {
    return a.kind === b.kind && a.type?.name === b.type?.name;
  }
  if (a instanceof Wrapped && b instanceof Wrapped) return a.name === b.name;
  return a.constructor === b.constructor;
}

function disturb(from: List, to: List): void {
  to.readInRun = from.readInRun;
  to.disturb(0, Infinity);
}
