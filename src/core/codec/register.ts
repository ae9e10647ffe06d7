import { PerdureError } from '../../errors.js';
import { builtInNameOf, builtInTypes } from './built-in-types.js';
import { type Type, type TypeDefinition, TypeRegistry } from './types.js';

/** The types that every store in this thread knows. */
export const globalTypes = new TypeRegistry(builtInTypes);

/**
 * Lets every store in this thread hold instances of a class. With only `name` and `class`, its
 * public fields are tracked one by one. A class with private or foreign state also needs `encode`,
 * `decode` and `mutators`. A process that lacks the type can do everything but read such a value.
 *
 * @example
 * registerType({ name: 'Point', class: Point });
 */
export function registerType<T extends object, State>(definition: TypeDefinition<T, State>): void {
  globalTypes.add(checkDefinition(definition));
}

/** A private copy of a definition. Throws `PERDURE_INVALID` if values would not survive it. */
export function checkDefinition(definition: unknown): Type {
  const given = { ...(definition as Record<string, unknown>) };
  const problem = problemWith(given);
  if (!problem) return given as unknown as Type;
  throw new PerdureError(
    'PERDURE_INVALID',
    `Cannot register the type ${String(given.name)}: ${problem}.`,
  );
}

function problemWith(given: Record<string, unknown>): string | undefined {
  const { name, class: owner, version, encode, decode, mutators } = given;
  if (typeof name !== 'string' || name === '' || name.startsWith('$')) {
    return "name must be a non-empty string that does not start with '$'";
  }
  if (typeof owner !== 'function' || typeof owner.prototype !== 'object') {
    return 'class must be the class itself, as in { name, class: Point }';
  }
  const prototype = owner.prototype as object;
  const builtIn = builtInNameOf(prototype) ?? '';
  if (['Object', 'Array', 'Map', 'Set'].includes(builtIn) || builtInTypes.ofPrototype(prototype)) {
    return `${builtIn} is stored without registration`;
  }
  if (version !== undefined && !(Number.isSafeInteger(version) && Number(version) >= 0)) {
    return 'version must be a whole number';
  }
  if ((encode ?? decode ?? mutators) === undefined) return hiddenStateOf(prototype);
  if (typeof encode !== 'function' || typeof decode !== 'function') {
    return 'encode and decode must both be functions';
  }
  if (!Array.isArray(mutators)) {
    return 'with encode, list the methods that change an instance in mutators, or give [] if none does';
  }
  const odd = mutators.findIndex((key) => typeof key !== 'string' && typeof key !== 'symbol');
  return odd < 0 ? undefined : `mutators[${odd}] must be the name of a method`;
}

/** Why the public fields cannot be the whole state of a class, where that can be seen. */
export function hiddenStateOf(prototype: object): string | undefined {
  const cure = 'so give it encode, decode and mutators';
  for (let at: object | null = prototype; at; at = Reflect.getPrototypeOf(at)) {
    const builtIn = builtInNameOf(at) ?? platformNameOf(at);
    if (builtIn === 'Object' || builtIn?.endsWith('Error')) break;
    if (builtIn) return `it keeps state inside ${builtIn}, ${cure}`;
    if (/\bthis\.#/.test(Function.prototype.toString.call(at.constructor))) {
      return `it has #private members, ${cure}`;
    }
  }
  return undefined;
}

/** The name of a global class that Node writes in JavaScript. A program's own globals are enumerable. */
function platformNameOf(prototype: object): string | undefined {
  const { name } = prototype.constructor;
  if (Reflect.getOwnPropertyDescriptor(globalThis, name)?.enumerable !== false) return undefined;
  return Reflect.get(globalThis, name) === prototype.constructor ? name : undefined;
}
