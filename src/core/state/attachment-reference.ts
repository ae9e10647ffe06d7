import { expect, readCount, readString } from '../codec/reader.js';

// How a stored value refers to an attachment.

/** The name of the wrapped type whose state is `[id, file, size, checksum, name]`. */
export const ATTACHMENT_TYPE = '$Attachment';

/**
 * The type of an attachment whose value contains other attachments. Its state is a list of plain
 * attachments: itself first, then all that it contains at any depth. So they can be found without
 * opening a file.
 *
 * It is a separate type for compatibility with version 0.1.0, which finds every plain attachment in
 * such a list. If the inner attachments were extra fields of the plain type, that version could
 * store the outer attachment again and drop the inner ones.
 */
export const OUTER_ATTACHMENT_TYPE = '$OuterAttachment';

/** The file that holds an attachment's bytes, with the size and checksum that verify them. */
export interface AttachmentReference {
  /** 32 hexadecimal digits. */
  id: string;
  /** `[folder/]<id>-<name>`. A `+` in place of the `-` marks a file that is never removed. */
  file: string;
  size: number;
  checksum: number;
}

/** A state's record of an attachment that its values refer to, or did in earlier generations. */
export interface ListedAttachment extends AttachmentReference {
  /** The generation of the first snapshot that no longer referred to it, or 0. */
  goneAt: number;
}

const FILE = /^(?:[^./\\\0][^/\\\0]*\/)?([0-9a-f]{32})[-+][^/\\\0]*$/;

/** Validates a stored reference, so that its file name cannot lead out of the attachments folder. */
export function readReference([id, file, size, checksum]: unknown[]): AttachmentReference {
  expect(FILE.exec(readString(file))?.[1] === readString(id), "an attachment's file");
  return {
    id: readString(id),
    file: readString(file),
    size: readCount(size),
    checksum: readCount(checksum),
  };
}
