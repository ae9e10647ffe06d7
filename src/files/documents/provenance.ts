import { isPrimitive } from '../../core/codec/format.js';
import { isPlainObject, type PlainObject } from '../../core/codec/plain-object.js';
import type { Edit, Operation } from '../../core/state/operation.js';
import { fieldOf, isSame } from './values.js';

/**
 * Records where the parts of a changed value came from, so that a list element that moves can keep
 * its text and comments. It has the shape of the value after the change. A part that the change
 * added has no provenance.
 *
 * For example, if `[a, b]` becomes `[b, c]`, `parts` is `[{ index: 1 }, undefined]`.
 */
export interface Provenance {
  /** For a list element, its index before the change. */
  index: number;
  /** The provenance of each element of a list, or of each field of an object or `Map`. */
  parts?: (Provenance | undefined)[] | Map<unknown, Provenance | undefined>;
}

/**
 * Computes the provenance by replaying the operations of a change. Unlike a comparison of values,
 * this can tell an element that was renamed from one that was replaced.
 */
export function provenanceOfOperations(
  before: PlainObject,
  operations: Operation[],
): Provenance | undefined {
  const root = provenanceOf(before);
  for (const operation of operations) {
    if (operation.type !== 'edit') continue;
    const target = operation.path.reduce(partOf, root);
    if (target) applyEdit(target, operation.edit);
  }
  return root;
}

export function partOf(provenance: Provenance | undefined, key: unknown): Provenance | undefined {
  return Array.isArray(provenance?.parts)
    ? provenance.parts[Number(key)]
    : provenance?.parts?.get(key);
}

/** Combines the provenances of two consecutive changes into one. */
export function joinProvenance(
  first: Provenance | undefined,
  then: Provenance | undefined,
): Provenance | undefined {
  if (!first || !then) return undefined;
  const { index } = first;
  if (!Array.isArray(then.parts))
    return mapProvenance({ ...then, index }, (key, part) =>
      joinProvenance(partOf(first, key), part),
    );
  return {
    index,
    parts: then.parts.map((part) => joinProvenance(partOf(first, part?.index), part)),
  };
}

/**
 * `provenance` describes a change that began from the value `start`. This returns the
 * provenance as if the change had begun from `other`. It is kept only for the parts in which
 * `start` and `other` are equal.
 */
export function rebaseProvenance(
  other: unknown,
  start: unknown,
  provenance?: Provenance,
): Provenance | undefined {
  if (!provenance || isSame(other, start)) return provenance;
  if (!isPlainObject(other) || !isPlainObject(start)) return undefined;
  return mapProvenance(provenance, (key, part) =>
    rebaseProvenance(fieldOf(other, String(key)), fieldOf(start, String(key)), part),
  );
}

/** A copy of an object's provenance, with `change` applied to the provenance of each field. */
export function mapProvenance(
  provenance: Provenance,
  change: (key: unknown, part: Provenance | undefined) => Provenance | undefined,
): Provenance {
  if (!(provenance.parts instanceof Map)) return provenance;
  return {
    ...provenance,
    parts: new Map([...provenance.parts].map(([key, part]) => [key, change(key, part)])),
  };
}

/** The provenance of a value that has not changed. */
export function provenanceOf(value: unknown, index = 0): Provenance {
  if (Array.isArray(value)) return { index, parts: value.map(provenanceOf) };
  if (isPrimitive(value) || ArrayBuffer.isView(value)) return { index };
  const entries = value instanceof Map ? [...value] : Object.entries(value);
  return { index, parts: new Map(entries.map(([key, part]) => [key, provenanceOf(part)])) };
}

function applyEdit(provenance: Provenance, edit: Edit): void {
  const { parts } = provenance;
  if (!Array.isArray(parts)) {
    if ('key' in edit) parts?.delete(edit.key);
    else parts?.clear();
  } else if ('key' in edit) parts[Number(edit.key)] = undefined;
  else if (edit.type === 'reverse') parts.reverse();
  else if (edit.type === 'sort') provenance.parts = edit.order.map((old) => parts[old]);
  else if (edit.type === 'splice') {
    const added = edit.items.map(() => undefined);
    provenance.parts = parts
      .slice(0, edit.start)
      .concat(added, parts.slice(edit.start + edit.count));
  } else parts.length = edit.type === 'resize' ? edit.length : 0;
}
