import { invalid, quote } from '../../errors.js';
import { handleOf, receiverOf } from '../live/handle.js';
import type { KeyedHandle } from '../live/keyed.js';
import type { CachedEntry } from '../state/node.js';
import { entryAt, type RootTable } from '../state/root.js';
import type { Table } from '../state/table.js';
import { checkSynchronous, refusePromise } from '../store/transaction.js';
import { bindingOf } from './binding.js';

/** Implements `dict.update(key, fn)`. */
export function updateEntry<V>(
  dict: object,
  key: unknown,
  fn: (value: V | undefined) => V | void,
): V | undefined {
  const call = `update of ${bindingOf(dict).store.location}`;
  checkSynchronous(fn, call);
  const handle = receiverOf<KeyedHandle>(dict);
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
    // The edit may not be `fn`'s own: a read by `fn` may have saved an earlier late edit.
    const isOwnEdit = isEdited && links?.mergeCount === mergesBefore;
    if (isOwnEdit && looksAccidental(result, present)) throw editedAndReturned(key, result);
    mutation.set(key, result);
    return read();
  });
}

function entryUnder(table: Table, key: unknown): CachedEntry | undefined {
  const slot = table.slotOf(key);
  return slot < 0 ? undefined : entryAt(table as RootTable, slot);
}

/**
 * Whether a function that edited the value seems to have returned something by accident, as
 * `(v) => v.n++` and `(v) => v.pop()` do.
 */
function looksAccidental(result: unknown, value: unknown): boolean {
  if (result === value) return false;
  const kindOf = (each: unknown) => Object.prototype.toString.call(each);
  return handleOf(result) !== undefined || kindOf(result) !== kindOf(value);
}

function editedAndReturned(key: unknown, result: unknown): Error {
  return invalid(
    `The function given to update(${quote(key)}) edited the value and also returned ${quote(result)}, which would replace it. Nothing was changed. Put its body in braces, so that it returns nothing.`,
  );
}
