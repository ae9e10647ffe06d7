// When a wrapped value gets a new state, the program may still hold parts of its old instance. These
// functions work out which objects are such parts, and which objects of the new instance match them.

import { isDeepStrictEqual } from 'node:util';
import { ignoreErrors } from '../../../errors.js';
import { type Encoder, sourceOf, withEncoder } from '../../codec/encoder.js';
import type { Packed } from '../../codec/format.js';
import { hiddenStateOf } from '../../codec/register.js';
import type { TypeRegistry } from '../../codec/types.js';

/**
 * What helps to match the parts of an old and a fresh instance of a wrapped value, given that their
 * private fields cannot be listed.
 */
export interface InstanceComparison {
  types: TypeRegistry;
  /** Whether the fresh instance was decoded from the very state that the old one has. */
  isSameState: boolean;
  /** The getters of an object that have handed out other objects. */
  gettersOf(object: object): Iterable<string | symbol>;
}

type PartPair = [old: unknown, fresh: unknown];

/**
 * Finds the objects that are parts of an old instance, each with its counterpart in a fresh one: the
 * object under the same key, or the element of an array or Set that has the same contents. A part
 * that has none maps to undefined.
 */
export function pairParts(
  roots: PartPair[],
  comparison: InstanceComparison,
): Map<object, object | undefined> {
  const counterparts = new Map<object, object | undefined>();
  const pending = [...roots];
  for (const [old, other] of pending) {
    // An object that both instances hold, such as a shared logger, is a part of neither.
    if (!mayBePart(old) || old === other || counterparts.has(old)) continue;
    const isAlike =
      mayBePart(other) && Reflect.getPrototypeOf(old) === Reflect.getPrototypeOf(other);
    const fresh = isAlike ? other : undefined;
    counterparts.set(old, fresh);
    for (const pair of childrenOf(old, fresh, comparison)) pending.push(pair);
  }
  return counterparts;
}

function mayBePart(value: unknown): value is object {
  return (
    typeof value === 'object' && value !== null && !ArrayBuffer.isView(value) && !sourceOf(value)
  );
}

function* childrenOf(
  old: object,
  fresh: object | undefined,
  comparison: InstanceComparison,
): Generator<PartPair> {
  if (Array.isArray(old) || old instanceof Set) {
    const others = (fresh ?? []) as Iterable<unknown>;
    yield* pairElements([...(old as Iterable<unknown>)], [...others], comparison);
  } else {
    for (const key of Reflect.ownKeys(old)) yield [dataAt(old, key), fresh && dataAt(fresh, key)];
  }
  if (old instanceof Map) {
    for (const [key, value] of old) yield [value, (fresh as typeof old | undefined)?.get(key)];
  }
  for (const key of comparison.gettersOf(old)) yield [read(old, key), fresh && read(fresh, key)];
}

function* pairElements(
  old: unknown[],
  fresh: unknown[],
  comparison: InstanceComparison,
): Generator<PartPair> {
  const { types, isSameState } = comparison;
  if (isSameState) {
    // The type's `decode` may have put the elements in another order.
    for (const [i, each] of old.entries())
      yield [each, isDeepStrictEqual(each, fresh[i]) ? fresh[i] : undefined];
    return;
  }
  const others = byContents(fresh, types);
  for (const [contents, equals] of byContents(old, types)) {
    // If there are fewer equal elements than before, there is no telling which of them has changed.
    const found = contents === undefined ? [] : (others.get(contents) ?? []);
    for (const [i, each] of equals.entries())
      yield [each, found.length < equals.length ? undefined : found[i]];
  }
}

function byContents(values: unknown[], types: TypeRegistry): Map<Packed | undefined, object[]> {
  const groups = new Map<Packed | undefined, object[]>();
  for (const value of values.filter(mayBePart)) {
    const contents = contentsOf(value, types);
    const group = groups.get(contents);
    if (group) group.push(value);
    else groups.set(contents, [value]);
  }
  return groups;
}

/**
 * Whether the fresh state has at least as many objects equal to `part` as the old state, and at least
 * one.
 */
export function hasAsManyEqual(
  fresh: unknown,
  old: unknown,
  part: object,
  types: TypeRegistry,
): boolean {
  const contents = contentsOf(part, types);
  const countIn = (state: unknown) => {
    const objects = pairParts([[state, undefined]], {
      types,
      isSameState: true,
      gettersOf: () => [],
    });
    return byContents([...objects.keys()], types).get(contents)?.length ?? 0;
  };
  return contents !== undefined && countIn(fresh) >= Math.max(countIn(old), 1);
}

/**
 * Finds out whether an object is a private part of an instance. It changes the object, checks whether
 * `pack` then gives a different result, and undoes the change.
 */
export function affectsEncoding(object: object, pack: () => Packed | undefined): boolean {
  const before = pack();
  const mark = '\0probe';
  const fields = Object.entries(Object.getOwnPropertyDescriptors(object)).filter(
    ([, { writable, enumerable }]) => writable && enumerable,
  );
  const { length } = object as unknown[];
  try {
    if (object instanceof Map) object.set(mark, mark);
    else if (object instanceof Set) object.add(mark);
    else if (Array.isArray(object)) Reflect.set(object, length, mark);
    else for (const [key] of fields) Reflect.set(object, key, mark);
    return pack() !== before;
  } finally {
    if (object instanceof Map || object instanceof Set) object.delete(mark);
    else if (Array.isArray(object)) Reflect.set(object, 'length', length);
    else for (const [key, { value }] of fields) Reflect.set(object, key, value);
  }
}

/**
 * An encoding that is equal for equal values. Undefined if the value may hide a difference in private
 * fields.
 */
function contentsOf(value: unknown, types: TypeRegistry): Packed | undefined {
  const writePublicFields = (object: object, encoder: Encoder) => {
    const prototype = Reflect.getPrototypeOf(object);
    const isKnown = !prototype || prototype === Object.prototype || types.ofPrototype(prototype);
    if (isKnown || hiddenStateOf(prototype)) return false;
    encoder.wrapped(object, '', undefined, () => encoder.value({ ...object }));
    return true;
  };
  let contents: Packed | undefined;
  ignoreErrors(() =>
    withEncoder((encoder) => {
      encoder.start(types, undefined, 0).intercept = writePublicFields;
      encoder.value(value);
      contents = encoder.out.toPacked();
    }),
  );
  return contents;
}

function dataAt(object: object, key: string | symbol): unknown {
  return Reflect.getOwnPropertyDescriptor(object, key)?.value;
}

/** Calls a getter. It may throw in the object's current state, and the result is then undefined. */
function read(object: object, key: string | symbol): unknown {
  let value: unknown;
  ignoreErrors(() => (value = Reflect.get(object, key) as unknown));
  return value;
}
