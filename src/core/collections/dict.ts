import { isPrimitive } from '../codec/format.js';
import { invalid, quote } from '../../errors.js';
import { handleOf, receiverOf } from '../live/handle.js';
import { getOrInsert, KeyedHandle, mapMembers } from '../live/keyed.js';
import type { CachedEntry } from '../state/cached-entry.js';
import { entryAt, type RootTable } from '../state/root.js';
import type { Table } from '../state/table.js';
import type { Where } from '../store/options.js';
import { checkSynchronous, refusePromise } from '../store/transaction.js';
import { type CollectionMembers, collectionMembers, passAs, refuseProperties } from './common.js';
import { openCollection } from './open.js';
import type { CollectionOptions } from './options.js';
import { bindingOf } from './store-of.js';

export interface PersistentDict<K, V> extends Map<K, V>, CollectionMembers {}

/**
 * A `Map` that survives a crash and is shared by every process that opens the same path. Keys are
 * primitives. A value is copied when it is stored, and is live when it is read back.
 *
 * @example
 * const users = new PersistentDict<string, User>('./state/users');
 * users.set('ada', { tags: [] });
 * users.get('ada')!.tags.push('admin');
 */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- as `new Map()`, which it replaces
export class PersistentDict<K = any, V = any> extends Map<K, V> {
  constructor(where: Where, options: CollectionOptions<readonly [K, V]> = {}) {
    super();
    openCollection(where, 'dict', options, (binding) => {
      const handle = new KeyedHandle(binding.store.engine, binding.root() as Table, this, binding);
      return (entry) => {
        if (isPrimitive(entry))
          throw invalid(`initial must hold [key, value] pairs, not ${quote(entry)}.`);
        handle.change((mutation) => mutation.set(entry[0], entry[1]));
      };
    });
  }

  /**
   * Changes one entry atomically, and returns its live value. `fn` gets the present value, and either
   * returns the new one or edits it and returns nothing.
   */
  update(key: K, fn: (value: V | undefined) => V): V;
  update(key: K, fn: (value: V | undefined) => V | void): V | undefined;
  update(key: K, fn: (value: V | undefined) => V | void): V | undefined {
    const call = `update of ${bindingOf(this).store.location}`;
    checkSynchronous(fn, call);
    const handle = receiverOf<KeyedHandle>(this);
    const read = () => handle.valueAt(handle.node.slotOf(key)) as V | undefined;
    return handle.change((mutation) => {
      const table = mutation.node;
      const present = read();
      const before = entryUnder(table, key);
      const editsBefore = before?.editCount;
      const { links } = handle.host.lateEdits;
      const mergesBefore = links?.mergeCount;
      const result = refusePromise(fn(present), call);
      if (result === undefined) return read();
      const after = entryUnder(table, key);
      const isEdited = after && after.editCount !== (after === before ? editsBefore : 0);
      // A read by `fn` may have saved an earlier change to a linked original.
      const isOwnEdit = isEdited && links?.mergeCount === mergesBefore;
      if (isOwnEdit && isLeftOver(result, present)) throw editedAndReturned(key, result);
      mutation.set(key, result);
      return read();
    });
  }

  /** The live value at `key`, after storing `value` there if there was none. Atomic. */
  getOrInsert(key: K, value: V): V {
    return getOrInsert(this, key, () => value) as V;
  }

  /** As `getOrInsert`, but the value is made only if it is needed. */
  getOrInsertComputed(key: K, fn: (key: K) => V): V {
    const call = `getOrInsertComputed of ${bindingOf(this).store.location}`;
    checkSynchronous(fn, call);
    return getOrInsert(this, key, () => refusePromise(fn(key), call)) as V;
  }
}

Object.defineProperties(PersistentDict.prototype, { ...mapMembers, ...collectionMembers });
refuseProperties(PersistentDict.prototype, Map);
passAs(PersistentDict.prototype, Map);

function entryUnder(table: Table, key: unknown): CachedEntry | undefined {
  const slot = table.slotOf(key);
  return slot < 0 ? undefined : entryAt(table as RootTable, slot);
}

/** Whether the result of a function that edited a value looks like that of `v.n++` or `v.pop()`. */
function isLeftOver(result: unknown, value: unknown): boolean {
  if (result === value) return false;
  const kindOf = (each: unknown) => Object.prototype.toString.call(each);
  return handleOf(result) !== undefined || kindOf(result) !== kindOf(value);
}

function editedAndReturned(key: unknown, result: unknown): Error {
  return invalid(
    `The function given to update(${quote(key)}) edited the value and also returned ${quote(result)}, which would replace it. Nothing was changed. Put its body in braces, so that it returns nothing.`,
  );
}
