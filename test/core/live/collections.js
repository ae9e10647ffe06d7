// Collections in fresh stores, for the tests of live values.
import { PersistentDict, PersistentList, PersistentSet } from 'perdure';
import { apart, assertSame, newPath } from '../../support/index.js';

export const newDict = (object = {}) =>
  new PersistentDict(newPath(), { initial: Object.entries(object) });
export const newList = (...initial) => new PersistentList(newPath(), { initial });

/** Checks a collection's contents, both as it shows them and as another process would read them from disk. */
export function assertHolds(collection, expected) {
  const Class = [PersistentDict, PersistentList, PersistentSet].find(
    (c) => collection instanceof c,
  );
  const other = new Class(apart(collection.store.location), { readOnly: true });
  const wanted = collection instanceof Map ? new Map(Object.entries(expected)) : expected;
  assertSame(collection, wanted);
  assertSame(other, wanted);
  other.close();
}
