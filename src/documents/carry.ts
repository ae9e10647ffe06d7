import { type Fields, isPlainObject, setField } from '../formats/plain-data.js';
import { partOf, type Trail } from './trail.js';
import { align, fieldOf, isSame } from './values.js';

/**
 * The data of a file after a change. `held` is what the file holds, and `before` what a reader made
 * of it. What did not change keeps its form, and what the reader left out stays.
 * What the reader added, such as a default, is written too if `fills` says so.
 * `trail` says which elements of `after` are those of `before`, where that is known.
 */
export function carryChange(
  held: unknown,
  before: unknown,
  after: unknown,
  fills = true,
  trail?: Trail,
): unknown {
  if (isPlainObject(held) && isPlainObject(before) && isPlainObject(after)) {
    const result: Fields = {};
    for (const name of new Set([...Object.keys(held), ...Object.keys(after)])) {
      const [was, old, fresh] = [held, before, after].map((fields) => fieldOf(fields, name));
      const value =
        was === undefined && fills
          ? fresh
          : carryChange(was, old, fresh, fills, partOf(trail, name));
      if (value !== undefined) setField(result, name, value);
    }
    return result;
  }
  if (isSame(before, after)) return held;
  const areLists = Array.isArray(held) && Array.isArray(before) && Array.isArray(after);
  if (!areLists || held.length !== before.length) return after;
  const known = after.map((_, i) => partOf(trail, i)?.index ?? -1);
  return align(before, after, { known }).map((old, i): unknown =>
    old < 0 ? after[i] : carryChange(held[old], before[old], after[i], fills, partOf(trail, i)),
  );
}
