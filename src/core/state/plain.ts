import { binaryFrom } from '../codec/binary.js';
import type { TypeRegistry } from '../codec/types.js';
import { List } from './list.js';
import { Binary, current, Node, type Value, Wrapped } from './node.js';
import { placeOf } from './ancestry.js';
import { Table } from './table.js';

/** Makes an ordinary value, which shares nothing with the store. */
export function plain(value: Value, types: TypeRegistry): unknown {
  if (!(value instanceof Node)) return value;
  const node = current(value);
  if (node instanceof Table) return plainTable(node, types);
  if (node instanceof List) return plainList(node, types);
  if (node instanceof Binary) return binaryFrom(node.className, node.bytes);
  const { name, content } = node as Wrapped;
  const type = types.forWrapped(name, placeOf(node));
  return type.decode(plain(content.state, types), content.version);
}

/** The prototype of an object: its registered class's, if it has one. */
function prototypeOf(table: Table, types: TypeRegistry): object | null {
  if (table.type) return types.forFields(table.type.name, placeOf(table)).class.prototype;
  return table.kind === 'bare' ? null : Object.prototype;
}

function plainList(list: List, types: TypeRegistry): unknown[] {
  const array = new Array<unknown>(list.size);
  for (let index = 0; index < array.length; index++) {
    const slot = list.slotOf(index);
    if (slot >= 0) array[index] = plain(list.peekAt(slot), types);
  }
  return array;
}

function plainTable(table: Table, types: TypeRegistry): unknown {
  if (table.kind === 'set') return new Set(table.presentKeys());
  const map = table.kind === 'map' ? new Map<unknown, unknown>() : undefined;
  const object = map ?? emptyObject(prototypeOf(table, types));
  for (let slot = table.firstSlot; slot < table.endSlot; slot++) {
    if (table.isVacant(slot)) continue;
    const key = table.keyAt(slot) as string;
    const value = plain(table.peekAt(slot), types);
    if (map) map.set(key, value);
    else if (!table.type && !(key in object)) (object as Record<string, unknown>)[key] = value;
    else {
      // Defined and not assigned, so that `__proto__` and a class's setters stay out of it.
      const enumerable = !table.type?.hidden.includes(key);
      Object.defineProperty(object, key, { value, enumerable, writable: true, configurable: true });
    }
  }
  return object;
}

/** An object with no properties. An error is a real one, which the runtime can tell from a likeness. */
export function emptyObject(prototype: object | null): object {
  if (prototype === Object.prototype) return {};
  if (prototype !== Error.prototype && !(prototype instanceof Error)) {
    return Object.create(prototype) as object;
  }
  const error = new Error();
  delete error.stack;
  return Object.setPrototypeOf(error, prototype) as object;
}
