import { arrayMembers } from '../live/array-methods.js';
import { ArrayHandle } from '../live/array.js';
import type { List } from '../state/list.js';
import type { Where } from '../store/options.js';
import { type CollectionMembers, collectionMembers, passAs } from './common.js';
import { openCollection } from './open.js';
import type { CollectionOptions } from './options.js';

export interface PersistentList<T> extends Array<T>, CollectionMembers {}

/**
 * An `Array` that survives a crash and is shared by every process that opens the same path. `push`
 * and `shift` take constant time. `map`, `filter`, `slice` and the like return ordinary arrays.
 *
 * @example
 * const queue = new PersistentList<Job>('./state/queue');
 * queue.push({ url, tries: 0 });
 * queue[0].tries++;
 */
export class PersistentList<T = unknown> extends Array<T> {
  static override get [Symbol.species](): ArrayConstructor {
    return Array;
  }

  constructor(where: Where, options: CollectionOptions<T> = {}) {
    super();
    const takesFields = new.target !== PersistentList;
    let live: unknown;
    openCollection(where, 'list', options, (anchor) => {
      const parts = { anchor, target: this, takesFields };
      const handle = new ArrayHandle(anchor.store.engine, anchor.root() as List, parts);
      live = handle.live;
      return (item) => handle.change((mutation) => mutation.splice(mutation.node.size, 0, [item]));
    });
    // Only a proxy can notice an assignment to an index.
    return live as this;
  }
}

Object.defineProperties(PersistentList.prototype, { ...arrayMembers, ...collectionMembers });
passAs(PersistentList.prototype, Array);
