import { isPrimitive } from '../codec/format.js';
import { quote } from '../codec/path.js';
import { PerdureError } from '../errors.js';
import { type Fields, isPlainObject, setField } from '../formats/plain-data.js';
import { partOf, type Trail } from './trail.js';
import { align, fieldOf, identityOf, isSame } from './values.js';

/**
 * What `after` is. For `input`, what the reader added, such as a default, is left out, and else it is
 * written too. A `replacement` was not made from `before`, so a place in a list says nothing.
 */
type Purpose = 'edit' | 'input' | 'replacement';

/**
 * The data of a file after a change. `held` is what the file holds, and `before` what a reader made
 * of it. What did not change keeps its form, and what the reader left out stays.
 * `trail` says which elements of `after` are those of `before`, where that is known.
 */
export function carryChange(
  held: unknown,
  before: unknown,
  after: unknown,
  purpose: Purpose,
  trail?: Trail,
): unknown {
  if (isPlainObject(held) && isPlainObject(before) && isPlainObject(after)) {
    const result: Fields = {};
    for (const name of new Set([...Object.keys(held), ...Object.keys(after)])) {
      const [was, old, fresh] = [held, before, after].map((fields) => fieldOf(fields, name));
      const value =
        was === undefined && purpose !== 'input'
          ? fresh
          : carryChange(was, old, fresh, purpose, partOf(trail, name));
      if (value !== undefined) setField(result, name, value);
    }
    return result;
  }
  if (isSame(before, after)) return held;
  const areLists = Array.isArray(held) && Array.isArray(before) && Array.isArray(after);
  if (!areLists || held.length !== before.length) return after;
  return originsOf(held, before, after, purpose, trail).map((old, i): unknown =>
    old < 0 ? after[i] : carryChange(held[old], before[old], after[i], purpose, partOf(trail, i)),
  );
}

/**
 * For each element of `after`, its index in `before` or -1. A list that was assigned as a whole has no
 * trail, and `list.map(...)` looks like a list of other things, so the values have to show which it is.
 */
function originsOf(
  held: unknown[],
  before: unknown[],
  after: unknown[],
  purpose: Purpose,
  trail?: Trail,
): number[] {
  const [oldMarks, newMarks] = [before, after].map(uniqueValues);
  const sharing = after.map(() => new Set<number>());
  const known = after.map((_, i) => partOf(trail, i)?.index ?? -1);
  const isAnonymous = (old: number, i: number) => !identityOf(before[old]) && !identityOf(after[i]);
  for (const [mark, i] of newMarks) {
    const old = oldMarks.get(mark) ?? -1;
    if (i < 0 || old < 0) continue;
    sharing[i].add(old);
    // A text such as a serial number serves as an id.
    if (!trail && mark.startsWith('string') && isAnonymous(old, i)) known[i] = old;
  }
  // So does a number, if it pairs all of the shorter list. A few can be shared by chance.
  const partners = sharing.map((olds) => (olds.size === 1 ? [...olds][0] : -1));
  const paired = new Set(partners.filter((old, i) => old >= 0 && isAnonymous(old, i)));
  const isPaired =
    !trail && paired.size > 1 && paired.size === Math.min(before.length, after.length);
  const origins = align(before, after, { known: isPaired ? partners : known });
  const taken = new Set(origins);
  if (before.length !== after.length) return origins;
  const mayBeMapped = !trail && purpose !== 'replacement';
  return origins.map((old, i) => {
    if (old >= 0 || taken.has(i) || !isPlainObject(after[i])) return old;
    if (sharing[i].has(i) || (mayBeMapped && isAnonymous(i, i))) return i;
    const unknown = mayBeMapped ? unknownKey(held[i], before[i]) : undefined;
    if (unknown === undefined) return -1;
    throw new PerdureError(
      'PERDURE_UNSUPPORTED',
      `Cannot tell whether element ${i} of the new list is the old one, whose key ${quote(unknown)} the model does not know. To keep that key, assign the element's fields. To drop it, assign the element itself.`,
    );
  });
}

/** The index of the element that has a field with a value, or -1 if several have. */
function uniqueValues(list: unknown[]): Map<string, number> {
  const marks = new Map<string, number>();
  for (const [index, item] of list.entries()) {
    for (const [name, value] of isPlainObject(item) ? Object.entries(item) : []) {
      // Defaults such as these are shared by chance.
      if ((typeof value !== 'string' && typeof value !== 'number') || !value || value === 1)
        continue;
      const mark = `${typeof value} ${name} ${value}`;
      marks.set(mark, marks.has(mark) ? -1 : index);
    }
  }
  return marks;
}

/** A key, at any depth, that the file has and the reader left out. */
function unknownKey(held: unknown, read: unknown): string | undefined {
  if (isPrimitive(held) || isPrimitive(read)) return undefined;
  for (const [name, value] of Object.entries(held as Fields)) {
    const inner = fieldOf(read as Fields, name);
    const key = inner === undefined && isPlainObject(read) ? name : unknownKey(value, inner);
    if (key !== undefined) return key;
  }
  return undefined;
}
