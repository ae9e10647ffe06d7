import { binaryFrom, bytesOf } from '../codec/binary.js';
import { builtInNameOf } from '../codec/built-in-types.js';
import { type Encoder, type Source, sourceOf } from '../codec/encoder.js';
import { PerdureError } from '../errors.js';
import type { Wrapped } from '../state/node.js';
import { describePlace } from '../state/place.js';
import { Forwarder, type Key, type Method, proxyFor, unwrap } from './forwarder.js';
import type { ForwardingHandle } from './forwarding.js';
import { pairParts } from './parts.js';
import { deepCopy } from './to-plain.js';
import { Instance, tracked, written } from './wrapped.js';

const KEYED_READERS = new Set<Key>(['get', 'has', 'keys', 'values', 'entries']);

/**
 * The objects that the instances of one wrapped value have handed out. When an instance gives way to
 * a fresh one, the loans of its parts move along.
 */
export class Loans {
  readonly #handle: ForwardingHandle;
  readonly #byObject = new WeakMap<object, Loan>();
  /** For each earlier instance, the loans of its objects that have moved on. */
  readonly #moved = new WeakMap<Instance, Map<object, Loan>>();
  #isEmpty = true;

  constructor(handle: ForwardingHandle) {
    this.#handle = handle;
  }

  /** What the user gets for a value that came out of an instance. */
  lend(instance: Instance, value: unknown): unknown {
    if (typeof value !== 'object' || value === null || sourceOf(value)) return value;
    if (value === instance.object) return this.#handle.live;
    const prototype = Reflect.getPrototypeOf(value) ?? Object.prototype;
    const type = this.#handle.host.types.ofPrototype(prototype);
    const className = builtInNameOf(prototype) ?? '';
    if (className === 'Promise' || (type?.encode && type.mutators.length === 0)) return value;
    const bytes = bytesOf(className, value);
    return bytes ? binaryFrom(className, bytes) : this.#loanOf(instance, value).live;
  }

  /** Moves the loans of an instance that has the present state to the one that takes its place. */
  handOver(old: Instance): void {
    if (!this.#isEmpty) this.#move(old, this.#handle.instance(), true);
  }

  /** Lets the loans of an outdated instance show the present state. They can no longer change it. */
  update(old: Instance): void {
    const fresh = new Instance(this.#handle, this.#handle.decode());
    fresh.isReadOnly = true;
    this.#move(old, fresh, false);
    old.isReplaced = true;
  }

  #move(old: Instance, fresh: Instance, isSameState: boolean): void {
    const { host, type, forwarder } = this.#handle;
    const gettersOf = (object: object) =>
      (object === old.object ? forwarder : this.#byObject.get(object))?.getters ?? [];
    const parts = pairParts(
      [
        [old.object, fresh.object],
        [old.encoded(), type.encode(fresh.object)],
      ],
      { types: host.types, isSameState, gettersOf },
    );
    parts.delete(old.object);
    const moved = this.#moved.get(old) ?? new Map<object, Loan>();
    this.#moved.set(old, moved);
    for (const [part, counterpart] of parts) {
      if (moved.has(part)) continue;
      // Each part gets a loan, since an iterator or a copy of an array may yet hand it out.
      const loan = this.#loanOf(old, part);
      if (!counterpart) loan.isLost ||= !isSameState;
      else {
        loan.moveTo(fresh, counterpart);
        moved.set(part, loan);
        this.#byObject.delete(part);
        this.#byObject.set(counterpart, loan);
      }
    }
  }

  #loanOf(instance: Instance, object: object): Loan {
    const moved = this.#moved.get(instance)?.get(object);
    if (moved) return moved;
    const loan = this.#byObject.get(object) ?? new Loan(this, instance, object);
    // An object may have passed from one instance to another as an argument.
    loan.moveTo(instance, object);
    this.#byObject.set(object, loan);
    this.#isEmpty = false;
    return loan;
  }
}

/** Stands for an object that an instance handed out. It may be a part of the state, or not. */
class Loan extends Forwarder implements Source {
  readonly loans: Loans;
  /** Whether it was a part, and the present state has nothing that is surely the same one. */
  isLost = false;
  #instance: Instance;
  #object: object;
  #live: object | undefined;
  /** The state that the last change through it made. While its instance has that, it is a part. */
  #madeContent: Wrapped['content'] | undefined;

  constructor(loans: Loans, instance: Instance, object: object) {
    super();
    this.loans = loans;
    this.#instance = instance;
    this.#object = object;
  }

  get live(): object {
    return (this.#live ??= proxyFor(this.#object, this));
  }

  moveTo(instance: Instance, object: object): void {
    if (instance === this.#instance) return;
    this.#instance = instance;
    this.#object = object;
    this.#madeContent = undefined;
    this.isLost = false;
  }

  instance(): Instance {
    const held = this.#instance;
    const node = held.handle.read();
    if (held.content !== node.content && !held.isReplaced) this.loans.update(held);
    const { isReplaced, content } = this.#instance;
    const isLost = this.isLost || (isReplaced && content && content === this.#madeContent);
    if (isLost && content !== node.content) throw lost(node);
    return this.#instance;
  }

  real(): object {
    return this.#object;
  }

  source(): Source {
    return this;
  }

  call(key: Key, method: Method, args: unknown[]): unknown {
    const instance = this.instance();
    const object = this.#object;
    const { values, instances } = unwrap(args);
    const isKeyed = object instanceof Map || object instanceof Set;
    const act = () => this.loans.lend(instance, method.apply(object, values));
    if (key === 'next' || (isKeyed && KEYED_READERS.has(key))) return tracked(instances, act);
    return this.#change(instance, args, instances, act);
  }

  alter(args: unknown[], act: (real: object, args: unknown[]) => boolean): boolean {
    const instance = this.instance();
    const { values, instances } = unwrap(args);
    return this.#change(instance, args, instances, () => act(this.#object, values));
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

  #change<T>(instance: Instance, args: unknown[], others: Instance[], act: () => T): T {
    const before = instance.content;
    const result = written(instance, args, others, act);
    if (instance.content !== before) this.#madeContent = instance.content;
    return result;
  }
}

function lost(node: Wrapped): PerdureError {
  return new PerdureError(
    'PERDURE_STALE',
    `Cannot use a part of ${describePlace(node)}: it has been changed or removed since it was read, by another process or a rollback. Read the part again.`,
  );
}
