import { entryOf } from '../state/ancestry.js';
import { collectionOf } from '../state/collection.js';
import { List } from '../state/list.js';
import { CachedEntry, type Cell, Container, currentNodeOf, type Node } from '../state/node.js';
import { DISTURBED, guardFlagsIn, noteListRead, READ } from '../state/position-guard.js';
import { run } from '../state/run.js';

// The position guard. Code that reads an array may go on to write at an index that it found, as in
// `list[list.indexOf(x)] = y`. If another process has moved the elements in between, that index
// means another element, so the write must be refused. The indexes that the other process changed
// are called disturbed.

/** Notes that the present run has seen where the elements of a list are. */
export function notePositions(list: List): void {
  if (list.readInRun !== run.id) noteListRead(entryOf(list));
  list.readInRun = run.id;
  list.disturbed = undefined;
}

/**
 * Notes that a list has been copied or printed. If the run has read the list before, it may still use
 * an index from that read, so the disturbed range is kept.
 */
export function noteCopiedPositions(list: List): void {
  if (list.readInRun !== run.id && !(inheritedFlags(list) & READ)) notePositions(list);
}

/** Calls `noteCopiedPositions` for every list in a value. */
export function noteAllPositions(node: Node): void {
  if (!(node instanceof Container)) return;
  // The lists in an entry that is not decoded have no nodes, so the copy is noted on their collection.
  if (node.collection) node.collection.copiedInRun = run.id;
  if (node instanceof List) noteCopiedPositions(node);
  for (const cell of node.cells()) noteCell(cell);
}

function noteCell(cell: Cell): void {
  const value = cell instanceof CachedEntry ? cell.decoded : cell;
  if (value instanceof Container) noteAllPositions(currentNodeOf(value));
}

/** Whether an element from `start` to before `end` has changed since the present run saw it. */
export function hasMovedSinceRead(list: List, start: number, end: number): boolean {
  const inherited = inheritedFlags(list);
  const disturbed = inherited & DISTURBED ? { start: 0, end: Infinity } : list.disturbed;
  if (!disturbed || disturbed.start >= end || start >= disturbed.end) return false;
  const isRead = list.readInRun === run.id || (inherited & READ) !== 0;
  return isRead || collectionOf(list)?.copiedInRun === run.id;
}

/**
 * The `READ` and `DISTURBED` flags that this run set on the list's entry before the entry was freed
 * from memory. They no longer apply once the run has read the list again.
 */
function inheritedFlags(list: List): number {
  return list.readInRun === run.id ? 0 : guardFlagsIn(entryOf(list)?.inheritedGuard ?? 0);
}
