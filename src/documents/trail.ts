import { isPrimitive } from '../codec/format.js';
import type { Fields } from '../formats/plain-data.js';
import type { Edit, Operation } from '../state/operation.js';

/** What is left of a value after a change. A part that the change put there has no trail. */
export interface Trail {
  /** The index that it had in its list. */
  index: number;
  parts?: (Trail | undefined)[] | Map<unknown, Trail | undefined>;
}

/**
 * Follows the parts of a value through some operations. Comparing values cannot tell an element that
 * was renamed from one that was replaced, and this can.
 */
export function trailThrough(before: Fields, operations: Operation[]): Trail | undefined {
  const root = trailOf(before, 0);
  for (const operation of operations) {
    if (operation.type !== 'edit') continue;
    const target = operation.path.reduce(partOf, root);
    if (target) follow(target, operation.edit);
  }
  return root;
}

export function partOf(trail: Trail | undefined, key: unknown): Trail | undefined {
  return Array.isArray(trail?.parts) ? trail.parts[Number(key)] : trail?.parts?.get(key);
}

function trailOf(value: unknown, index: number): Trail {
  if (Array.isArray(value)) return { index, parts: value.map(trailOf) };
  if (isPrimitive(value) || ArrayBuffer.isView(value)) return { index };
  const entries = value instanceof Map ? [...value] : Object.entries(value);
  return { index, parts: new Map(entries.map(([key, part]) => [key, trailOf(part, 0)])) };
}

function follow(trail: Trail, edit: Edit): void {
  const { parts } = trail;
  if (!Array.isArray(parts)) {
    if ('key' in edit) parts?.delete(edit.key);
    else parts?.clear();
  } else if ('key' in edit) parts[Number(edit.key)] = undefined;
  else if (edit.type === 'reverse') parts.reverse();
  else if (edit.type === 'sort') trail.parts = edit.order.map((old) => parts[old]);
  else if (edit.type === 'splice') {
    const added = edit.items.map(() => undefined);
    trail.parts = parts.slice(0, edit.start).concat(added, parts.slice(edit.start + edit.count));
  } else parts.length = edit.type === 'resize' ? edit.length : 0;
}
