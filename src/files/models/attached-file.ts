import { basename, dirname, isAbsolute, join, relative, sep } from 'node:path';
import { ignoreErrors, invalid, PerdureError, quote } from '../../errors.js';
import type { FileSystem } from '../../storage/disk/file-system.js';
import { File } from '../../storage/disk/file.js';
import { unescapeName } from '../../storage/disk/names.js';
import { deletedName } from '../../storage/disk/paths.js';
import type { BlobReader } from '../../storage/backend.js';
import { chunksOf } from '../../core/store/attached-bytes.js';
import type { Source } from './attachment.js';

/** The `$type` of a reference. It has a dot since a user's class may well be called `Attachment`. */
export const REFERENCE_TYPE = 'perdure.attachment';
/**
 * How the name of an attachment's file starts. No pattern matches it (see `isStray`), and only files
 * that have it are ever deleted.
 */
export const OWN_PREFIX = /^perdure-[0-9a-f]{16}\./;
const MOST_KEPT_OPEN = 8;

/** An attachment as an object's file has it. */
export type Reference = {
  $type: typeof REFERENCE_TYPE;
  /** From the folder of the object's file, with slashes. */
  file: string;
  size: number;
  checksum: number;
};

/**
 * The files that were deleted last, which stay open until the event loop turns. A swap of two fields,
 * or `b.push(a.pop())`, is several saves, and the first drops an attachment that a later one needs.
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
export function referenceFrom(fields: Record<string, unknown>, where: string): Reference {
  const { file, size, checksum } = fields;
  const isName = (name: string) => !/^\.{0,2}$|[\0\\:]/.test(name);
  if (typeof file !== 'string' || !file.split('/').every(isName)) {
    throw invalid(
      `${where}: the file of an attachment must be a path within this file's folder, not ${quote(file)}.`,
    );
  }
  if ([size, checksum].every((it) => Number.isSafeInteger(it) && Number(it) >= 0)) {
    return fields as Reference;
  }
  throw invalid(`${where}: the attachment ${quote(file)} needs its size and checksum as numbers.`);
}

/** Throws if a link leads from `path`, which exists, out of `folder`. */
export function checkInside(fs: FileSystem, folder: string, path: string): void {
  const way = relative(fs.realPath(folder), fs.realPath(path));
  if (!isAbsolute(way) && way.split(sep)[0] !== '..') return;
  throw invalid(
    `A link leads from ${path} out of ${folder}, where attachments must lie. Remove it.`,
  );
}

/** The file of an attachment. */
export class AttachedFile implements Source {
  readonly name: string;
  readonly size: number;
  readonly path: string;
  /** That of the object's file. */
  readonly folder: string;
  readonly reference: Reference;
  /** The disk as one model sees it, which therefore also tells the models apart. */
  readonly fs: FileSystem;

  constructor(fs: FileSystem, folder: string, reference: Reference) {
    this.fs = fs;
    this.folder = folder;
    this.reference = reference;
    this.path = join(folder, reference.file);
    this.name = unescapeName(basename(this.path).replace(OWN_PREFIX, ''));
    this.size = reference.size;
  }

  exists(): boolean {
    return this.fs.details(this.path)?.kind === 'file';
  }

  chunks(): Iterable<Buffer> {
    return this.#chunksFrom(() => this.#open());
  }

  /** As `chunks`, also of a file that has only just been deleted. To be read without a pause. */
  chunksToCopy(): Iterable<Buffer> {
    const kept = keptOpen.get(this.path);
    if (!kept) return this.chunks();
    return this.#chunksFrom(() => ({ read: (into, at) => kept.read(into, at), close() {} }));
  }

  /** `top` is a folder that stays. */
  remove(top: string): void {
    checkInside(this.fs, this.folder, dirname(this.path));
    ignoreErrors(() => {
      const file = this.#open();
      if (keptOpen.size === 0) setImmediate(() => closeAllBut(0)).unref();
      keptOpen.get(this.path)?.close();
      keptOpen.set(this.path, file);
      closeAllBut(MOST_KEPT_OPEN);
    });
    // On some disks an open file stays in its folder, which could then not be removed.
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
