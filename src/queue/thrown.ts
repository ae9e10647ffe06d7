import { inspect, isDeepStrictEqual, types } from 'node:util';
import { cutAt } from '../errors.js';

/** Longer texts are cut, since every process reads what is stored. */
const MOST_CHARACTERS = 16 << 10;
const MOST_CAUSES = 4;
/** The objects and arrays of a value, or the fields of an error. It also bounds their depth. */
const MOST_PARTS = 100;

const cut = (text: string) => cutAt(text, MOST_CHARACTERS);

/**
 * What is stored for a thrown value. Any process can read it, since it holds no class of the user's.
 * An error becomes a plain `Error`, primitives and plain JSON stay as they are, and anything else
 * becomes its description. Never throws.
 */
export function recordOf(thrown: unknown, causesLeft = MOST_CAUSES): unknown {
  try {
    if (typeof thrown === 'string') return cut(thrown);
    if (isStorablePrimitive(thrown)) return thrown;
    if (types.isNativeError(thrown) || thrown instanceof Error) return copyOf(thrown, causesLeft);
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
    if (text.length > MOST_CHARACTERS || text.split(/[[{]/).length > MOST_PARTS) return undefined;
    const copy: unknown = JSON.parse(text);
    return isDeepStrictEqual(copy, value) ? copy : undefined;
  } catch {
    return undefined;
  }
}

function copyOf(error: Error, causesLeft: number): Error {
  const hasCause = error.cause !== undefined && causesLeft > 0;
  const options = hasCause ? { cause: recordOf(error.cause, causesLeft - 1) } : undefined;
  const copy = new Error(cut(String(error.message)), options);
  const fields = Object.entries(error).filter(([, value]) => isStorablePrimitive(value));
  for (const [name, value] of fields.slice(0, MOST_PARTS)) {
    if (!(name in copy)) Reflect.set(copy, name, recordOf(value));
  }
  if (error.name !== 'Error') copy.name = cut(String(error.name));
  copy.stack = cut(String(error.stack ?? error.message));
  return copy;
}
