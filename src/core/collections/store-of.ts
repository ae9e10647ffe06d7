import { invalid, quote } from '../../errors.js';
import { handleOf } from '../live/handle.js';
import { closedError, Engine } from '../store/engine.js';
import { Binding } from './binding.js';
import type { Store } from './store.js';

/**
 * Returns the store that holds a collection or a live value. Throws `PERDURE_INVALID` for any other
 * value.
 */
export function storeOf(value: object): Store {
  const handle = handleOf(value);
  if (handle?.anchor instanceof Binding) return handle.anchor.store as Store;
  if (!(handle?.host instanceof Engine)) {
    throw invalid(
      `storeOf needs a collection or a value that was read from one, not ${quote(value)}.`,
    );
  }
  const [store] = handle.host.clients;
  if (!store) throw closedError(handle.host.backend.location);
  return store as Store;
}
