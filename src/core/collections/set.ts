import { KeyedHandle, setMembers } from '../live/keyed.js';
import type { Table } from '../state/table.js';
import type { Where } from '../store/options.js';
import { type CollectionMembers, collectionMembers, passAs, refuseProperties } from './common.js';
import { openCollection } from './open.js';
import type { CollectionOptions } from './options.js';

export interface PersistentSet<K> extends Set<K>, CollectionMembers {}

/**
 * A `Set` of primitives that survives a crash and is shared by every process that opens the same path.
 *
 * @example
 * const seen = new PersistentSet<string>('./state/seen');
 */
export class PersistentSet<K = unknown> extends Set<K> {
  constructor(where: Where, options: CollectionOptions<K> = {}) {
    super();
    openCollection(where, 'set', options, (binding) => {
      const handle = new KeyedHandle(binding.store.engine, binding.root() as Table, this, binding);
      return (member) => handle.change((mutation) => mutation.add(member));
    });
  }
}

Object.defineProperties(PersistentSet.prototype, { ...setMembers, ...collectionMembers });
refuseProperties(PersistentSet.prototype, Set);
passAs(PersistentSet.prototype, Set);
