import { isDeepStrictEqual } from 'node:util';
import { quote } from '../../../errors.js';
import { type Encodable, STATE } from '../../codec/encoder.js';
import type { Wrapped } from '../../state/node.js';
import { plain } from '../../state/plain.js';
import type { Host } from '../host.js';
import { cannotStore } from '../refusals.js';
import { setSymbolKey, symbolKeysOf } from '../symbol-keys.js';
import {
  type ForwardedMethod,
  Forwarder,
  type PropertyName,
  proxyFor,
  unwrap,
} from './forwarder.js';
import { Loans } from './loans.js';
import { type DecodedInstance, runAndSave, WrappedHandle } from './wrapped-handle.js';

/** The handle of a URL, or of a registered type with `encode`. The live value is a forwarding proxy. */
export class ForwardingHandle extends WrappedHandle {
  readonly forwarder: Forwarder = new ValueForwarder(this);
  readonly loans: Loans = new Loans(this, this.forwarder);
  readonly live: object;

  constructor(host: Host, node: Wrapped) {
    super(host, node);
    this.live = proxyFor(this.instance().object, this.forwarder);
  }
}

/** The forwarder of the value itself, as opposed to a part. It always uses the handle's present instance. */
class ValueForwarder extends Forwarder {
  readonly #handle: ForwardingHandle;

  constructor(handle: ForwardingHandle) {
    super();
    this.#handle = handle;
  }

  get loans(): Loans {
    return this.#handle.loans;
  }

  instance(): DecodedInstance {
    return this.#handle.instance();
  }

  real(instance: DecodedInstance): object {
    return instance.object;
  }

  source(): Encodable {
    return this.#handle;
  }

  call(key: PropertyName, method: ForwardedMethod, args: unknown[]): unknown {
    const { host, node, type } = this.#handle;
    const { values, instances } = unwrap(args);
    const act = (instance: DecodedInstance) =>
      this.loans.lend(instance, method.apply(instance.object, values));
    if (type.mutators.includes(key)) return this.#handle.mutate(args, instances, act);
    const instance = this.instance();
    if (!type.name.startsWith('$'))
      host.lateEdits.watches?.offer('instance', instance.object, node);
    return runAndSave(instances, () => act(instance));
  }

  alter(args: unknown[], act: (real: object, args: unknown[]) => boolean): boolean {
    const { values, instances } = unwrap(args);
    return this.#handle.mutate(args, instances, ({ object }) => act(object, values));
  }

  override set(shell: object, key: PropertyName, value: unknown): boolean {
    if (this.#isKept(key)) return Reflect.set(symbolKeysOf(this.#handle), key, value);
    const { content } = this.#handle.read();
    const { object } = this.instance();
    const own = Reflect.getOwnPropertyDescriptor(object, key);
    const isNewData = own
      ? 'value' in own && !isDeepStrictEqual(own.value, value)
      : !(key in object);
    const isDone = super.set(shell, key, value);
    const { node, type } = this.#handle;
    if (!isDone || !isNewData || node.content !== content) return isDone;
    // The assignment changed a field but not the encoded state, so the field would be lost.
    this.instance().retire();
    if (typeof key === 'symbol' && !own) return setSymbolKey(this.#handle, key, value);
    const reason = `the encode function of its type '${type.name}' leaves ${quote(key)} out. Add it there`;
    throw cannotStore(node, [], reason);
  }

  override get(shell: object, key: PropertyName): unknown {
    if (this.#isKept(key)) return Reflect.get(symbolKeysOf(this.#handle), key);
    if (key !== STATE) return super.get(shell, key);
    return plain(this.#handle.read().content.state, this.#handle.host.types);
  }

  override deleteProperty(shell: object, key: PropertyName): boolean {
    if (!this.#isKept(key)) return super.deleteProperty(shell, key);
    return Reflect.deleteProperty(symbolKeysOf(this.#handle), key);
  }

  override has(shell: object, key: PropertyName): boolean {
    return this.#isKept(key) || super.has(shell, key);
  }

  override ownKeys(): PropertyName[] {
    const keys = new Set([...super.ownKeys(), ...Reflect.ownKeys(symbolKeysOf(this.#handle))]);
    return this.#handle.type.name.startsWith('$') ? [...keys] : [...keys, STATE];
  }

  override getOwnPropertyDescriptor(
    shell: object,
    key: PropertyName,
  ): PropertyDescriptor | undefined {
    if (this.#isKept(key)) return Reflect.getOwnPropertyDescriptor(symbolKeysOf(this.#handle), key);
    if (key !== STATE) return super.getOwnPropertyDescriptor(shell, key);
    return { value: this.get(shell, key), enumerable: true, configurable: true };
  }

  /** Whether a key is a symbol that is kept in memory because it is not part of the stored state. */
  #isKept(key: PropertyName): boolean {
    return typeof key === 'symbol' && key in symbolKeysOf(this.#handle);
  }
}
