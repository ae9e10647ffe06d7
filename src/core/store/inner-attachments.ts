// Attachments in the value of another one. Only MessagePack can hold them.
import { isInCodec, msgpackFormat, nodesInFile } from '../../files/formats/msgpack.js';
import { formatFor } from '../../files/formats/registry.js';
import { ATTACHMENT_TYPE, type Reference, referencesIn } from '../state/references.js';

/** The attachments that a file holds, at any depth, each once. */
export function innerReferences(name: string, bytes: Buffer): Reference[] {
  if (formatFor(name) !== msgpackFormat || !isInCodec(bytes)) return [];
  const found = bytes.includes(ATTACHMENT_TYPE) ? referencesIn(nodesInFile(bytes)) : [];
  return [...new Map(found.map((reference) => [reference.id, reference])).values()];
}
