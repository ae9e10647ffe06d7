// A class or schema shows the user a cleaned-up form of a file's data: it converts values, adds
// defaults and drops unknown keys. This module applies a change in that form to the file's own
// data. "The reader" below is the class or schema.
import { isPrimitive } from '../../core/codec/format.js';
import { isPlainObject, type PlainObject } from '../../core/codec/plain-object.js';
import { PerdureError, quote } from '../../errors.js';
import { setField } from '../formats/plain-data.js';
import { mapProvenance, partOf, type Provenance, provenanceOf } from './provenance.js';
import { align, areAnonymous, fieldOf, isSame, pairByValues, sharedValues } from './values.js';

/**
 * Why data is patched:
 *
 * - `edit`: to save a changed object. What the reader added, such as a default, is written too.
 * - `input`: to build the input for a schema. What the reader added is left out.
 * - `replacement`: like `edit`, but `after` was not made from `before`, so equal indexes mean
 * nothing.
 */
export type PatchPurpose = 'edit' | 'input' | 'replacement';

export interface Patched {
  data: unknown;
  /** For each list element in `data`, the index that it had in the file, so that its text can move with it. */
  provenance?: Provenance;
}

/**
 * Takes the difference between `before` and `after`, and applies it to `stored`. `stored` is the
 * file's data, and `before` is what the reader made of it. Unchanged values keep their stored form,
 * and keys that the reader dropped stay. `provenance`, if known, says which element of `before` each
 * element of `after` comes from.
 */
export function patchFileData(
  stored: unknown,
  before: unknown,
  after: unknown,
  purpose: PatchPurpose,
  provenance?: Provenance,
): Patched {
  // A Map is stored as a plain object or as `{ $type: 'Map', value }`, and the two forms must not
  // be mixed. The file keeps the plain form if that preserves the order of the keys.
  const isOtherForm = isPlainObject(stored) && isTaggedMap(stored) !== isTaggedMap(before);
  if (isOtherForm && isTaggedMap(before) && isTaggedMap(after) && !isSame(before, after)) {
    const [old, fresh] = [before, after].map(({ value }) => Object.fromEntries(value));
    const plain = patchFileData(stored, old, fresh, purpose, provenance);
    const keys = after.value.map(([key]) => key);
    if (isSame(Object.keys(plain.data as PlainObject), keys)) return plain;
  }
  if (!isOtherForm && isPlainObject(stored) && isPlainObject(before) && isPlainObject(after)) {
    const data: PlainObject = {};
    const parts = new Map<unknown, Provenance | undefined>();
    for (const name of new Set([...Object.keys(stored), ...Object.keys(after)])) {
      const [was, old, fresh] = [stored, before, after].map((fields) => fieldOf(fields, name));
      const field: Patched =
        was === undefined && purpose !== 'input'
          ? { data: fresh }
          : patchFileData(was, old, fresh, purpose, partOf(provenance, name));
      if (field.data !== undefined) setField(data, name, field.data);
      parts.set(name, field.provenance);
    }
    return { data, provenance: { index: 0, parts } };
  }
  if (isSame(before, after)) return { data: stored, provenance: provenanceOf(stored) };
  const areLists = Array.isArray(stored) && Array.isArray(before) && Array.isArray(after);
  if (!areLists || stored.length !== before.length) return { data: after };
  const indexes = storedIndexesOf(stored, before);
  const olds = indexes.map((index): unknown => stored[index]);
  const items = originsOf(olds, before, after, purpose, provenance).map((old, i): Patched => {
    if (old < 0) return { data: after[i] };
    const item = patchFileData(olds[old], before[old], after[i], purpose, partOf(provenance, i));
    return { data: item.data, provenance: { ...item.provenance, index: indexes[old] } };
  });
  const parts = items.map((item) => item.provenance);
  return { data: items.map((item) => item.data), provenance: { index: 0, parts } };
}

function isTaggedMap(data: unknown): data is { value: [string, unknown][] } {
  const isPairs = (value: unknown) => Array.isArray(value) && value.every(Array.isArray);
  return isPlainObject(data) && data.$type === 'Map' && isPairs(data.value);
}

/**
 * Converts the provenance of `given` into that of `read`, which is what the reader made of `given`.
 * The reader may have reordered lists.
 */
export function provenanceAsRead(
  given: unknown,
  read: unknown,
  provenance?: Provenance,
): Provenance | undefined {
  if (!provenance || isSame(given, read)) return provenance;
  if (isPlainObject(given) && isPlainObject(read)) {
    return mapProvenance(provenance, (key, part) =>
      provenanceAsRead(fieldOf(given, String(key)), fieldOf(read, String(key)), part),
    );
  }
  if (!Array.isArray(given) || !Array.isArray(read) || given.length !== read.length)
    return provenance;
  const parts = storedIndexesOf(given, read).map((at, i) =>
    provenanceAsRead(given[at], read[i], partOf(provenance, at)),
  );
  return { ...provenance, parts };
}

/** For each element of `read`, its index in `stored`. The reader may have sorted the list. */
function storedIndexesOf(stored: unknown[], read: unknown[]): number[] {
  const indexes = align(stored, read, { known: pairByValues(stored, read) });
  return indexes.includes(-1) ? [...stored.keys()] : indexes;
}

/**
 * For each element of `after`, its index in `before`, or -1 if it is new. A list that was assigned
 * as a whole, such as the result of `list.map(...)`, has no provenance, so its elements are matched
 * by their values. Throws if a wrong guess could lose an unknown key.
 */
function originsOf(
  stored: unknown[],
  before: unknown[],
  after: unknown[],
  purpose: PatchPurpose,
  provenance?: Provenance,
): number[] {
  const known = provenance
    ? after.map((_, i) => partOf(provenance, i)?.index ?? -1)
    : pairByValues(before, after);
  const oldIndexes = align(before, after, { known });
  if (before.length !== after.length || !oldIndexes.includes(-1)) return oldIndexes;
  const [taken, shared] = [new Set(oldIndexes), sharedValues(before, after)];
  const mayBeMapped = !provenance && purpose !== 'replacement';
  return oldIndexes.map((old, i) => {
    if (old >= 0 || taken.has(i) || !isPlainObject(after[i])) return old;
    const sharesValue = shared[i].some(({ old }) => old === i);
    if (sharesValue || (mayBeMapped && areAnonymous(before[i], after[i]))) return i;
    const unknown = mayBeMapped ? unknownKey(stored[i], before[i]) : undefined;
    if (unknown === undefined) return -1;
    throw new PerdureError(
      'PERDURE_UNSUPPORTED',
      `Cannot tell whether element ${i} of the new list is the old one, whose key ${quote(unknown)} the model does not know. To keep that key, assign the element's fields. To drop it, assign the element itself.`,
    );
  });
}

/** A key, at any depth, that the file has and the reader left out. */
function unknownKey(stored: unknown, read: unknown): string | undefined {
  if (isPrimitive(stored) || isPrimitive(read)) return undefined;
  for (const [name, value] of Object.entries(stored as PlainObject)) {
    const inner = fieldOf(read as PlainObject, name);
    const key = inner === undefined && isPlainObject(read) ? name : unknownKey(value, inner);
    if (key !== undefined) return key;
  }
  return undefined;
}
