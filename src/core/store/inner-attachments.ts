// Attachments in the value of another one. Only MessagePack can hold them.
import { attachmentFormats } from './attachment-formats.js';
import { ATTACHMENT_TYPE, type Reference, referencesIn } from '../state/references.js';

/** The attachments that a file holds, at any depth, each once. */
export function innerReferences(name: string, bytes: Buffer): Reference[] {
  const formats = attachmentFormats();
  if (!formats.isStoreEncoded(name, bytes) || !bytes.includes(ATTACHMENT_TYPE)) return [];
  const found = referencesIn(formats.storedValueIn(bytes));
  return [...new Map(found.map((reference) => [reference.id, reference])).values()];
}
