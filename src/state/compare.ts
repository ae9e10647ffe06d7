import { HOLE, type Packed } from '../codec/format.js';
import { formatPath, quote } from '../codec/path.js';
import type { Collection } from './collection.js';
import { haveSameContents } from './encode.js';
import { birthOf, type Entry, peekAt } from './entry.js';
import type { Container } from './node.js';
import type { State } from './state.js';
import { Table } from './table.js';

/** The first place at which two states differ, in words for a message. Undefined if they are equal. */
export function firstDifference(a: State, b: State): string | undefined {
  const outline = (state: State) =>
    JSON.stringify(state.collections().map(({ id, name, kind }) => [id, name, kind]));
  if (outline(a) !== outline(b)) return 'the list of collections';
  if (JSON.stringify([...a.migrations]) !== JSON.stringify([...b.migrations]))
    return 'the list of migrations';
  for (const collection of a.collections()) {
    const place = differenceIn(collection, b.withId(collection.id).root);
    if (place) return place;
  }
  return undefined;
}

function differenceIn({ name, root }: Collection, other: Container): string | undefined {
  if (root.size !== other.size) return `the size of ${quote(name)}`;
  const keysOf = (each: Container) => (each instanceof Table ? each.presentKeys() : undefined);
  const [keys, otherKeys] = [keysOf(root), keysOf(other)];
  for (let index = 0; index < root.size; index++) {
    const key = keys ? keys[index] : index;
    const isSameKey = !otherKeys || Object.is(key, otherKeys[index]);
    if (!isSameKey || !isSameEntry(root, other, key)) return formatPath(name, [key]);
  }
  return undefined;
}

function isSameEntry(a: Container, b: Container, key: unknown): boolean {
  const [slotA, slotB] = [a.slotOf(key), b.slotOf(key)];
  const [cellA, cellB] = [slotA < 0 ? HOLE : a.cells[slotA], slotB < 0 ? HOLE : b.cells[slotB]];
  if (cellA === cellB) return true;
  if (cellA === HOLE || cellB === HOLE) return false;
  const isSameBirth = birthOf(cellA as Packed | Entry) === birthOf(cellB as Packed | Entry);
  return isSameBirth && haveSameContents(peekAt(a, slotA), peekAt(b, slotB));
}
