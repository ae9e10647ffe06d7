// Adjusts the prototypes of the collection classes.

import { propertyGuard } from '../live/keyed.js';

/**
 * Makes `collection.constructor` the native class. Libraries clone with `new value.constructor()`,
 * which must give an ordinary copy. Also, Jest takes two Maps with different constructors to be
 * unequal.
 */
export function useNativeConstructor(prototype: object, native: new () => object): void {
  Object.defineProperty(prototype, 'constructor', { value: native });
}

/** Makes `dict[key] = value` an error. A subclass may have fields of its own. */
export function refuseProperties(prototype: object, native: MapConstructor | SetConstructor): void {
  const mayKeep = (receiver: object, key: string | symbol) =>
    typeof key === 'symbol' ||
    Reflect.getPrototypeOf(receiver) !== prototype ||
    // Keyv writes this into any Map that it is given as a store.
    (key === 'namespace' && native === Map);
  Reflect.setPrototypeOf(prototype, propertyGuard(native, mayKeep));
}
