import { builtInNameOf } from './built-in-types.js';

export type Fields = Record<string, unknown>;

/** Whether a value is an object of no class, from any realm. */
export function isPlainObject(value: unknown): value is Fields {
  if (typeof value !== 'object' || value === null) return false;
  const prototype = Reflect.getPrototypeOf(value);
  return !prototype || prototype === Object.prototype || builtInNameOf(prototype) === 'Object';
}
