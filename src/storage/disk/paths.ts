import { sep } from 'node:path';

const TEMPORARY_NAME = /^perdure-[0-9a-f]{16}\.tmp$/;
const DELETED_NAME = /^perdure-[0-9a-f]{16}\.deleted~$/;

/** The longest name of one file or folder that common file systems allow. */
export const MAX_SEGMENT_BYTES = 255;

/** Random bytes. Uses the global `crypto`, so that importing perdure does not load `node:crypto`. */
export function randomBytes(length: number): Buffer {
  return crypto.getRandomValues(Buffer.alloc(length));
}

/**
 * A new name such as `perdure-3f9c0a7be1d24c58.tmp`. The 16 hex digits are random, since two containers
 * can share a process id. A `tag` of 8 hex digits replaces the first 8, and marks whose file it is.
 */
export function temporaryName(ending = 'tmp', tag = ''): string {
  return `perdure-${tag}${randomBytes(8 - tag.length / 2).toString('hex')}.${ending}`;
}

/** A new name for a file that is being deleted. It cannot be a user's: no escaped name ends in a tilde. */
export const deletedName = (): string => temporaryName('deleted~');

export const isDeletedName = (name: string): boolean => DELETED_NAME.test(name);

/** Whether a name has the form of a staged file or folder. */
export function isTemporary(name: string): boolean {
  return TEMPORARY_NAME.test(name);
}

/** Whether `path` lies in `folder`, at any depth. The folder may be a root, such as `C:\`. */
export function isBelow(folder: string, path: string): boolean {
  return path !== folder && path.startsWith(folder.endsWith(sep) ? folder : folder + sep);
}
