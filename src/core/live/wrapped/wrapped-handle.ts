import { types } from 'node:util';
import { withEncoder } from '../../codec/encoder.js';
import { isPrimitive, type Packed } from '../../codec/format.js';
import { ignoreErrors, PerdureError, quote } from '../../../errors.js';
import { latestOf, type WrappedType } from '../../codec/types.js';
import type { Wrapped } from '../../state/node.js';
import { describePlace, pathOf } from '../../state/place.js';
import { plain } from '../../state/plain.js';
import { Handle } from '../handle.js';
import type { Host } from '../host.js';
import { located, refused } from '../refusals.js';

/** A live value of a type with `encode`. Calls go to a decoded instance, and its new state is saved. */
export abstract class WrappedHandle extends Handle<Wrapped> {
  readonly #type: WrappedType;
  #instance: Instance | undefined;

  constructor(host: Host, node: Wrapped) {
    super(host, node);
    this.#type = host.types.forWrapped(node.name);
  }

  get type(): WrappedType {
    return latestOf(this.#type);
  }

  /** The instance that has the present state. */
  instance(): Instance {
    const { content } = this.read();
    if (this.#instance && this.#instance.type.class !== this.type.class) this.#instance.retire();
    if (this.#instance?.content !== content) this.#instance = new Instance(this, this.decode());
    return this.#instance;
  }

  decode(): object {
    const { state, version } = this.node.content;
    const decoded: unknown = this.type.decode(plain(state, this.host.types), version);
    if (!isPrimitive(decoded)) return decoded;
    throw new PerdureError(
      'PERDURE_INVALID',
      `Cannot read ${describePlace(this.node)}: the decode function of its type '${this.type.name}' gave ${quote(decoded)}. Make it return an instance.`,
    );
  }

  /** Runs a mutator as one commit. `others` are the live instances among its arguments. */
  mutate<T>(args: unknown[], others: Instance[], act: (instance: Instance) => T): T {
    return this.change(() => {
      const instance = this.instance();
      const run = () => {
        const outcome = act(instance);
        if (types.isPromise(outcome)) throw awaiting(this.node);
        return outcome;
      };
      const result = tracked([instance, ...others], run, instance);
      // The instance may have kept an argument, through which it could be changed unseen.
      if (!args.every(isPrimitive)) instance.retire();
      return result;
    });
  }

  isUsing(instance: Instance): boolean {
    return instance === this.#instance && instance.content === this.node.content;
  }

  preview(): unknown {
    this.read();
    return this.decode();
  }
}

/** An instance's record of an object that it has handed out. `Loan` in loans.ts implements it. */
export interface LentObject {
  /** The proxy that the program gets in place of the object. */
  readonly live: object;
  readonly getters: Set<string | symbol> | undefined;
  /** Whether the object is a part of its instance. That is worked out only once the instance is outdated. */
  isPart: boolean | undefined;
  /** Makes the proxy show an object of another instance. */
  moveTo(instance: Instance, object: object): void;
}

/** One decoding of a wrapped value. It is of use for as long as it matches the stored state. */
export class Instance {
  readonly handle: WrappedHandle;
  readonly object: object;
  /** The type that decoded it, which a hot reload may since have replaced. */
  readonly type: WrappedType;
  /** The stored state that the object stands for, if it still does. */
  content: Wrapped['content'] | undefined;
  /** The loans of the objects that it has handed out. */
  readonly lent = new WeakMap<object, LentObject>();
  /** Whether it holds objects of the user's that could not be copied. */
  holdsOriginals = false;
  /** Whether it serves only to show the present state through parts of an outdated one. */
  isReadOnly = false;
  /** Whether it is outdated, and the parts that it had handed out have been dealt with. */
  isReplaced = false;

  constructor(handle: WrappedHandle, object: object) {
    this.handle = handle;
    this.object = object;
    this.type = handle.type;
    this.content = handle.node.content;
  }

  /** What `encode` gives, unless a call that failed half way has left it unable to. */
  encoded(): unknown {
    let state: unknown;
    ignoreErrors(() => (state = this.type.encode(this.object)));
    return state;
  }

  tryPack(): Packed | undefined {
    let item: Packed | undefined;
    ignoreErrors(() => (item = this.pack()));
    return item;
  }

  pack(): Packed {
    const { type } = this;
    const { host, node } = this.handle;
    return withEncoder((encoder) => {
      try {
        encoder.start(host.types, undefined, pathOf(node).length).value(type.encode(this.object));
      } catch (error) {
        throw located(error, node, ['encode()']);
      }
      return encoder.out.toPacked();
    });
  }

  /** Whether `item`, its packed state, differs from the stored one that it stands for. */
  hasDrifted(item: Packed): boolean {
    const { handle } = this;
    return handle.isUsing(this) && item !== new Instance(handle, handle.decode()).pack();
  }

  save(item: Packed): void {
    const { handle } = this;
    const { mutators, name, version } = this.type;
    if (mutators.length === 0) {
      const reason = `its type '${name}' is immutable. Store a new instance in its place`;
      throw refused(handle.node, [], reason);
    }
    handle.change((mutation) => {
      if (this.isReadOnly || this.content !== mutation.node.content) throw outdated(mutation.node);
      mutation.apply({ type: 'replace', version, item });
      this.content = mutation.node.content;
    });
    // A watch that began before this change would take it for a late one.
    const { watches } = handle.host.lateEdits;
    watches?.ignore(this.object);
    if (this.holdsOriginals) watches?.offer('instance', this.object, handle.node);
  }

  retire(): void {
    this.content = undefined;
    this.handle.host.lateEdits.watches?.ignore(this.object);
  }
}

/**
 * Runs `act`, and saves each instance that it changed. If anything throws, those are dropped. `target`
 * is the one that it is meant to change.
 */
export function tracked<T>(given: Instance[], act: () => T, target?: Instance): T {
  const instances = [...new Set(given)];
  const before = instances.map((instance) => instance.pack());
  try {
    const result = act();
    instances.forEach((instance, i) => {
      const item = instance.pack();
      // A write of what a late edit has put there already changes nothing but the disk.
      const isChanged = item !== before[i] || (instance === target && instance.hasDrifted(item));
      if (isChanged) instance.save(item);
    });
    return result;
  } catch (error) {
    for (const instance of instances) instance.retire();
    throw error;
  }
}

function outdated(node: Wrapped): PerdureError {
  return new PerdureError(
    'PERDURE_STALE',
    `Cannot change a part of ${describePlace(node)}: the value has got a new state since that part was read. Read the part again.`,
  );
}

function awaiting(node: Wrapped): PerdureError {
  return new PerdureError(
    'PERDURE_ASYNC_TRANSACTION',
    `A mutator of ${describePlace(node)} returned a promise, and nothing was changed. It must be synchronous, since what it did after an await would be lost. Await first, then call it with the result.`,
  );
}
