import type { Store } from '../index.js';
import { ignoreErrors, codeOf } from '../errors.js';

/**
 * The adapter's store. After a commit that is in doubt, a store takes no more writes until it is opened
 * again. A Keyv cannot be given another adapter, so that is done here.
 */
export class Opening {
  store: Store;
  #isOwn: boolean;

  constructor(store: Store, isOwn: boolean) {
    this.store = store;
    this.#isOwn = isOwn;
  }

  /** Runs `step` as a transaction. */
  write<T>(step: () => T): T {
    this.#renew();
    return this.store.transaction(step);
  }

  read<T>(step: () => T): T {
    try {
      return step();
    } catch (error) {
      if (!this.#renew()) throw error;
      return step();
    }
  }

  /** Leaves a store open that the adapter was given. */
  close(): void {
    if (this.#isOwn) this.store.close();
  }

  /** Returns whether it has replaced a broken store. */
  #renew(): boolean {
    const old = this.store;
    if (!old.engine.backend.isBroken || old.engine.draft) return false;
    try {
      // Unlike an open, this fails fast while the server is down. Reads go on from memory until then.
      old.refresh();
    } catch (error) {
      if (codeOf(error) === 'PERDURE_UNREACHABLE') return false;
    }
    this.store = old.openAgain();
    if (this.#isOwn) ignoreErrors(() => old.close());
    this.#isOwn = true;
    return true;
  }
}
