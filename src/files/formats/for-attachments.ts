import type { AttachmentFormats } from '../../core/store/attachment-formats.js';
import { isStoreEncoded, msgpackFormat, storedValueIn } from './msgpack.js';
import { decodeFile, encodeFile, formatFor } from './registry.js';

/** Gives attachments every format of the registry, those that users register included. */
export const formatsForAttachments: AttachmentFormats = {
  encode: encodeFile,
  decode: decodeFile,
  isStoreEncoded: (name, bytes) => formatFor(name) === msgpackFormat && isStoreEncoded(bytes),
  storedValueIn,
};
