import { ignoreErrors } from '../../errors.js';
import { noteNewOrigins } from '../state/ancestry.js';
import { carryRowMetadata } from '../state/carry-row-metadata.js';
import { haveSameContents } from '../state/compare.js';
import { List } from '../state/list.js';
import { type Container, Node, type Value, Wrapped } from '../state/node.js';
import type { Root } from '../state/root.js';
import { Table } from '../state/table.js';
import type { Host } from './host.js';
import { rebind } from './moves.js';

/**
 * Moves the live values that the program holds from a collection's old root to its root in a later
 * snapshot. This is needed when the commits in between are gone from the journal. A value moves
 * only if it is certainly the same element, and the others become stale, as if another process had
 * removed them.
 */
export function carryOver(from: Root, to: Root, host: Host): void {
  if (from instanceof List && to instanceof List) disturb(from, to);
  const [old, fresh] = [from.entries, to.entries];
  carryRowMetadata(old, fresh);
  for (const entry of old.all()) {
    const row =
      entry.mayBeHeld && entry.isInUse ? fresh.rows.keys.findSame(old.rows.keys, entry.row) : -1;
    // A value that cannot be read becomes stale. The program gets the error when it reads the entry again.
    ignoreErrors(() => {
      const same = row < 0 ? undefined : fresh.get(row);
      if (same?.birth !== entry.birth) return;
      same.mayBeHeld = true;
      carryValue(entry.open(old.shapes), same.open(fresh.shapes), host);
    });
  }
}

function carryValue(from: Value, to: Value, host: Host): void {
  if (!(from instanceof Node && to instanceof Node) || !isSameKind(from, to)) return;
  if (isImmutable(from, host) && !haveSameContents(from, to)) return;
  // Compare before `rebind`. Afterwards `haveSameContents` would follow `from` to `to`, and find them equal.
  const isChangedList = from instanceof List && !haveSameContents(from, to);
  rebind(from, to, host);
  if (to.origin !== from.origin) noteNewOrigins(to);
  to.origin = from.origin;
  if (from instanceof Table && to instanceof Table) {
    for (const key of from.presentKeys()) carryChild(from, to, key, host);
  } else if (from instanceof List && to instanceof List) {
    if (isChangedList) return disturb(from, to);
    to.readInRun = from.readInRun;
    for (let index = 0; index < from.size; index++) carryChild(from, to, index, host);
  }
}

function carryChild(from: Container, to: Container, key: unknown, host: Host): void {
  const slot = to.slotOf(key);
  if (slot >= 0) carryValue(from.valueAt(from.slotOf(key)), to.valueAt(slot), host);
}

/**
 * An immutable value, such as an attachment, is never edited. If the contents differ, it has been
 * replaced.
 */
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

/** Tells the position guard that any element of the list may have moved. */
function disturb(from: List, to: List): void {
  to.readInRun = from.readInRun;
  to.disturb(0, Infinity);
}
