// The core knows no file format. The entry point, src/index.ts, supplies the formats for attachments.
import type { TypeRegistry } from '../codec/types.js';
import type { Value } from '../state/node.js';

/** Turns a value into the content of an attachment, and back. The name's extension picks the format. */
export interface AttachmentFormats {
  encode(name: string, value: unknown, options: { types: TypeRegistry }): Buffer;
  decode(name: string, bytes: Buffer, options: { types: TypeRegistry }): unknown;
  /** Whether the file is in the store's own encoding, the only one that can hold other attachments. */
  isStoreEncoded(name: string, bytes: Buffer): boolean;
  /** The value in such a file, as the store keeps it in memory. Needs none of the user's classes. */
  storedValueIn(bytes: Buffer): Value;
}

let formats: AttachmentFormats;

export function setAttachmentFormats(given: AttachmentFormats): void {
  formats = given;
}

export function attachmentFormats(): AttachmentFormats {
  return formats;
}
