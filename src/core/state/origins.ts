import type { Origins } from '../codec/origin.js';
import { List } from './list.js';
import { type Node, nodesOf, type Value } from './node.js';

// Saves the origins of an entry's nodes (see `codec/origin.ts`) for when the entry is evicted, and
// restores them when it is loaded again.

const MAX_IN_INDEX = 2 ** 32 - 1;

/**
 * Turns pairs of an ordinal and an origin into one number, if the origins are consecutive. The
 * pairs must cover exactly the nodes that are array elements.
 */
export function compactOrigins(pairs: number[]): Origins {
  for (let i = 3; i < pairs.length; i += 2) if (pairs[i] !== pairs[i - 2] + 1) return pairs;
  return pairs[1] <= MAX_IN_INDEX ? pairs[1] : pairs;
}

/** Collects the origins of a value's nodes. Pass `isElement` if the value itself is in a list. */
export function originsOf(value: Value, isElement: boolean): Origins | undefined {
  const pairs: number[] = [];
  let isRegular = true;
  nodesOf(value).forEach((node, ordinal) => {
    if (node.origin !== 0) pairs.push(ordinal, node.origin);
    isRegular &&= (node.origin !== 0) === liesInList(node, ordinal, isElement);
  });
  if (pairs.length === 0) return undefined;
  return isRegular ? compactOrigins(pairs) : pairs;
}

/** Gives saved origins to nodes. `nodes` must be the result of `nodesOf` for one value. */
export function applyOrigins(nodes: Node[], origins: Origins, isElement = false): void {
  if (typeof origins !== 'number') {
    // Origins only help searches such as `indexOf`, so a wrong ordinal must not make the value unreadable.
    for (let i = 0; i < origins.length && origins[i] < nodes.length; i += 2)
      nodes[origins[i]].origin = origins[i + 1];
    return;
  }
  let next = origins;
  nodes.forEach((node, ordinal) => {
    if (liesInList(node, ordinal, isElement)) node.origin = next++;
  });
}

/** For an entry of a list: the origin of the element itself, as opposed to those of its parts. */
export function outermostOrigin(origins: Origins | undefined): number | undefined {
  if (typeof origins !== 'object') return origins;
  return origins[0] === 0 ? origins[1] : undefined;
}

function liesInList(node: Node, ordinal: number, isElement: boolean): boolean {
  return ordinal === 0 ? isElement : node.parent instanceof List;
}
