import { basename, dirname, isAbsolute, join, relative, sep } from 'node:path';
import { chunksOf } from '../../core/store/attached-bytes.js';
import { ignoreErrors, invalid, PerdureError, quote } from '../../errors.js';
import type { BlobReader } from '../../storage/backend.js';
import { File } from '../../storage/disk/file.js';
import type { FileSystem } from '../../storage/disk/file-system.js';
import { unescapeName } from '../../storage/disk/names.js';
import { deletedName } from '../../storage/disk/paths.js';
import type { FileAttachmentSource } from './attachment.js';

/** The `$type` of a reference. It has a dot since a user's class may well be called `Attachment`. */
export const REFERENCE_TYPE = 'perdure.attachment';
/**
 * The start of the name of every attachment file that perdure makes. A model's pattern never matches such
 * a name (see `isStray`). An attachment whose file has another name is the user's, and is never deleted.
 */
export const ATTACHMENT_PREFIX = /^perdure-[0-9a-f]{16}\./;
const MAX_KEPT_OPEN = 8;

/** What an object's file holds in place of an attachment. */
export type FileReference = {
  $type: typeof REFERENCE_TYPE;
  /** The path relative to the folder of the object's file, with forward slashes. */
  file: string;
  size: number;
  checksum: number;
};

/**
 * The most recently deleted files. They are kept open, and so stay readable, until the next turn.
 * Swapping two fields, or `b.push(a.pop())`, makes several saves, and the first deletes an attachment
 * that a later save needs.
 */
const keptOpen = new Map<string, File>();

function closeAllBut(count: number): void {
  for (const [path, file] of keptOpen) {
    if (keptOpen.size <= count) return;
    keptOpen.delete(path);
    file.close();
  }
}

/** Checks a reference that a person may have edited. `where` is the file that holds it. */
export function referenceFrom(fields: Record<string, unknown>, where: string): FileReference {
  const { file, size, checksum } = fields;
  const isName = (name: string) => !/^\.{0,2}$|[\0\\:]/.test(name);
  if (typeof file !== 'string' || !file.split('/').every(isName)) {
    throw invalid(
      `${where}: the file of an attachment must be a path within this file's folder, not ${quote(file)}.`,
    );
  }
  if ([size, checksum].every((it) => Number.isSafeInteger(it) && Number(it) >= 0)) {
    return fields as FileReference;
  }
  throw invalid(`${where}: the attachment ${quote(file)} needs its size and checksum as numbers.`);
}

/** Throws if `path` lies outside `folder` once links are followed. Both must exist. */
export function checkInside(fs: FileSystem, folder: string, path: string): void {
  const fromFolder = relative(fs.realPath(folder), fs.realPath(path));
  if (!isAbsolute(fromFolder) && fromFolder.split(sep)[0] !== '..') return;
  throw invalid(
    `A link leads from ${path} out of ${folder}, where attachments must lie. Remove it.`,
  );
}

/** The file of an attachment. */
export class AttachedFile implements FileAttachmentSource {
  readonly name: string;
  readonly size: number;
  readonly path: string;
  /** The folder of the object's file. */
  readonly folder: string;
  readonly reference: FileReference;
  /** Each model has its own wrapper of the file system, so this also identifies the model. */
  readonly fs: FileSystem;

  constructor(fs: FileSystem, folder: string, reference: FileReference) {
    this.fs = fs;
    this.folder = folder;
    this.reference = reference;
    this.path = join(folder, reference.file);
    this.name = unescapeName(basename(this.path).replace(ATTACHMENT_PREFIX, ''));
    this.size = reference.size;
  }

  exists(): boolean {
    return this.fs.details(this.path)?.kind === 'file';
  }

  chunks(): Iterable<Buffer> {
    return this.#chunksFrom(() => this.#open());
  }

  /** As `chunks`, but also works for a file that was deleted in this turn. Read it all synchronously. */
  chunksToCopy(): Iterable<Buffer> {
    const kept = keptOpen.get(this.path);
    if (!kept) return this.chunks();
    return this.#chunksFrom(() => ({ read: (into, at) => kept.read(into, at), close() {} }));
  }

  /** Deletes the file. `top` is a folder above it that is never pruned. */
  remove(top: string): void {
    checkInside(this.fs, this.folder, dirname(this.path));
    ignoreErrors(() => {
      const file = this.#open();
      if (keptOpen.size === 0) setImmediate(() => closeAllBut(0)).unref();
      keptOpen.get(this.path)?.close();
      keptOpen.set(this.path, file);
      closeAllBut(MAX_KEPT_OPEN);
    });
    // Windows and FUSE list a deleted file while it is open, which would keep its folder from being
    // pruned. So it is moved to `top` first.
    let path = this.path;
    ignoreErrors(() => {
      const moved = join(top, deletedName());
      this.fs.rename(path, moved);
      path = moved;
    });
    this.fs.remove(path);
  }

  #open(): File {
    if (!this.exists()) {
      throw new PerdureError(
        'PERDURE_NOT_FOUND',
        `The attachment ${this.path} is gone: it was deleted, or its object has dropped it or moved. Read the field again, or attach the data again.`,
      );
    }
    checkInside(this.fs, this.folder, this.path);
    return new File(this.fs, this.path, 'read');
  }

  #chunksFrom(open: () => BlobReader): Iterable<Buffer> {
    return chunksOf({ open, pathOf: () => this.path }, { ...this.reference, id: '' });
  }
}
