// A loan is a proxy for an object that a wrapped value hands out, such as a URL's `searchParams`. If
// the object is a part of the value's state, a change made through the loan is saved.

import { codeOf, PerdureError } from '../../../errors.js';
import { binaryFrom, bytesOf } from '../../codec/binary.js';
import { builtInNameOf } from '../../codec/built-in-types.js';
import { type Encodable, type Encoder, sourceOf } from '../../codec/encoder.js';
import { isPrimitive } from '../../codec/format.js';
import { describePlace } from '../../state/ancestry.js';
import type { Wrapped } from '../../state/node.js';
import { deepCopy } from '../to-plain.js';
import {
  type ForwardedMethod,
  Forwarder,
  type Lender,
  type PropertyName,
  proxyFor,
  unwrap,
} from './forwarder.js';
import { affectsEncoding, hasAsManyEqual, pairParts } from './parts.js';
import {
  DecodedInstance,
  type LentObject,
  runAndSave,
  type WrappedHandle,
} from './wrapped-handle.js';

const KEYED_READERS = new Set<PropertyName>(['get', 'has', 'keys', 'values', 'entries']);
const ARRAY_STORERS = new Set<PropertyName>(['push', 'unshift', 'splice', 'fill']);

/** Makes and updates the loans of one wrapped value. */
export class Loans implements Lender {
  readonly #handle: WrappedHandle;
  /** The forwarder of the value itself. */
  readonly #whole: Forwarder;

  constructor(handle: WrappedHandle, whole: Forwarder) {
    this.#handle = handle;
    this.#whole = whole;
  }

  lend(instance: DecodedInstance, value: unknown): unknown {
    if (typeof value !== 'object' || value === null || sourceOf(value)) return value;
    if (value === instance.object) return this.#handle.live;
    const prototype = Reflect.getPrototypeOf(value) ?? Object.prototype;
    const type = this.#handle.host.types.ofPrototype(prototype);
    const className = builtInNameOf(prototype) ?? '';
    if (className === 'Promise' || (type?.encode && type.mutators.length === 0)) return value;
    const bytes = bytesOf(className, value);
    return bytes ? binaryFrom(className, bytes) : this.#loanOf(instance, value).live;
  }

  /**
   * Points the loans of an outdated instance to a freshly decoded one. The program can then read
   * the current state through them, but cannot write through them.
   */
  update(old: DecodedInstance): void {
    const handle = this.#handle;
    const fresh = new DecodedInstance(handle, handle.decode());
    fresh.isReadOnly = true;
    const gettersOf = (object: object) =>
      (object === old.object ? this.#whole : old.lent.get(object))?.getters ?? [];
    const parts = pairParts(
      [
        [old.object, fresh.object],
        [old.encoded(), fresh.encoded()],
      ],
      { types: handle.host.types, isSameState: old.tryPack() === fresh.pack(), gettersOf },
    );
    parts.delete(old.object);
    for (const [part, counterpart] of parts) {
      // Each part gets a loan, since an iterator or a copy of an array may still hand it to the
      // program later.
      const loan = this.#loanOf(old, part);
      loan.isPart = true;
      if (!counterpart) continue;
      loan.moveTo(fresh, counterpart);
      fresh.lent.set(counterpart, loan);
    }
    old.isReplaced = true;
  }

  #loanOf(instance: DecodedInstance, object: object): LentObject {
    let loan = instance.lent.get(object);
    if (!loan) instance.lent.set(object, (loan = new Loan(this, instance, object)));
    return loan;
  }
}

/** The forwarder of an object that an instance handed out, which may or may not be a part of its state. */
export class Loan extends Forwarder implements Encodable, LentObject {
  readonly loans: Loans;
  isPart: boolean | undefined;
  #instance: DecodedInstance;
  #object: object;
  #live: object | undefined;
  /**
   * True if the object is a part that the instance keeps private, so that `pairParts` cannot find its
   * counterpart.
   */
  #isHidden = false;
  /** The latest stored state for which `#isStillRight` was true. */
  #fitsContent: Wrapped['content'] | undefined;

  constructor(loans: Loans, instance: DecodedInstance, object: object) {
    super();
    this.loans = loans;
    this.#instance = instance;
    this.#object = object;
  }

  get live(): object {
    return (this.#live ??= proxyFor(this.#object, this));
  }

  moveTo(instance: DecodedInstance, object: object): void {
    this.#instance = instance;
    this.#object = object;
  }

  instance(): DecodedInstance {
    const node = this.#instance.handle.read();
    const isOutdated = () => this.#instance.content !== node.content;
    if (isOutdated() && !this.#instance.isReplaced) this.loans.update(this.#instance);
    if (isOutdated() && this.#fitsContent !== node.content) {
      if (!this.#isStillRight()) throw lostPartError(node);
      this.#fitsContent = node.content;
    }
    return this.#instance;
  }

  real(): object {
    return this.#object;
  }

  source(): Encodable {
    return this;
  }

  call(key: PropertyName, method: ForwardedMethod, args: unknown[]): unknown {
    const instance = this.instance();
    const object = this.#object;
    const isKeyed = object instanceof Map || object instanceof Set;
    const isStored = (index: number) =>
      Array.isArray(object)
        ? ARRAY_STORERS.has(key)
        : object instanceof Map && key === 'set' && index === 1;
    const { values, instances } = unwrap(
      args.map((each, i) => (isStored(i) ? this.#copyIn(each) : each)),
    );
    const act = () => this.loans.lend(instance, method.apply(object, values));
    if (key === 'next' || (isKeyed && KEYED_READERS.has(key))) return runAndSave(instances, act);
    return runAndSave([instance, ...instances], act, Array.isArray(object) ? instance : undefined);
  }

  alter(args: unknown[], act: (real: object, args: unknown[]) => boolean): boolean {
    const instance = this.instance();
    const { values, instances } = unwrap(args.map((each) => this.#copyIn(each)));
    return runAndSave([instance, ...instances], () => act(this.#object, values), instance);
  }

  writeTo(encoder: Encoder, isElement: boolean): void {
    encoder.value(this.preview(), isElement);
  }

  copy(): unknown {
    return deepCopy(this.preview(), this.#instance.handle.host.types);
  }

  preview(): object {
    this.instance();
    return this.#object;
  }

  /**
   * Copies a value that is being stored in this part, since the program could otherwise change the
   * instance unnoticed through the original. The instance's own parts are not copied, so that they
   * keep their identity when they are moved within it.
   */
  #copyIn(value: unknown): unknown {
    if (isPrimitive(value)) return value;
    const instance = this.#instance;
    const { host, live } = instance.handle;
    const ownPart = (source: Encodable) => {
      if (source instanceof Loan && source.instance() === instance) return source.#object;
      return source.live === live ? instance.object : undefined;
    };
    try {
      return deepCopy(value, host.types, ownPart);
    } catch (error) {
      if (codeOf(error) !== 'PERDURE_UNSUPPORTED') throw error;
      // Only the type's `encode` knows how to store this value. It is kept as it is, and a later
      // change to it is a late edit.
      instance.holdsOriginals = true;
      return value;
    }
  }

  /**
   * For an object of an outdated instance that has no counterpart in the present one: whether it can
   * still be read without showing old data.
   */
  #isStillRight(): boolean {
    const old = this.#instance;
    this.isPart ??= this.#isHidden = affectsEncoding(this.#object, () => old.tryPack());
    if (!this.isPart) return true;
    const { handle } = old;
    const fresh = new DecodedInstance(handle, handle.decode());
    if (old.tryPack() === fresh.pack()) return true;
    return (
      this.#isHidden &&
      hasAsManyEqual(fresh.encoded(), old.encoded(), this.#object, handle.host.types)
    );
  }
}

function lostPartError(node: Wrapped): PerdureError {
  return new PerdureError(
    'PERDURE_STALE',
    `Cannot use a part of ${describePlace(node)}: the value has changed since that part was read, and the part may be different or gone. Read the part again.`,
  );
}
