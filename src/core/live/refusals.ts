import { Refusal } from '../codec/encoder.js';
import type { Primitive } from '../codec/format.js';
import { PerdureError } from '../../errors.js';
import type { Node } from '../state/node.js';
import { describePlace } from '../state/place.js';

/** The error for what cannot be stored under `keys` of a node. */
export function refused(
  node: Node,
  keys: Primitive[],
  reason: string,
  code: Refusal['code'] = 'PERDURE_UNSUPPORTED',
): PerdureError {
  return new PerdureError(code, `Cannot store ${describePlace(node, keys)}: ${reason}.`);
}

/** Gives an encoder's refusal its whole path. Any other error is the user's own, and stays as it is. */
export function located(error: unknown, node: Node, keys: Primitive[]): unknown {
  if (!(error instanceof Refusal)) return error;
  return refused(node, [...keys, ...error.path], error.message, error.code);
}

export const NO_PROTOTYPE =
  'a live value keeps its prototype. Store an instance of a registered class instead';
export const NO_FREEZE = 'a live value cannot be frozen or sealed. Freeze toPlain(value) instead';
const ONLY_DATA =
  'a live value has only writable, enumerable, configurable data properties. Assign the value instead';

/** Throws unless defining a property comes to the same as assigning it. `present` is what is there. */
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
  if (!isPlain) throw refused(node, [key], ONLY_DATA);
}
