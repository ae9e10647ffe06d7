/// <reference lib="esnext.disposable" preserve="true" />
import { propertyGuard } from '../live/keyed.js';
import { hiddenMembers } from '../live/members.js';
import type { WaitOptions } from '../../options.js';
import { rejected } from '../store/transaction.js';
import { bindingOf } from './store-of.js';
import type { Store } from './store.js';

/** What a dict, a list and a set have beside the members of their native class. */
export interface CollectionMembers {
  /** The store that holds this collection. */
  readonly store: Store;
  /** Runs `fn` alone on the latest state, as one commit that rolls back if it throws. */
  transaction<R>(fn: () => R): R;
  /** The same as `store.transactionAsync`: a transaction that does not block the event loop. */
  transactionAsync<R>(fn: () => R, options?: WaitOptions): Promise<R>;
  /** Closes this handle, and its store if that was opened for it. Safety never depends on it. */
  close(): void;
  /** The same as `close`, for `using`. */
  [Symbol.dispose](): void;
}

/** @internal */
export const collectionMembers = hiddenMembers<CollectionMembers>({
  get store() {
    return bindingOf(this).store;
  },
  transaction(fn) {
    const binding = bindingOf(this);
    binding.root();
    return binding.store.transaction(fn);
  },
  transactionAsync(fn, options) {
    try {
      const binding = bindingOf(this);
      binding.checkOpen();
      return binding.store.transactionAsync(fn, options);
    } catch (error) {
      return rejected(error);
    }
  },
  close() {
    bindingOf(this).close();
  },
  [Symbol.dispose]() {
    (this as CollectionMembers).close();
  },
});

/**
 * Makes `collection.constructor` the native class. Libraries clone by `new value.constructor()`, which
 * must give an ordinary copy, and Jest calls a Map unequal to one with another constructor.
 * @internal
 */
export function passAs(prototype: object, native: new () => object): void {
  Object.defineProperty(prototype, 'constructor', { value: native });
}

/**
 * Makes `dict[key] = value` an error. A subclass may have fields of its own.
 * @internal
 */
export function refuseProperties(prototype: object, native: MapConstructor | SetConstructor): void {
  const mayKeep = (receiver: object, key: string | symbol) =>
    typeof key === 'symbol' ||
    Reflect.getPrototypeOf(receiver) !== prototype ||
    // Keyv writes this into any Map that it is given as a store.
    (key === 'namespace' && native === Map);
  Reflect.setPrototypeOf(prototype, propertyGuard(native, mayKeep));
}
