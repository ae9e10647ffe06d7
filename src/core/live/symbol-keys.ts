import { quote } from '../../errors.js';
import { noteOwnState } from '../state/ancestry.js';
import type { Handle } from './handle.js';
import { cannotStore } from './refusals.js';

// Libraries tag the objects that they are given with symbol keys, as a logger does to find cycles. A
// symbol cannot outlive its process, so such a property is kept in memory, on the value's handle.

const NONE = Object.freeze(Object.create(null) as object);

/** The properties with symbol keys that a live value has been given. */
export function symbolKeysOf(handle: Handle): object {
  return handle.symbolKeys ?? NONE;
}

export function defineSymbolKey(
  handle: Handle,
  key: symbol,
  descriptor: PropertyDescriptor,
): boolean {
  // A proxy may report a non-configurable property only if its target has it, and targets are shared.
  if (descriptor.configurable === false) {
    const reason = `${quote(key)} would not be configurable, which a live value cannot offer. Assign it instead`;
    throw cannotStore(handle.node, [], reason);
  }
  noteOwnState(handle.node);
  const properties = (handle.symbolKeys ??= Object.create(null) as object);
  return Reflect.defineProperty(properties, key, { ...descriptor, configurable: true });
}

/** Sets the property as an assignment to an ordinary object would. */
export function setSymbolKey(handle: Handle, key: symbol, value: unknown): boolean {
  const properties = symbolKeysOf(handle);
  if (key in properties) return Reflect.set(properties, key, value);
  return defineSymbolKey(handle, key, { value, writable: true, enumerable: true });
}

export function deleteSymbolKey(handle: Handle, key: string | symbol): boolean {
  // Without this property, the cache may be able to evict the entry again.
  if (key in symbolKeysOf(handle)) noteOwnState(handle.node);
  return Reflect.deleteProperty(symbolKeysOf(handle), key);
}
