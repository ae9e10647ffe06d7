// Compares values, and matches the elements of a changed list to those of the old list.
import { withEncoder } from '../../core/codec/encoder.js';
import { isPrimitive } from '../../core/codec/format.js';
import { isPlainObject, type PlainObject } from '../../core/codec/plain-object.js';
import { globalTypes } from '../../core/codec/register.js';
import type { TypeRegistry } from '../../core/codec/types.js';

/** The fields that identify an element of a list. */
const IDENTIFYING = ['id', 'key', 'name'];

/** A field's value. Inherited names such as `constructor` are not fields. */
export function fieldOf(fields: PlainObject, name: string): unknown {
  return Object.hasOwn(fields, name) ? fields[name] : undefined;
}

/** Whether two values are equal. The order of an object's keys does not count. */
export function isSame(a: unknown, b: unknown, types = globalTypes): boolean {
  if (Object.is(a, b)) return true;
  if (isPrimitive(a) || isPrimitive(b)) return false;
  if (Array.isArray(a) && Array.isArray(b)) {
    return a.length === b.length && a.every((item, i) => isSame(item, b[i], types));
  }
  if (!isPlainObject(a) || !isPlainObject(b))
    return fingerprint(a, types) === fingerprint(b, types);
  const names = Object.keys(a);
  return (
    names.length === Object.keys(b).length &&
    names.every((name) => Object.hasOwn(b, name) && isSame(a[name], b[name], types))
  );
}

/** A value's encoded form, which is equal only for equal values. If it cannot be encoded, the value itself. */
function fingerprint(value: unknown, types: TypeRegistry): unknown {
  return withEncoder((encoder) => {
    try {
      encoder.start(types, undefined, 0).value(value);
      return encoder.out.toPacked();
    } catch {
      return value;
    }
  });
}

interface AlignOptions {
  types?: TypeRegistry;
  /** Old indexes that are already known, with -1 for the elements that still have to be matched. */
  known?: number[];
  /** Whether an unmatched element always counts as an edit of the old element in its place. */
  byIndex?: boolean;
}

/**
 * For each element of `after`, the index that it had in `before`, or -1 if it is new. Equal elements are
 * matched wherever they moved. An edited element is matched by its id, or else by its place.
 */
export function align(before: unknown[], after: unknown[], options: AlignOptions = {}): number[] {
  const { types = globalTypes, known = [], byIndex = false } = options;
  const from = new Array<number>(after.length).fill(-1);
  const free = new Set(before.keys());
  const take = (index: number, old: number | undefined) => {
    if (old !== undefined && from[index] < 0 && free.delete(old)) from[index] = old;
  };
  known.forEach((old, i) => take(i, old));
  const shorter = Math.min(before.length, after.length);
  let same = 0;
  for (; same < shorter && isSame(before[same], after[same], types); same++) take(same, same);
  for (let back = 1; back <= shorter - same; back++) {
    if (!isSame(before.at(-back), after.at(-back), types)) break;
    take(after.length - back, before.length - back);
  }
  for (const markOf of [(item: unknown) => fingerprint(item, types), identityOf]) {
    const marked = new Map<unknown, number[]>();
    for (const old of [...free].reverse()) {
      const mark = markOf(before[old]);
      if (mark !== undefined && !marked.get(mark)?.push(old)) marked.set(mark, [old]);
    }
    from.forEach((old, i) => old < 0 && take(i, marked.get(markOf(after[i]))?.pop()));
  }
  for (let i = 0, next = 0; i < after.length; i++) {
    const isOpen = from[i] < 0 && free.has(next);
    if (isOpen && (byIndex || mayBeEdited(before[next], after[i], types))) take(i, next);
    if (from[i] >= 0) next = from[i] + 1;
  }
  return from;
}

/**
 * Pairs old and new elements that have no id, if they share a field value that no other element has.
 * Returns the index in `before`, or -1, for each element of `after`. One shared string, such as a
 * serial number, is enough. Numbers can be equal by chance, so they count only if every element of the
 * shorter list gets a partner.
 */
export function pairByValues(before: unknown[], after: unknown[]): number[] {
  const shared = sharedValues(before, after).map((values, i) =>
    values.filter(({ old }) => areAnonymous(before[old], after[i])),
  );
  const partners = shared.map(([first, ...others]) =>
    first && others.every(({ old }) => old === first.old) ? first.old : -1,
  );
  const { size } = new Set(partners.filter((old) => old >= 0));
  if (size > 1 && size === Math.min(before.length, after.length)) return partners;
  return shared.map((values) => values.findLast(({ isText }) => isText)?.old ?? -1);
}

/**
 * For each element of `after`, the field values that it shares with one element of `before` and
 * with no other element.
 */
export function sharedValues(before: unknown[], after: unknown[]) {
  const [oldMarks, newMarks] = [before, after].map(uniqueValues);
  const shared = after.map((): { old: number; isText: boolean }[] => []);
  for (const [mark, i] of newMarks) {
    const old = oldMarks.get(mark) ?? -1;
    if (i >= 0 && old >= 0) shared[i].push({ old, isText: mark.startsWith('string') });
  }
  return shared;
}

/** Maps each field and value to the index of the element that has it, or to -1 if several do. */
function uniqueValues(list: unknown[]): Map<string, number> {
  const marks = new Map<string, number>();
  for (const [index, item] of list.entries()) {
    for (const [name, value] of isPlainObject(item) ? Object.entries(item) : []) {
      // Skip '', 0 and 1: they are common defaults, and so are shared by chance.
      if ((typeof value !== 'string' && typeof value !== 'number') || !value || value === 1)
        continue;
      const mark = `${typeof value} ${name} ${value}`;
      marks.set(mark, marks.has(mark) ? -1 : index);
    }
  }
  return marks;
}

/** Whether neither element has an `id`, `key` or `name`. */
export function areAnonymous(a: unknown, b: unknown): boolean {
  return !identityOf(a) && !identityOf(b);
}

/** An element's `id`, `key` or `name` together with its type, if it has one. */
function identityOf(item: unknown): string | undefined {
  if (typeof item !== 'object' || item === null) return undefined;
  const ids = IDENTIFYING.map((name) => fieldOf(item as PlainObject, name));
  const id = ids.find((each) => each !== undefined && isPrimitive(each));
  return id === undefined ? undefined : `${typeof id} ${String(id)}`;
}

/** Whether `b`, which is in the place of `a`, could be an edited `a` and not a different element. */
function mayBeEdited(a: unknown, b: unknown, types: TypeRegistry): boolean {
  if (isPrimitive(a) || isPrimitive(b)) return isPrimitive(a) && isPrimitive(b);
  if (Array.isArray(a) || Array.isArray(b)) return Array.isArray(a) && Array.isArray(b);
  if (identityOf(a) !== identityOf(b)) return false;
  const entries = Object.entries(a as PlainObject);
  const isKept = ([name, value]: [string, unknown]) =>
    isSame(value, fieldOf(b as PlainObject, name), types);
  return entries.length <= 1 || entries.some(isKept);
}
