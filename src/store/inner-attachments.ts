// Attachments in the value of another one. Only MessagePack can hold them.
import { msgpackFormat } from '../formats/msgpack.js';
import { formatFor } from '../formats/registry.js';
import { unpackNodes } from '../formats/values.js';
import type { Value } from '../state/node.js';
import { ATTACHMENT_TYPE, type Reference, referencesIn } from '../state/references.js';

/** A value that is not plain data is the codec's bytes, behind the head of a MessagePack extension. */
const [EXT_32, HEAD_BYTES] = [0xc9, 6];

/** The value in the file of an outer attachment, without its classes. */
export function nodesInOuter(bytes: Buffer): Value {
  return unpackNodes(bytes.subarray(HEAD_BYTES));
}

/** The attachments that a new file holds, at any depth, each once. */
export function innerReferences(name: string, bytes: Buffer): Reference[] {
  if (formatFor(name) !== msgpackFormat || bytes[0] !== EXT_32) return [];
  const found = bytes.includes(ATTACHMENT_TYPE) ? referencesIn(nodesInOuter(bytes)) : [];
  return [...new Map(found.map((reference) => [reference.id, reference])).values()];
}
