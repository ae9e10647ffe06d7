import { expect, readCount, readString } from '../codec/reader.js';

/** The name of the wrapped type whose state is `[id, file, size, checksum, name]`. */
export const ATTACHMENT_TYPE = '$Attachment';

/**
 * The type of an attachment whose value holds others. Its state is a list of plain ones: itself, and
 * then all that it holds at any depth. So whatever looks for attachments finds them without opening a
 * file. The first release does too, and cannot store the outer one again without them, as it could if
 * this were a longer state of the plain type.
 */
export const OUTER_ATTACHMENT_TYPE = '$OuterAttachment';

/** Where an attachment's bytes are, and how to know them. */
export interface Reference {
  /** 32 hexadecimal digits. */
  id: string;
  /** Perhaps a folder and `/`, the id, `-` or for one that is never removed `+`, and a name. */
  file: string;
  size: number;
  checksum: number;
}

/** What a state knows of an attachment that it, or the history before it, refers to. */
export interface ListedAttachment extends Reference {
  /** The generation of the first snapshot that was found without it, or 0. */
  goneAt: number;
}

const FILE = /^(?:[^./\\\0][^/\\\0]*\/)?([0-9a-f]{32})[-+][^/\\\0]*$/;

/** Checks the fields of a reference, so that no stored one leads out of the attachments' folder. */
export function readReference([id, file, size, checksum]: unknown[]): Reference {
  expect(FILE.exec(readString(file))?.[1] === readString(id), "an attachment's file");
  return {
    id: readString(id),
    file: readString(file),
    size: readCount(size),
    checksum: readCount(checksum),
  };
}
