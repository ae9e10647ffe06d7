import { inspect, isDeepStrictEqual, types } from 'node:util';
import { cutAt } from '../errors.js';

/** Longer texts are cut, since every process reads what is stored. */
const MAX_CHARACTERS = 16 << 10;
const MAX_CAUSES = 4;
/**
 * The most objects and arrays in a stored value, which also limits its depth. Also the most fields
 * of an error.
 */
const MAX_PARTS = 100;

const cut = (text: string) => cutAt(text, MAX_CHARACTERS);

/**
 * What is stored for a thrown value. Any process can read it, since it holds no class of the user's.
 * An error becomes a plain `Error`, primitives and plain JSON stay as they are, and anything else
 * becomes its description. Never throws.
 */
export function storableCopyOf(thrown: unknown, causesLeft = MAX_CAUSES): unknown {
  try {
    if (typeof thrown === 'string') return cut(thrown);
    if (isStorablePrimitive(thrown)) return thrown;
    if (types.isNativeError(thrown) || thrown instanceof Error)
      return errorCopyOf(thrown, causesLeft);
    return jsonCopyOf(thrown) ?? cut(inspect(thrown));
  } catch {
    return 'a value that could not be described';
  }
}

function isStorablePrimitive(value: unknown): boolean {
  return Object(value) !== value && typeof value !== 'symbol';
}

/** Undefined unless the value is small, and JSON can hold all of it. */
function jsonCopyOf(value: unknown): unknown {
  try {
    const text = JSON.stringify(value);
    if (text.length > MAX_CHARACTERS || text.split(/[[{]/).length > MAX_PARTS) return undefined;
    const copy: unknown = JSON.parse(text);
    return isDeepStrictEqual(copy, value) ? copy : undefined;
  } catch {
    return undefined;
  }
}

function errorCopyOf(error: Error, causesLeft: number): Error {
  const hasCause = error.cause !== undefined && causesLeft > 0;
  const options = hasCause ? { cause: storableCopyOf(error.cause, causesLeft - 1) } : undefined;
  const copy = new Error(cut(String(error.message)), options);
  const fields = Object.entries(error).filter(([, value]) => isStorablePrimitive(value));
  for (const [name, value] of fields.slice(0, MAX_PARTS)) {
    if (!(name in copy)) Reflect.set(copy, name, storableCopyOf(value));
  }
  if (error.name !== 'Error') copy.name = cut(String(error.name));
  copy.stack = cut(String(error.stack ?? error.message));
  return copy;
}
