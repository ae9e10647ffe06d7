import { codeOf, ignoreErrors } from '../errors.js';
import type { Store } from '../index.js';

/**
 * The adapter's store. After a commit whose outcome is unknown, a store refuses writes until it is
 * opened again. A Keyv cannot be given a new adapter, so this class opens the store again for it.
 */
export class ReopeningStore {
  store: Store;
  #ownsStore: boolean;

  constructor(store: Store, ownsStore: boolean) {
    this.store = store;
    this.#ownsStore = ownsStore;
  }

  /** Runs `step` as a transaction. */
  write<T>(step: () => T): T {
    this.#reopenIfBroken();
    return this.store.transaction(step);
  }

  read<T>(step: () => T): T {
    try {
      return step();
    } catch (error) {
      if (!this.#reopenIfBroken()) throw error;
      return step();
    }
  }

  /** Closes the store, unless the user opened it. */
  close(): void {
    if (this.#ownsStore) this.store.close();
  }

  /** Returns whether it has replaced a broken store. */
  #reopenIfBroken(): boolean {
    const old = this.store;
    if (!old.engine.backend.isBroken || old.engine.draft) return false;
    try {
      // Unlike an open, this fails fast while the server is down. Reads go on from memory until then.
      old.refresh();
    } catch (error) {
      if (codeOf(error) === 'PERDURE_UNREACHABLE') return false;
    }
    this.store = old.openAgain();
    if (this.#ownsStore) ignoreErrors(() => old.close());
    this.#ownsStore = true;
    return true;
  }
}
