import { quote } from '../../../errors.js';
import { type Encodable, SOURCE, sourceOf } from '../../codec/encoder.js';
import { isPrimitive } from '../../codec/format.js';
import { asShell, proxyOf } from '../preview.js';
import { cannotStore, NO_FREEZE, NO_PROTOTYPE } from '../refusals.js';
import type { DecodedInstance } from './wrapped-handle.js';

export type PropertyName = string | symbol;
export type ForwardedMethod = (this: unknown, ...args: unknown[]) => unknown;

export interface Lender {
  /** What the program gets for a value that came out of an instance. */
  lend(instance: DecodedInstance, value: unknown): unknown;
}

const OBJECT_SHELL = asShell({});
const ARRAY_SHELL = asShell([]);
const ARRAY_MUTATORS = new Set<PropertyName>([
  'push',
  'pop',
  'shift',
  'unshift',
  'splice',
  'sort',
  'reverse',
  'fill',
  'copyWithin',
]);

/**
 * A proxy handler that passes each operation on to a real object, so that the object's `#private`
 * fields work.
 */
export abstract class Forwarder implements ProxyHandler<object> {
  /**
   * The names of the getters that have returned objects. `pairParts` calls them to find those objects
   * again.
   */
  getters: Set<PropertyName> | undefined = undefined;
  abstract readonly loans: Lender;
  abstract instance(): DecodedInstance;
  abstract real(instance: DecodedInstance): object;
  abstract source(): Encodable;
  /** Calls a method. If the method is one that may change the instance, its changes are saved. */
  abstract call(key: PropertyName, method: ForwardedMethod, args: unknown[]): unknown;
  /** Makes a change to the real object, and saves it. */
  abstract alter(args: unknown[], act: (real: object, args: unknown[]) => boolean): boolean;

  get(_shell: object, key: PropertyName): unknown {
    if (key === SOURCE) return this.source();
    const instance = this.instance();
    const real = this.real(instance);
    const value: unknown = Reflect.get(real, key);
    if (typeof value !== 'function' || key === 'constructor') {
      if (!isPrimitive(value) && isGetter(real, key)) (this.getters ??= new Set()).add(key);
      return this.loans.lend(instance, value);
    }
    // An array's reading methods are called on the proxy, so that they hand out its elements as loans.
    if (
      value === Reflect.get(Array.prototype, key) &&
      Array.isArray(real) &&
      !ARRAY_MUTATORS.has(key)
    )
      return value;
    return (...args: unknown[]) => this.call(key, value as ForwardedMethod, args);
  }

  set(_shell: object, key: PropertyName, value: unknown): boolean {
    return this.alter([value], (real, [given]) => Reflect.set(real, key, given));
  }

  deleteProperty(_shell: object, key: PropertyName): boolean {
    return this.alter([], (real) => Reflect.deleteProperty(real, key));
  }

  defineProperty(_shell: object, key: PropertyName): boolean {
    const reason = `${quote(key)} cannot be defined on a live value of this type. Assign it instead`;
    throw cannotStore(this.instance().handle.node, [], reason);
  }

  has(_shell: object, key: PropertyName): boolean {
    return key in this.real(this.instance());
  }

  ownKeys(): PropertyName[] {
    return Reflect.ownKeys(this.real(this.instance()));
  }

  getOwnPropertyDescriptor(shell: object, key: PropertyName): PropertyDescriptor | undefined {
    const found = Reflect.getOwnPropertyDescriptor(this.real(this.instance()), key);
    if (!found) return undefined;
    const configurable = !(key === 'length' && Array.isArray(shell));
    return {
      value: this.get(shell, key),
      enumerable: found.enumerable,
      writable: true,
      configurable,
    };
  }

  getPrototypeOf(): object | null {
    return Reflect.getPrototypeOf(this.real(this.instance()));
  }

  setPrototypeOf(): boolean {
    throw cannotStore(this.instance().handle.node, [], NO_PROTOTYPE);
  }

  preventExtensions(): boolean {
    throw cannotStore(this.instance().handle.node, [], NO_FREEZE);
  }
}

function isGetter(object: object, key: PropertyName): boolean {
  return !('value' in (Reflect.getOwnPropertyDescriptor(object, key) ?? {}));
}

export function proxyFor(real: object, forwarder: Forwarder): object {
  return proxyOf(Array.isArray(real) ? ARRAY_SHELL : OBJECT_SHELL, forwarder);
}

/**
 * Replaces the forwarding proxies among the arguments with their real objects, which the class's own
 * code needs. Also returns the instances that the call could change through those objects.
 */
export function unwrap(args: unknown[]): { values: unknown[]; instances: DecodedInstance[] } {
  const instances: DecodedInstance[] = [];
  const values = args.map((argument) => {
    const source = sourceOf(argument);
    const forwarder = source && 'forwarder' in source ? source.forwarder : source;
    if (!(forwarder instanceof Forwarder)) return argument;
    const instance = forwarder.instance();
    instances.push(instance);
    return forwarder.real(instance);
  });
  return { values, instances };
}
