import { builtInNameOf } from './built-in-types.js';

export type PlainObject = Record<string, unknown>;

/** Whether a value is a plain object: its prototype is null, or the `Object.prototype` of any realm. */
export function isPlainObject(value: unknown): value is PlainObject {
  if (typeof value !== 'object' || value === null) return false;
  const prototype = Reflect.getPrototypeOf(value);
  return !prototype || prototype === Object.prototype || builtInNameOf(prototype) === 'Object';
}
