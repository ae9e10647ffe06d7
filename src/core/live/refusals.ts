// The errors for values and changes that cannot be stored.

import { PerdureError } from '../../errors.js';
import { Refusal } from '../codec/encoder.js';
import type { Primitive } from '../codec/format.js';
import { describePlace } from '../state/ancestry.js';
import type { Node } from '../state/node.js';

/** The error for a value that cannot be stored. `keys` is the path from `node` to that value. */
export function cannotStore(
  node: Node,
  keys: Primitive[],
  reason: string,
  code: Refusal['code'] = 'PERDURE_UNSUPPORTED',
): PerdureError {
  return new PerdureError(code, `Cannot store ${describePlace(node, keys)}: ${reason}.`);
}

/**
 * Turns the encoder's `Refusal` into an error that names the full path. Any other error comes from the
 * program's own code, and is returned as it is.
 */
export function withFullPath(error: unknown, node: Node, keys: Primitive[]): unknown {
  if (!(error instanceof Refusal)) return error;
  return cannotStore(node, [...keys, ...error.path], error.message, error.code);
}

export const NO_PROTOTYPE =
  'a live value keeps its prototype. Store an instance of a registered class instead';
export const NO_FREEZE = 'a live value cannot be frozen or sealed. Freeze toPlain(value) instead';
const ONLY_DATA =
  'a live value has only writable, enumerable, configurable data properties. Assign the value instead';

/**
 * Throws unless defining the property has the same effect as assigning it. `present` is the
 * property's current descriptor.
 */
export function checkDescriptor(
  node: Node,
  key: Primitive,
  given: PropertyDescriptor,
  present: PropertyDescriptor | undefined,
): void {
  const wanted = { writable: true, enumerable: true, configurable: true, ...present };
  const result = { ...(present && wanted), ...given };
  const isPlain =
    !('get' in given || 'set' in given) &&
    (['writable', 'enumerable', 'configurable'] as const).every(
      (flag) => Boolean(result[flag]) === wanted[flag],
    );
  if (!isPlain) throw cannotStore(node, [key], ONLY_DATA);
}
