import { isDeepStrictEqual } from 'node:util';
import { binaryFrom, bytesOf } from '../codec/binary.js';
import { builtInNameOf } from '../codec/built-in-types.js';
import { type Encoder, SOURCE, type Source, sourceOf, STATE } from '../codec/encoder.js';
import { quote } from '../codec/path.js';
import type { Wrapped } from '../state/node.js';
import { plain } from '../state/plain.js';
import type { Host } from './host.js';
import { asShell } from './preview.js';
import { NO_FREEZE, NO_PROTOTYPE, refused } from './refusals.js';
import { type Instance, tracked, WrappedHandle } from './wrapped.js';

type Key = string | symbol;
type Method = (this: unknown, ...args: unknown[]) => unknown;

const OBJECT_SHELL = asShell({});
const ARRAY_SHELL = asShell([]);
const ARRAY_MUTATORS = new Set<Key>([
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
const KEYED_READERS = new Set<Key>(['get', 'has', 'keys', 'values', 'entries']);

/** Passes everything on to a real object, so that its `#private` fields work. */
abstract class Forwarder implements ProxyHandler<object> {
  abstract instance(): Instance;
  abstract real(instance: Instance): object;
  abstract source(): Source;
  /** Calls a method, and saves what it changed if it may change anything. */
  abstract call(key: Key, method: Method, args: unknown[]): unknown;
  /** Makes a change to the real object, and saves it. */
  abstract alter(args: unknown[], act: (real: object, args: unknown[]) => boolean): boolean;

  get(_shell: object, key: Key): unknown {
    if (key === SOURCE) return this.source();
    const instance = this.instance();
    const real = this.real(instance);
    const value: unknown = Reflect.get(real, key);
    if (typeof value !== 'function' || key === 'constructor') return lend(instance, value);
    // The other methods of an array work through the proxy, and so hand out its elements as loans.
    if (
      value === Reflect.get(Array.prototype, key) &&
      Array.isArray(real) &&
      !ARRAY_MUTATORS.has(key)
    )
      return value;
    return (...args: unknown[]) => this.call(key, value as Method, args);
  }

  set(_shell: object, key: Key, value: unknown): boolean {
    return this.alter([value], (real, [given]) => Reflect.set(real, key, given));
  }

  deleteProperty(_shell: object, key: Key): boolean {
    return this.alter([], (real) => Reflect.deleteProperty(real, key));
  }

  defineProperty(_shell: object, key: Key): boolean {
    const reason = `${quote(key)} cannot be defined on a live value of this type. Assign it instead`;
    throw refused(this.instance().handle.node, [], reason);
  }

  has(_shell: object, key: Key): boolean {
    return key in this.real(this.instance());
  }

  ownKeys(): Key[] {
    return Reflect.ownKeys(this.real(this.instance()));
  }

  getOwnPropertyDescriptor(shell: object, key: Key): PropertyDescriptor | undefined {
    const found = Reflect.getOwnPropertyDescriptor(this.real(this.instance()), key);
    if (!found) return undefined;
    const configurable = !(key === 'length' && shell === ARRAY_SHELL);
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
    throw refused(this.instance().handle.node, [], NO_PROTOTYPE);
  }

  preventExtensions(): boolean {
    throw refused(this.instance().handle.node, [], NO_FREEZE);
  }
}

/** A live value of a user's type with `encode`, or a URL. */
export class ForwardingHandle extends WrappedHandle {
  readonly forwarder = new Whole(this);
  readonly live: object;

  constructor(host: Host, node: Wrapped) {
    super(host, node);
    this.live = proxyFor(this.instance().object, this.forwarder);
  }
}

/** Stands for the value itself, whichever instance has its state now. */
class Whole extends Forwarder {
  readonly #handle: WrappedHandle;

  constructor(handle: WrappedHandle) {
    super();
    this.#handle = handle;
  }

  instance(): Instance {
    return this.#handle.instance();
  }

  real(instance: Instance): object {
    return instance.object;
  }

  source(): Source {
    return this.#handle;
  }

  call(key: Key, method: Method, args: unknown[]): unknown {
    const { host, node, type } = this.#handle;
    const { values, instances } = unwrap(args);
    const act = (instance: Instance) => lend(instance, method.apply(instance.object, values));
    if (type.mutators.includes(key)) return this.#handle.mutate(args, instances, act);
    const instance = this.instance();
    if (!type.name.startsWith('$')) host.lateEdits.offer('instance', instance.object, node);
    return tracked(instances, () => act(instance));
  }

  alter(args: unknown[], act: (real: object, args: unknown[]) => boolean): boolean {
    const { values, instances } = unwrap(args);
    return this.#handle.mutate(args, instances, ({ object }) => act(object, values));
  }

  override set(shell: object, key: Key, value: unknown): boolean {
    const { content } = this.#handle.read();
    const { object } = this.instance();
    const own = Reflect.getOwnPropertyDescriptor(object, key);
    const isNewData = own
      ? 'value' in own && !isDeepStrictEqual(own.value, value)
      : !(key in object);
    const isDone = super.set(shell, key, value);
    const { node, type } = this.#handle;
    if (!isDone || !isNewData || node.content !== content) return isDone;
    this.instance().retire();
    const reason = `the encode function of its type '${type.name}' leaves ${quote(key)} out. Add it there`;
    throw refused(node, [], reason);
  }

  override get(shell: object, key: Key): unknown {
    if (key !== STATE) return super.get(shell, key);
    return plain(this.#handle.read().content.state, this.#handle.host.types);
  }

  override ownKeys(): Key[] {
    return this.#handle.type.name.startsWith('$') ? super.ownKeys() : [...super.ownKeys(), STATE];
  }

  override getOwnPropertyDescriptor(shell: object, key: Key): PropertyDescriptor | undefined {
    if (key !== STATE) return super.getOwnPropertyDescriptor(shell, key);
    return { value: this.get(shell, key), enumerable: true, configurable: true };
  }
}

/** Stands for an object that an instance handed out. It may be a part of the state, or not. */
class Loan extends Forwarder implements Source {
  readonly live: object;
  readonly #instance: Instance;
  readonly #real: object;

  constructor(instance: Instance, real: object) {
    super();
    this.#instance = instance;
    this.#real = real;
    this.live = proxyFor(real, this);
  }

  instance(): Instance {
    return this.#instance;
  }

  real(): object {
    return this.#real;
  }

  source(): Source {
    return this;
  }

  call(key: Key, method: Method, args: unknown[]): unknown {
    const real = this.#real;
    const { values, instances } = unwrap(args);
    const isKeyed = real instanceof Map || real instanceof Set;
    const onlyReads = key === 'next' || (isKeyed && KEYED_READERS.has(key));
    if (!onlyReads) instances.push(this.#instance);
    return lend(
      this.#instance,
      tracked(instances, () => method.apply(real, values)),
    );
  }

  alter(args: unknown[], act: (real: object, args: unknown[]) => boolean): boolean {
    const { values, instances } = unwrap(args);
    return tracked([this.#instance, ...instances], () => act(this.#real, values));
  }

  writeTo(encoder: Encoder, isElement: boolean): void {
    encoder.value(this.#real, isElement);
  }

  preview(): unknown {
    return this.#real;
  }
}

function proxyFor(real: object, forwarder: Forwarder): object {
  return new Proxy(Array.isArray(real) ? ARRAY_SHELL : OBJECT_SHELL, forwarder);
}

/** What the user gets for a value that came out of an instance. */
function lend(instance: Instance, value: unknown): unknown {
  if (typeof value !== 'object' || value === null || sourceOf(value)) return value;
  if (value === instance.object) return instance.handle.live;
  const prototype = Reflect.getPrototypeOf(value) ?? Object.prototype;
  const type = instance.handle.host.types.ofPrototype(prototype);
  const className = builtInNameOf(prototype) ?? '';
  if (className === 'Promise' || (type?.encode && type.mutators.length === 0)) return value;
  const bytes = bytesOf(className, value);
  if (bytes) return binaryFrom(className, bytes);
  const proxy = instance.lent.get(value) ?? new Loan(instance, value).live;
  instance.lent.set(value, proxy);
  return proxy;
}

/** Arguments as the class's own code needs them, and the instances that it could change through them. */
function unwrap(args: unknown[]): { values: unknown[]; instances: Instance[] } {
  const instances: Instance[] = [];
  const values = args.map((argument) => {
    const source = sourceOf(argument);
    const forwarder = source instanceof ForwardingHandle ? source.forwarder : source;
    if (!(forwarder instanceof Forwarder)) return argument;
    const instance = forwarder.instance();
    instances.push(instance);
    return forwarder.real(instance);
  });
  return { values, instances };
}
