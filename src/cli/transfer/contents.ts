import type { Primitive } from '../../core/codec/format.js';
import { formatPath } from '../../core/codec/path.js';
import { expect } from '../../core/codec/reader.js';
import type { Store } from '../../core/collections/store.js';
import type { CollectionKind } from '../../core/state/collection-kind.js';
import { List } from '../../core/state/list.js';
import { Binary, Container, Node, type Value, Wrapped } from '../../core/state/node.js';
import { Table } from '../../core/state/table.js';
import { PerdureError, quote } from '../../errors.js';
import type { Json, JsonObject } from '../../files/formats/json.js';
import { spellPrimitive, tagOf } from '../../files/formats/primitives.js';

// Turns stored values into the JSON notation of `notation.ts`. It reads nodes directly, so it does
// not need the classes that the store's program has registered.

/** A collection's contents. They are valid until the store next catches up with other processes. */
export interface CollectionContents {
  name: string;
  kind: CollectionKind;
  size: number;
  /** Each key, its value in the notation, and the stored value. Adjacent holes in a list are one item. */
  entries(): Generator<[key: Primitive, value: Json, stored?: Value]>;
}

export function migrationsOf(store: Store): string[] {
  return [...store.engine.state.migrations];
}

/** False once the store has been deleted, replaced or rebuilt by a repair. */
export function isInPlace(store: Store): boolean {
  return store.engine.backend.isInPlace();
}

export function contentsOf(store: Store): CollectionContents[] {
  return store.engine.state.collections().map(({ name, kind, root }) => ({
    name,
    kind,
    size: root.size,
    entries: () => entriesOf(root),
  }));
}

/** The value at a path, in the notation. Each step lists possible keys, and the first that exists is taken. */
export function valueAt(store: Store, name: string, steps: Primitive[][]): Json {
  let value: Value = store.engine.state.named(name)?.root;
  const path: Primitive[] = [];
  if (!value) {
    const problem = `${store.location} has no collection ${quote(name)}. perdure inspect lists them.`;
    throw new PerdureError('PERDURE_NOT_FOUND', problem);
  }
  for (const candidates of steps) {
    while (value instanceof Wrapped) value = value.content.state;
    const parent: Value = value;
    const found = candidates.filter(
      (key) => parent instanceof Container && parent.slotOf(key) >= 0,
    );
    if (!(parent instanceof Container) || found.length === 0) {
      const where = formatPath(name, [...path, candidates[0]]);
      const problem = `${store.location} has nothing at ${where}. Leave the last key out to see what is there.`;
      throw new PerdureError('PERDURE_NOT_FOUND', problem);
    }
    path.push(found[0]);
    value = childAt(parent, parent.slotOf(found[0]));
  }
  return spell(value);
}

/** The value in a slot of a container. For a set, that is the member itself. */
function childAt(parent: Container, slot: number): Value {
  return parent instanceof Table && parent.kind === 'set'
    ? parent.keyAt(slot)
    : parent.peekAt(slot);
}

function* entriesOf(parent: Container): Generator<[Primitive, Json, Value?]> {
  const { firstSlot, endSlot } = parent;
  for (let slot = firstSlot; slot < endSlot; slot++) {
    const start = slot;
    if (!parent.isVacant(slot)) {
      const child = childAt(parent, slot);
      yield [parent.keyAt(slot), spell(child), child];
    } else if (parent instanceof List) {
      while (slot + 1 < endSlot && parent.isVacant(slot + 1)) slot++;
      yield [parent.keyAt(start), { $holes: slot + 1 - start }];
    }
  }
}

function spell(value: Value): Json {
  if (!(value instanceof Node)) return spellPrimitive(value);
  if (value instanceof Table) return spellTable(value);
  if (value instanceof List) return Array.from(entriesOf(value), ([, element]) => element);
  if (value instanceof Binary)
    return { $binary: { type: value.className, base64: value.bytes.toString('base64') } };
  expect(value instanceof Wrapped, 'a kind of value that this command knows');
  const { version, state } = value.content;
  if (value.name === '$Date' && typeof state === 'number')
    return { $date: new Date(state).toJSON() };
  return { $wrapped: { ...spellType(value.name, version), state: spell(state) } };
}

function spellTable(table: Table): Json {
  const { kind, type } = table;
  const entries = [...entriesOf(table)];
  if (kind === 'set') return { $set: entries.map(([, member]) => member) };
  if (kind === 'map') return { $map: entries.map(([key, value]) => [spellPrimitive(key), value]) };
  const fields = Object.fromEntries(entries) as JsonObject;
  if (kind === 'bare') return { $bare: fields };
  if (!type) return tagOf(fields) ? { $object: fields } : fields;
  const { name, version, hidden } = type;
  return {
    $instance: { ...spellType(name, version), ...(hidden.length > 0 && { hidden }), fields },
  };
}

function spellType(type: string, version: number | undefined): JsonObject {
  return version === undefined ? { type } : { type, version };
}
