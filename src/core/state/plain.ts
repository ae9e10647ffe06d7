import { binaryFrom } from '../codec/binary.js';
import type { TypeRegistry } from '../codec/types.js';
import { placeOf } from './ancestry.js';
import { List } from './list.js';
import { Binary, currentNodeOf, Node, type Value, Wrapped } from './node.js';
import { Table } from './table.js';

/** Makes an ordinary JavaScript value from a stored one: a deep copy that shares nothing with the store. */
export function plain(value: Value, types: TypeRegistry): unknown {
  if (!(value instanceof Node)) return value;
  const node = currentNodeOf(value);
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
      // An assignment would call a setter of the class, or the one for `__proto__`.
      const enumerable = !table.type?.hidden.includes(key);
      Object.defineProperty(object, key, { value, enumerable, writable: true, configurable: true });
    }
  }
  return object;
}

/**
 * An object with this prototype and no properties. For an error class it is a real `Error`, because
 * the runtime can tell those from objects that only share the prototype.
 */
export function emptyObject(prototype: object | null): object {
  if (prototype === Object.prototype) return {};
  if (prototype !== Error.prototype && !(prototype instanceof Error)) {
    return Object.create(prototype) as object;
  }
  const error = new Error();
  delete error.stack;
  return Object.setPrototypeOf(error, prototype) as object;
}
