import { quote } from '../../errors.js';
import { noteOwnState } from '../state/place.js';
import type { Handle } from './handle.js';
import { refused } from './refusals.js';

// Libraries tag the objects that they are given with symbol keys, as a logger does to find cycles.
// A symbol ends with its process, so such a property stays in memory, beside the live value.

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
  // A proxy may not report such a property unless its target has it, and targets are shared.
  if (descriptor.configurable === false) {
    const reason = `${quote(key)} would not be configurable, which a live value cannot offer. Assign it instead`;
    throw refused(handle.node, [], reason);
  }
  noteOwnState(handle.node);
  const properties = (handle.symbolKeys ??= Object.create(null) as object);
  return Reflect.defineProperty(properties, key, { ...descriptor, configurable: true });
}

/** As an assignment to an ordinary object. */
export function setSymbolKey(handle: Handle, key: symbol, value: unknown): boolean {
  const properties = symbolKeysOf(handle);
  if (key in properties) return Reflect.set(properties, key, value);
  return defineSymbolKey(handle, key, { value, writable: true, enumerable: true });
}

export function deleteSymbolKey(handle: Handle, key: string | symbol): boolean {
  // Its entry may now be free to go.
  if (key in symbolKeysOf(handle)) noteOwnState(handle.node);
  return Reflect.deleteProperty(symbolKeysOf(handle), key);
}
