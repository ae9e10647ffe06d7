import { SOURCE } from '../../codec/encoder.js';
import { originOf } from '../../codec/origin.js';
import type { WrappedType } from '../../codec/types.js';
import { originFor, placeOf } from '../../state/ancestry.js';
import type { Wrapped } from '../../state/node.js';
import { receiverOf } from '../handle.js';
import type { Host } from '../host.js';
import { ForwardingHandle } from './forwarding-handle.js';
import { WrappedHandle } from './wrapped-handle.js';

type NativeMethod = (this: unknown, ...args: unknown[]) => unknown;

/**
 * The handle of a live Date or RegExp. The live value is a real one with its methods replaced, and not
 * a proxy, because the runtime reads its internal slots to compare it, clone it or match with it.
 */
class NativeHandle extends WrappedHandle {
  readonly live: object;

  constructor(host: Host, node: Wrapped) {
    super(host, node);
    this.live = Object.defineProperties(this.decode(), membersOf(this.type));
    Object.preventExtensions(Object.defineProperty(this.live, SOURCE, { value: this }));
  }

  override refreshLive(): void {
    this.type.refill?.(this.live, this.decode());
  }
}

/**
 * A value that cannot change needs no proxy. Its handle only ensures that each read gives the same
 * object.
 */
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
    made[key] = { value: replace(native as NativeMethod) };
  }
  members.set(type, made);
  return made;
}

function reader(native: NativeMethod): NativeMethod {
  return function (...args) {
    const handle = receiverOf<NativeHandle>(this);
    handle.read();
    return native.apply(handle.live, args);
  };
}

function mutator(native: NativeMethod): NativeMethod {
  return function (...args) {
    return receiverOf<NativeHandle>(this).mutate(args, [], ({ object }) => {
      const result = native.apply(object, args);
      return result === object ? this : result;
    });
  };
}

/**
 * A frozen value has no reference to its handle. This map adds one, so that holding the value keeps
 * its entry alive.
 */
const frozenHandles = new WeakMap<object, WrappedHandle>();

function frozenHandle(host: Host, node: Wrapped): WrappedHandle {
  const handle = new FrozenHandle(host, node);
  originOf(handle.live, originFor(node));
  frozenHandles.set(handle.live, handle);
  return handle;
}

/** Makes the right kind of handle for a wrapped value. */
export function wrappedHandle(host: Host, node: Wrapped): WrappedHandle {
  const { refill, isFrozen } = host.types.forWrapped(node.name, placeOf(node));
  if (isFrozen) return frozenHandle(host, node);
  return refill ? new NativeHandle(host, node) : new ForwardingHandle(host, node);
}
