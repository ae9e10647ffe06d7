// Gives each node its live value. This file and the handles of containers import each other, because
// values nest: reading a child of an array, object or Map exposes that child in turn.

import { binaryFrom } from '../codec/binary.js';
import { originOf } from '../codec/origin.js';
import { entryOf, originFor } from '../state/ancestry.js';
import { List } from '../state/list.js';
import { Binary, Container, type Node, type Wrapped } from '../state/node.js';
import { Table } from '../state/table.js';
import { ArrayHandle } from './array.js';
import type { Handle } from './handle.js';
import type { Host } from './host.js';
import { keyedHandle } from './keyed.js';
import { ObjectHandle } from './object.js';
import { wrappedHandle } from './wrapped/create-handle.js';

/** How much more heap a live Map, Set or wrapped value takes than a live object does. */
const BIG_HANDLE_BYTES = 600;

/**
 * What the program gets for a slot: a primitive, a live value, a copy of binary data, or
 * `undefined` if `slot` is -1.
 */
export function expose(host: Host, container: Container, slot: number): unknown {
  if (slot < 0) return undefined;
  let value = container.valueAt(slot);
  if (typeof value !== 'object' || value === null) return value;
  // Binary data and wrapped values are made from the node's present content, so save late edits first.
  if (value.link && !(value instanceof Container))
    value = host.lateEdits.links?.beforeAccess(value) ?? value;
  if (value.holder) return (value.holder as Handle).live;
  if (value instanceof Binary) return copyOf(host, value);
  const handle = handleFor(host, value);
  value.holder = handle;
  return handle.live;
}

function handleFor(host: Host, node: Node): Handle {
  if (node instanceof List) return new ArrayHandle(host, node);
  if (node instanceof Table && node.kind !== 'map' && node.kind !== 'set')
    return new ObjectHandle(host, node);
  entryOf(node)?.charge(BIG_HANDLE_BYTES);
  return node instanceof Table ? keyedHandle(host, node) : wrappedHandle(host, node as Wrapped);
}

function copyOf(host: Host, node: Binary): object {
  const copy = binaryFrom(node.className, node.bytes);
  originOf(copy, originFor(node));
  host.lateEdits.watches?.offer('binary', copy, node);
  return copy;
}
