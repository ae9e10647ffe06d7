import { basename, dirname, extname, join, posix } from 'node:path';
import { crc32 } from 'node:zlib';
import { isPlainObject, type PlainObject } from '../../core/codec/plain-object.js';
import { globalTypes } from '../../core/codec/register.js';
import { TypeRegistry } from '../../core/codec/types.js';
import { codeOf, ignoreErrors, invalid } from '../../errors.js';
import type { Access } from '../../storage/disk/access.js';
import type { FileSystem } from '../../storage/disk/file-system.js';
import { escapeName, SegmentAllocator, unescapeName } from '../../storage/disk/names.js';
import { temporaryName } from '../../storage/disk/paths.js';
import { AtomicFile } from '../../storage/disk/publish.js';
import { makeFolder, withWriteErrors } from '../../storage/disk/replace.js';
import { listAsTyped } from '../../storage/disk/spelling.js';
import { readEdited } from '../documents/file.js';
import { setField } from '../formats/plain-data.js';
import { decodeFile, encodeFile, formatFor } from '../formats/registry.js';
import {
  AttachedFile,
  ATTACHMENT_PREFIX,
  checkInside,
  type FileReference,
  REFERENCE_TYPE,
  referenceFrom,
} from './attached-file.js';
import {
  type AttachmentPlace,
  FileAttachment,
  type FileAttachmentSource,
  type PlaceAttachment,
  placeOf,
  refusedType,
} from './attachment.js';
import type { FileMedium } from './file-medium.js';
import type { PatternLevel } from './pattern.js';
import { WeakValues } from './weak-values.js';

const valueTypes = new TypeRegistry(globalTypes);
valueTypes.add(
  refusedType(
    FileAttachment,
    "An attachment of a model's files cannot hold another. Put the two side by side in the object.",
  ),
);

/** An attachment that no object has been saved with. */
interface UnsavedSource extends FileAttachmentSource {
  folder: string | undefined;
  value: unknown;
  bytes: Buffer;
}

/** One save of an object. */
export interface ObjectSave {
  /** The path of the object's file before and after the save. */
  from: string;
  to: string;
  key: () => PlainObject;
  /** The object's data before and after the save. */
  old: PlainObject | undefined;
  data: PlainObject;
}

/**
 * The attachments of a model that is kept in files. In memory an object holds `FileAttachment`s, and its
 * file holds a reference to each. The attachments' files are made and deleted under the model's lock.
 */
export class AttachmentFiles {
  readonly #fs: FileSystem;
  readonly #medium: FileMedium;
  readonly #level: PatternLevel;
  readonly #hook: PlaceAttachment | undefined;
  /** One instance for each reference, so that data can be compared. */
  readonly #known = new WeakValues<FileAttachment>();

  /** `level` is the last segment of the pattern, which names the objects' files. */
  constructor(medium: FileMedium, level: PatternLevel, hook: PlaceAttachment | undefined) {
    this.#fs = medium.fs;
    this.#medium = medium;
    this.#level = level;
    this.#hook = hook;
  }

  attach(value: unknown, place: AttachmentPlace): FileAttachment {
    const { name, folder } = placeOf(place, value);
    // A copy, since the caller may change the value before the object is saved.
    const bytes = Buffer.from(encodeFile(name, value, { types: valueTypes }));
    const chunks = () => [bytes];
    const source: UnsavedSource = {
      name,
      size: bytes.length,
      path: '',
      chunks,
      folder,
      value,
      bytes,
    };
    return new FileAttachment(source);
  }

  /** Replaces each reference with its attachment, in data that was parsed from the file at `path`. */
  fromReferences(path: string, parsed: PlainObject): PlainObject {
    return mapAttachments(parsed, (each) =>
      this.#attachmentFor(dirname(path), referenceFrom(each as PlainObject, path)),
    );
  }

  /** Replaces each attachment with its reference, for writing. All of them must have files already. */
  toReferences(data: PlainObject): PlainObject {
    return mapAttachments(data, (each) => fileOf(each as FileAttachment).reference);
  }

  /**
   * Wraps the save of an object. It first writes a durable file for each new attachment. Then
   * `save` writes the data, which refers to those files. Last, it deletes the files that the
   * object no longer refers to.
   */
  aroundSave<T>(saving: ObjectSave, save: (data: PlainObject) => T): T {
    const folder = dirname(saving.to);
    const held = new Set(attachmentsIn(saving.old ?? {}));
    const made = new Map<FileAttachment, FileAttachment>();
    const place = (attachment: unknown, field: string) => {
      if (!(attachment instanceof FileAttachment)) {
        throw invalid(
          `Cannot save ${saving.to}: in the field ${field}, an object whose $type is ${REFERENCE_TYPE} would be read back as an attachment. Assign the attachment itself.`,
        );
      }
      const source = FileAttachment.sourceOf(attachment);
      const isHere =
        source instanceof AttachedFile && source.fs === this.#fs && source.folder === folder;
      if (isHere && (held.has(attachment) || source.exists())) {
        return this.#attachmentFor(folder, source.reference);
      }
      const placed = made.get(attachment) ?? this.#make(source, field, saving);
      made.set(attachment, placed);
      return placed;
    };
    let data: PlainObject, result: T;
    try {
      data = mapAttachments(saving.data, place);
      result = save(data);
    } catch (error) {
      // If the outcome is unknown, an intent may still finish the move, which then needs the new files.
      if (codeOf(error) !== 'PERDURE_OUTCOME_UNKNOWN') this.release(made.values());
      throw error;
    }
    if (held.size > 0) for (const kept of attachmentsIn(data)) held.delete(kept);
    this.release(held);
    for (const [given, placed] of made) {
      if (given.path === '') FileAttachment.redirect(given, placed);
    }
    return result;
  }

  /**
   * The attachments that an object's file refers to. `parse` is called only if the bytes mention a
   * reference. If `parse` throws, the result is empty.
   */
  heldBy(bytes: Buffer | undefined, parse: (bytes: Buffer) => PlainObject): FileAttachment[] {
    let held: FileAttachment[] = [];
    if (bytes && mentions(bytes, REFERENCE_TYPE))
      ignoreErrors(() => (held = attachmentsIn(parse(bytes))));
    return held;
  }

  /**
   * Deletes the files of attachments that objects have dropped, unless another file still refers to
   * them. It never throws, since the save is already done. After any error, the file stays.
   */
  release(attachments: Iterable<FileAttachment>): void {
    const byFolder = new Map<string, Map<string, AttachedFile>>();
    for (const file of Array.from(attachments, fileOf)) {
      const prefix = ATTACHMENT_PREFIX.exec(basename(file.path))?.[0];
      const files = byFolder.get(file.folder) ?? new Map<string, AttachedFile>();
      if (prefix) byFolder.set(file.folder, files.set(prefix, file));
    }
    for (const [folder, files] of byFolder) {
      ignoreErrors(() => {
        for (const file of this.#unused(folder, files)) {
          ignoreErrors(() => file.remove(this.#medium.base));
          this.#medium.prune(dirname(file.path));
        }
      });
    }
  }

  /**
   * Those of `files` that no object's file in `folder` mentions. Files elsewhere cannot refer to
   * them. The raw text is searched, so a mention also counts in a broken file, in a comment and
   * in a copy made by hand.
   */
  #unused(folder: string, files: Map<string, AttachedFile>): Iterable<AttachedFile> {
    const extension = extname(this.#level.template);
    for (const { name } of listAsTyped(this.#fs, folder)) {
      const path = join(folder, name);
      const mayRefer =
        this.#level.match(unescapeName(name), {}) || (extension !== '' && name.endsWith(extension));
      if (!mayRefer || ATTACHMENT_PREFIX.test(name) || this.#fs.details(path)?.kind !== 'file')
        continue;
      const bytes = readEdited(this.#fs, path) ?? Buffer.alloc(0);
      for (const prefix of files.keys()) if (mentions(bytes, prefix)) files.delete(prefix);
      if (files.size === 0) break;
    }
    return files.values();
  }

  /** Writes a new attachment, or a copy of one that lies elsewhere. */
  #make(
    source: FileAttachmentSource,
    field: string,
    { from, to, key }: ObjectSave,
  ): FileAttachment {
    let chunks: Iterable<Buffer>, name: string, subfolder: string;
    if (source instanceof AttachedFile) {
      [chunks, name, subfolder] = [
        source.chunksToCopy(),
        source.name,
        posix.dirname(source.reference.file),
      ];
    } else {
      const { folder, value, bytes } = source as UnsavedSource;
      const place = placeOf({ name: source.name, folder }, value, this.#hook, {
        key: key(),
        field,
      });
      name = place.name;
      subfolder = place.folder === undefined ? '.' : escapeName(place.folder);
      const isSameFormat = formatFor(name) === formatFor(source.name);
      chunks = [isSameFormat ? bytes : encodeFile(name, decodeFile(source.name, bytes))];
    }
    const file = posix.join(subfolder, newFileName(name));
    const folder = dirname(to);
    const path = join(folder, file);
    // An attachment is part of its object, so it gets the owner and mode of the object's file.
    const written = withWriteErrors(path, () =>
      this.#write(folder, path, chunks, this.#fs.details(from)),
    );
    return this.#attachmentFor(folder, { $type: REFERENCE_TYPE, file, ...written });
  }

  #write(folder: string, path: string, chunks: Iterable<Buffer>, access: Access | undefined) {
    makeFolder(this.#fs, dirname(path));
    checkInside(this.#fs, folder, dirname(path));
    const file = new AtomicFile(this.#fs, path, { access });
    let checksum = 0;
    file.discardOnError(() => {
      for (const chunk of chunks) {
        file.append(chunk);
        checksum = crc32(chunk, checksum);
      }
      file.publish();
    });
    return { size: file.size, checksum };
  }

  #attachmentFor(folder: string, reference: FileReference): FileAttachment {
    const key = JSON.stringify([folder, reference]);
    return (
      this.#known.get(key) ??
      this.#known.set(key, new FileAttachment(new AttachedFile(this.#fs, folder, reference)))
    );
  }
}

/** The name of a new file for an attachment, such as `perdure-3f9c0a7be1d24c58.log.txt`. */
function newFileName(name: string): string {
  // A name ending in `.tmp` would look like a staged file, which a shelf or a store in the same folder
  // removes. So the name `tmp` is given the marker that keeps twins apart. It still reads back as `tmp`.
  return temporaryName(name === 'tmp' ? new SegmentAllocator([name]).add(name) : escapeName(name));
}

/** The file of an attachment. Only for data that has been read or saved, where each has one. */
function fileOf(attachment: FileAttachment): AttachedFile {
  return FileAttachment.sourceOf(attachment) as AttachedFile;
}

/** Whether a text contains an ASCII word, in UTF-8 or in UTF-16 of either byte order. */
function mentions(bytes: Buffer, word: string): boolean {
  return bytes.includes(word) || bytes.includes(Buffer.from(word, 'utf16le').subarray(0, -1));
}

function attachmentsIn(data: PlainObject): FileAttachment[] {
  const found: FileAttachment[] = [];
  mapAttachments(data, (each) => (found.push(each as FileAttachment), each));
  return found;
}

/** Replaces each attachment or reference in `data` through `change`. Copies only the containers that change. */
function mapAttachments(
  data: PlainObject,
  change: (found: object, field: string) => unknown,
): PlainObject {
  const mapParts = (whole: PlainObject, field?: string): PlainObject => {
    let result = whole;
    for (const name of Object.keys(whole)) {
      const part = whole[name];
      const hasParts =
        Array.isArray(part) || (isPlainObject(part) && part.$type !== REFERENCE_TYPE);
      if (!hasParts && !(part instanceof FileAttachment || isPlainObject(part))) continue;
      const mapped = hasParts
        ? mapParts(part as PlainObject, field ?? name)
        : change(part, field ?? name);
      if (mapped === part) continue;
      if (result === whole) result = Array.isArray(whole) ? Object.assign([], whole) : { ...whole };
      setField(result, name, mapped);
    }
    return result;
  };
  return mapParts(data);
}
