import { isPrimitive } from '../../core/codec/format.js';
import { type Fields, isPlainObject } from '../../core/codec/plain-object.js';
import type { Edit, Operation } from '../../core/state/operation.js';
import { fieldOf, isSame } from './values.js';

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
  const root = trailOf(before);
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

/** The trail through one change and then another. */
export function joinTrails(first: Trail | undefined, then: Trail | undefined): Trail | undefined {
  if (!first || !then) return undefined;
  const { index } = first;
  if (!Array.isArray(then.parts))
    return mapTrail({ ...then, index }, (key, part) => joinTrails(partOf(first, key), part));
  return { index, parts: then.parts.map((part) => joinTrails(partOf(first, part?.index), part)) };
}

/** What holds of a trail if it is to start from `other`: that of the parts which are the same there. */
export function trailFrom(other: unknown, start: unknown, trail?: Trail): Trail | undefined {
  if (!trail || isSame(other, start)) return trail;
  if (!isPlainObject(other) || !isPlainObject(start)) return undefined;
  return mapTrail(trail, (key, part) =>
    trailFrom(fieldOf(other, String(key)), fieldOf(start, String(key)), part),
  );
}

/** The trail of an object, with `change` applied to that of each field. */
export function mapTrail(
  trail: Trail,
  change: (key: unknown, part: Trail | undefined) => Trail | undefined,
): Trail {
  if (!(trail.parts instanceof Map)) return trail;
  return {
    ...trail,
    parts: new Map([...trail.parts].map(([key, part]) => [key, change(key, part)])),
  };
}

/** The trail of a value that has not changed. */
export function trailOf(value: unknown, index = 0): Trail {
  if (Array.isArray(value)) return { index, parts: value.map(trailOf) };
  if (isPrimitive(value) || ArrayBuffer.isView(value)) return { index };
  const entries = value instanceof Map ? [...value] : Object.entries(value);
  return { index, parts: new Map(entries.map(([key, part]) => [key, trailOf(part)])) };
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
