import { isPlainObject, type PlainObject } from '../../core/codec/plain-object.js';
import { fieldOf, isSame } from '../documents/values.js';
import { setField } from '../formats/plain-data.js';

/** A three-way merge: applies the changes from `base` to `mine` to `theirs`. In a conflict, `mine` wins. */
export function rebase(base: PlainObject, mine: PlainObject, theirs: PlainObject): PlainObject {
  const result = { ...theirs };
  for (const name of new Set([...Object.keys(base), ...Object.keys(mine)])) {
    const [old, own, other] = [base, mine, theirs].map((fields) => fieldOf(fields, name));
    if (isSame(old, own)) continue;
    if (isPlainObject(old) && isPlainObject(own) && isPlainObject(other)) {
      setField(result, name, rebase(old, own, other));
    } else if (Object.hasOwn(mine, name)) setField(result, name, own);
    else delete result[name];
  }
  return result;
}
