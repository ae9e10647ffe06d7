import { ignoreErrors, quote } from '../../errors.js';
import type { Packed, Primitive } from '../codec/format.js';
import { formatPath } from '../codec/path.js';
import type { Shapes } from '../codec/shapes.js';
import type { Collection } from './collection.js';
import { pack, packEntry } from './encode.js';
import { birthOf } from './lazy-entry.js';
import { loadEntry } from './load.js';
import type { CachedEntry, Container, Value } from './node.js';
import { isRoot, type Root, RootTable } from './root.js';
import type { State } from './state.js';

// Compares stored values, entries and whole states.

/** The smallest and largest size of a packed entry's birth, the header that comes before its value. */
const BIRTH_BYTES = { min: 3, max: 15 };

/** Describes the first difference between two states, for a message. Undefined if they are equal. */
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

function differenceIn({ name, root, kind }: Collection, other: Root): string | undefined {
  if (root.size !== other.size) return `the size of ${quote(name)}`;
  const [next, otherNext] = [slotsOf(root), slotsOf(other)];
  for (let index = 0; index < root.size; index++) {
    const [slot, otherSlot] = [next(), otherNext()];
    const key = root.keyAt(slot);
    const isSame =
      Object.is(key, other.keyAt(otherSlot)) &&
      (kind === 'set' || isSameEntry(root, slot, other, otherSlot));
    if (!isSame) return formatPath(name, [key]);
  }
  return undefined;
}

/** Gives the slot of each key or index in turn. */
function slotsOf(root: Root): () => number {
  let slot = root.firstSlot;
  return root instanceof RootTable ? root.cursor() : () => slot++;
}

function isSameEntry(a: Root, slotA: number, b: Root, slotB: number): boolean {
  if (a.isVacant(slotA) || b.isVacant(slotB)) return a.isVacant(slotA) === b.isVacant(slotB);
  const [one, other] = [loadEntry(a.entries, a.rowAt(slotA)), loadEntry(b.entries, b.rowAt(slotB))];
  return areSameEntries(one, a.entries.shapes, other, b.entries.shapes);
}

/** Whether two entries have the same birth and contents. It may decode them. */
export function areSameEntries(
  a: CachedEntry,
  shapesA: Shapes,
  b: CachedEntry,
  shapesB: Shapes,
): boolean {
  if (b.packed !== undefined && b.packed === (a.packed ?? packEntry(a, shapesA))) return true;
  return a.birth === b.birth && haveSameContents(a.open(shapesA), b.open(shapesB));
}

/** Whether two values have the same contents, in the same order. */
export function haveSameContents(a: Value, b: Value): boolean {
  return pack(a) === pack(b);
}

/** Whether a slot that is in use holds exactly this primitive. It decodes no entry. */
export function holdsPrimitive(container: Container, slot: number, value: Primitive): boolean {
  if (!isRoot(container)) return Object.is(container.cellAt(slot), value);
  const { entries } = container;
  const row = container.rowAt(slot);
  const item = pack(value);
  const birthBytes = entries.storage.sizeOf(entries.rows, row) - item.length;
  if (birthBytes < BIRTH_BYTES.min || birthBytes > BIRTH_BYTES.max) return false;
  let packed: Packed | undefined;
  // A value that cannot be read can still be overwritten.
  ignoreErrors(() => (packed = entries.packedAt(row)));
  return packed !== undefined && packed === birthOf(packed) + item;
}
