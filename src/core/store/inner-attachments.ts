// Finds attachments inside the value of another attachment. Only MessagePack can hold them.
import { ATTACHMENT_TYPE, type AttachmentReference } from '../state/attachment-reference.js';
import { referencesIn } from '../state/find-attachments.js';
import { attachmentFormats } from './attachment-formats.js';

/** The attachments that a file holds at any depth, without duplicates. */
export function innerReferences(name: string, bytes: Buffer): AttachmentReference[] {
  const formats = attachmentFormats();
  if (!formats.isStoreEncoded(name, bytes) || !bytes.includes(ATTACHMENT_TYPE)) return [];
  const found = referencesIn(formats.storedValueIn(bytes));
  return [...new Map(found.map((reference) => [reference.id, reference])).values()];
}
