import { types } from 'node:util';
import { ignoreErrors, PerdureError, quote } from '../../../errors.js';
import { withEncoder } from '../../codec/encoder.js';
import { isPrimitive, type Packed } from '../../codec/format.js';
import { latestOf, type WrappedType } from '../../codec/types.js';
import { describePlace, pathOf } from '../../state/ancestry.js';
import type { Wrapped } from '../../state/node.js';
import { plain } from '../../state/plain.js';
import { Handle } from '../handle.js';
import type { Host } from '../host.js';
import { cannotStore, withFullPath } from '../refusals.js';

/**
 * The handle of a wrapped value, which is a value whose type has `encode` and `decode`. Calls go to
 * a decoded instance. If a call changes the instance, its whole new state is saved.
 */
export abstract class WrappedHandle extends Handle<Wrapped> {
  readonly #type: WrappedType;
  #instance: DecodedInstance | undefined;

  constructor(host: Host, node: Wrapped) {
    super(host, node);
    this.#type = host.types.forWrapped(node.name);
  }

  get type(): WrappedType {
    return latestOf(this.#type);
  }

  /** The instance that matches the stored state. It is decoded again if that state has changed. */
  instance(): DecodedInstance {
    const { content } = this.read();
    if (this.#instance && this.#instance.type.class !== this.type.class) this.#instance.retire();
    if (this.#instance?.content !== content)
      this.#instance = new DecodedInstance(this, this.decode());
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
  mutate<T>(args: unknown[], others: DecodedInstance[], act: (instance: DecodedInstance) => T): T {
    return this.change(() => {
      const instance = this.instance();
      const run = () => {
        const outcome = act(instance);
        if (types.isPromise(outcome)) throw asyncMutatorError(this.node);
        return outcome;
      };
      const result = runAndSave([instance, ...others], run, instance);
      // The instance may have kept an argument, through which the program could change it unnoticed.
      if (!args.every(isPrimitive)) instance.retire();
      return result;
    });
  }

  isUsing(instance: DecodedInstance): boolean {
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
  moveTo(instance: DecodedInstance, object: object): void;
}

/** One decoded instance of a wrapped value. It is outdated once it no longer matches the stored state. */
export class DecodedInstance {
  readonly handle: WrappedHandle;
  readonly object: object;
  /** The type that decoded it, which a hot reload may since have replaced. */
  readonly type: WrappedType;
  /** The stored state that the object matches. Undefined once it has been retired. */
  content: Wrapped['content'] | undefined;
  /** The loans of the objects that it has handed out. */
  readonly lent = new WeakMap<object, LentObject>();
  /** Whether it holds objects from the program that could not be copied. */
  holdsOriginals = false;
  /** True if it exists only so that the loans of an outdated instance can show the present state. */
  isReadOnly = false;
  /** True if it is outdated and `Loans.update` has already dealt with its loans. */
  isReplaced = false;

  constructor(handle: WrappedHandle, object: object) {
    this.handle = handle;
    this.object = object;
    this.type = handle.type;
    this.content = handle.node.content;
  }

  /** The result of `encode`, or undefined if that throws, as it may after a call that failed half way. */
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
        throw withFullPath(error, node, ['encode()']);
      }
      return encoder.out.toPacked();
    });
  }

  /**
   * Whether `item`, this instance's encoded state, differs from what is stored. Always false if the
   * handle has moved on to another instance.
   */
  differsFromStored(item: Packed): boolean {
    const { handle } = this;
    return handle.isUsing(this) && item !== new DecodedInstance(handle, handle.decode()).pack();
  }

  save(item: Packed): void {
    const { handle } = this;
    const { mutators, name, version } = this.type;
    if (mutators.length === 0) {
      const reason = `its type '${name}' is immutable. Store a new instance in its place`;
      throw cannotStore(handle.node, [], reason);
    }
    handle.change((mutation) => {
      if (this.isReadOnly || this.content !== mutation.node.content)
        throw outdatedPartError(mutation.node);
      mutation.apply({ type: 'replace', version, item });
      this.content = mutation.node.content;
    });
    // A watch that began before this change would report it as a late edit.
    const { watches } = handle.host.lateEdits;
    watches?.ignore(this.object);
    if (this.holdsOriginals) watches?.offer('instance', this.object, handle.node);
  }

  /** Marks the instance as outdated, so that the next access decodes a new one. */
  retire(): void {
    this.content = undefined;
    this.handle.host.lateEdits.watches?.ignore(this.object);
  }
}

/**
 * Runs `act`, and saves each of the given instances that it changed. If anything throws, all of them
 * are retired. `target` is the instance that `act` is meant to change.
 */
export function runAndSave<T>(given: DecodedInstance[], act: () => T, target?: DecodedInstance): T {
  const instances = [...new Set(given)];
  const before = instances.map((instance) => instance.pack());
  try {
    const result = act();
    instances.forEach((instance, i) => {
      const item = instance.pack();
      // A late edit may have put the same value in the instance already. The instance is then
      // unchanged by this write, but must still be saved.
      const isChanged =
        item !== before[i] || (instance === target && instance.differsFromStored(item));
      if (isChanged) instance.save(item);
    });
    return result;
  } catch (error) {
    for (const instance of instances) instance.retire();
    throw error;
  }
}

function outdatedPartError(node: Wrapped): PerdureError {
  return new PerdureError(
    'PERDURE_STALE',
    `Cannot change a part of ${describePlace(node)}: the value has changed since that part was read. Read the part again.`,
  );
}

function asyncMutatorError(node: Wrapped): PerdureError {
  return new PerdureError(
    'PERDURE_ASYNC_TRANSACTION',
    `A mutator of ${describePlace(node)} returned a promise, and nothing was changed. It must be synchronous, since what it did after an await would be lost. Await first, then call it with the result.`,
  );
}
