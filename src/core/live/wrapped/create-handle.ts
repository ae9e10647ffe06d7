import { SOURCE } from '../../codec/encoder.js';
import { originOf } from '../../codec/origin.js';
import type { WrappedType } from '../../codec/types.js';
import type { Wrapped } from '../../state/node.js';
import { originFor, placeOf } from '../../state/place.js';
import { ForwardingHandle } from './forwarding-handle.js';
import { receiverOf } from '../handle.js';
import type { Host } from '../host.js';
import { WrappedHandle } from './wrapped-handle.js';

type Method = (this: unknown, ...args: unknown[]) => unknown;

/**
 * A live Date or RegExp. It is a real one with its methods replaced, because the runtime reads such
 * a value's insides directly: to compare it, clone it or match with it.
 */
class RealHandle extends WrappedHandle {
  readonly live: object;

  constructor(host: Host, node: Wrapped) {
    super(host, node);
    this.live = Object.defineProperties(this.decode(), membersOf(this.type));
    Object.preventExtensions(Object.defineProperty(this.live, SOURCE, { value: this }));
  }

  override reflect(): void {
    this.type.refill?.(this.live, this.decode());
  }
}

/** A value that cannot change needs no proxy. Its handle only keeps it the same from read to read. */
class FrozenHandle extends WrappedHandle {
  readonly live = this.decode();
}

const members = new Map<WrappedType, PropertyDescriptorMap>();

function membersOf(type: WrappedType): PropertyDescriptorMap {
  const known = members.get(type);
  if (known) return known;
  const { prototype } = type.class;
  const made: PropertyDescriptorMap = {};
  for (const key of Reflect.ownKeys(prototype)) {
    const native: unknown = Reflect.getOwnPropertyDescriptor(prototype, key)?.value;
    if (typeof native !== 'function' || key === 'constructor') continue;
    const replace = type.mutators.includes(key) ? mutator : reader;
    made[key] = { value: replace(native as Method) };
  }
  members.set(type, made);
  return made;
}

function reader(native: Method): Method {
  return function (...args) {
    const handle = receiverOf<RealHandle>(this);
    handle.read();
    return native.apply(handle.live, args);
  };
}

function mutator(native: Method): Method {
  return function (...args) {
    return receiverOf<RealHandle>(this).mutate(args, [], ({ object }) => {
      const result = native.apply(object, args);
      return result === object ? this : result;
    });
  };
}

/** Such a value does not lead to its handle by itself. Holding it must keep its entry all the same. */
const frozenHandles = new WeakMap<object, WrappedHandle>();

function frozenHandle(host: Host, node: Wrapped): WrappedHandle {
  const handle = new FrozenHandle(host, node);
  originOf(handle.live, originFor(node));
  frozenHandles.set(handle.live, handle);
  return handle;
}

/** The handle for a value of any type with `encode`. */
export function wrappedHandle(host: Host, node: Wrapped): WrappedHandle {
  const { refill, isFrozen } = host.types.forWrapped(node.name, placeOf(node));
  if (isFrozen) return frozenHandle(host, node);
  return refill ? new RealHandle(host, node) : new ForwardingHandle(host, node);
}
