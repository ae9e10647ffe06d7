import { PerdureError } from '../../errors.js';
import { builtInNameOf, builtInTypes } from './built-in-types.js';
import { type Type, type TypeDefinition, TypeRegistry } from './types.js';

/** The types that every store in this thread knows. */
export const globalTypes = new TypeRegistry(builtInTypes);

/**
 * Lets every store in this thread hold instances of a class. With only `name` and `class`, an
 * instance's public fields are stored, and each change to one is saved. A class with `#private`
 * fields or built-in state also needs `encode`, `decode` and `mutators`. A process that has not
 * registered the type can still use the store, but cannot read such a value.
 *
 * @example
 * registerType({ name: 'Point', class: Point });
 */
export function registerType<T extends object, State>(definition: TypeDefinition<T, State>): void {
  globalTypes.add(checkDefinition(definition));
}

/**
 * Validates a type definition and returns a copy. Throws `PERDURE_INVALID` if instances could not
 * be stored and read back with it.
 */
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

/** Explains why a class has state beyond its public fields. Undefined if no such state can be detected. */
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

/**
 * The name of a global class that Node implements in JavaScript. Such globals are not enumerable,
 * unlike those that a program assigns.
 */
function platformNameOf(prototype: object): string | undefined {
  const { name } = prototype.constructor;
  if (Reflect.getOwnPropertyDescriptor(globalThis, name)?.enumerable !== false) return undefined;
  return Reflect.get(globalThis, name) === prototype.constructor ? name : undefined;
}
