import { basename, dirname, extname, join, posix } from 'node:path';
import { crc32 } from 'node:zlib';
import { globalTypes } from '../../core/codec/register.js';
import { TypeRegistry } from '../../core/codec/types.js';
import type { Access } from '../../storage/disk/access.js';
import type { FileSystem } from '../../storage/disk/file-system.js';
import { escapeName, Siblings, unescapeName } from '../../storage/disk/names.js';
import { temporaryName } from '../../storage/disk/paths.js';
import { NewFile } from '../../storage/disk/publish.js';
import { makeFolder, writing } from '../../storage/disk/replace.js';
import { listAsTyped } from '../../storage/disk/spelling.js';
import { readEdited } from '../documents/file.js';
import { setField } from '../formats/plain-data.js';
import { type Fields, isPlainObject } from '../../core/codec/plain-object.js';
import { decodeFile, encodeFile, formatFor } from '../formats/registry.js';
import { ignoreErrors, codeOf, invalid } from '../../errors.js';
import {
  AttachedFile,
  checkInside,
  OWN_PREFIX,
  type Reference,
  REFERENCE_TYPE,
  referenceFrom,
} from './attached-file.js';
import {
  type AttachmentPlace,
  FileAttachment,
  type PlaceAttachment,
  placeOf,
  refusing,
  type Source,
} from './attachment.js';
import type { FileMedium } from './file-medium.js';
import type { Level } from './pattern.js';
import { WeakValues } from './weak-values.js';

const valueTypes = new TypeRegistry(globalTypes);
valueTypes.add(
  refusing(
    FileAttachment,
    "An attachment of a model's files cannot hold another. Put the two side by side in the object.",
  ),
);

/** An attachment that no object has been saved with. */
interface Unsaved extends Source {
  folder: string | undefined;
  value: unknown;
  bytes: Buffer;
}

/** One save of an object. */
export interface Saving {
  /** Where its file lies, and where it will lie. */
  from: string;
  to: string;
  key: () => Fields;
  /** What its file holds, and what it is to hold. */
  old: Fields | undefined;
  data: Fields;
}

/**
 * The attachments of a model that is kept in files. In the data of an object they are instances, and in
 * its text references. Their files are made and deleted under the model's lock.
 */
export class AttachmentFiles {
  readonly #fs: FileSystem;
  readonly #medium: FileMedium;
  readonly #level: Level;
  readonly #hook: PlaceAttachment | undefined;
  /** One instance for each reference, so that data can be compared. */
  readonly #known = new WeakValues<FileAttachment>();

  /** `level` is the last of the pattern. */
  constructor(medium: FileMedium, level: Level, hook: PlaceAttachment | undefined) {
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
    const source: Unsaved = { name, size: bytes.length, path: '', chunks, folder, value, bytes };
    return new FileAttachment(source);
  }

  /** The data for what was parsed from the file at `path`. */
  fromReferences(path: string, parsed: Fields): Fields {
    return mapAttachments(parsed, (each) =>
      this.#attachmentFor(dirname(path), referenceFrom(each as Fields, path)),
    );
  }

  /** What to print for data whose attachments all have files. */
  toReferences(data: Fields): Fields {
    return mapAttachments(data, (each) => fileOf(each as FileAttachment).reference);
  }

  /**
   * Gives each attachment a durable file beside the object's, lets `save` write the data that has
   * those, and then deletes the files that the object has dropped.
   */
  saving<T>(saving: Saving, save: (data: Fields) => T): T {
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
    let data: Fields, result: T;
    try {
      data = mapAttachments(saving.data, place);
      result = save(data);
    } catch (error) {
      // A move that is finished later needs them.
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

  /** The attachments that an object's file refers to. `parse` is spared if it has none, and may throw. */
  heldBy(bytes: Buffer | undefined, parse: (bytes: Buffer) => Fields): FileAttachment[] {
    let held: FileAttachment[] = [];
    if (bytes && mentions(bytes, REFERENCE_TYPE))
      ignoreErrors(() => (held = attachmentsIn(parse(bytes))));
    return held;
  }

  /**
   * Deletes the files of attachments that objects have dropped, but none that is still referred to. It
   * never fails, since the save has been made: in doubt a file stays.
   */
  release(attachments: Iterable<FileAttachment>): void {
    const byFolder = new Map<string, Map<string, AttachedFile>>();
    for (const file of Array.from(attachments, fileOf)) {
      const prefix = OWN_PREFIX.exec(basename(file.path))?.[0];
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
   * Only a file in the same folder can refer to an attachment. Its text is searched, so that a broken
   * file counts too, as do a comment and a copy that was made by hand.
   */
  #unused(folder: string, files: Map<string, AttachedFile>): Iterable<AttachedFile> {
    const extension = extname(this.#level.template);
    for (const { name } of listAsTyped(this.#fs, folder)) {
      const path = join(folder, name);
      const mayRefer =
        this.#level.match(unescapeName(name), {}) || (extension !== '' && name.endsWith(extension));
      if (!mayRefer || OWN_PREFIX.test(name) || this.#fs.details(path)?.kind !== 'file') continue;
      const bytes = readEdited(this.#fs, path) ?? Buffer.alloc(0);
      for (const prefix of files.keys()) if (mentions(bytes, prefix)) files.delete(prefix);
      if (files.size === 0) break;
    }
    return files.values();
  }

  /** Writes a new attachment, or a copy of one that lies elsewhere. */
  #make(source: Source, field: string, { from, to, key }: Saving): FileAttachment {
    let chunks: Iterable<Buffer>, name: string, way: string;
    if (source instanceof AttachedFile) {
      [chunks, name, way] = [
        source.chunksToCopy(),
        source.name,
        posix.dirname(source.reference.file),
      ];
    } else {
      const { folder, value, bytes } = source as Unsaved;
      const place = placeOf({ name: source.name, folder }, value, this.#hook, {
        key: key(),
        field,
      });
      name = place.name;
      way = place.folder === undefined ? '.' : escapeName(place.folder);
      const isSameFormat = formatFor(name) === formatFor(source.name);
      chunks = [isSameFormat ? bytes : encodeFile(name, decodeFile(source.name, bytes))];
    }
    const file = posix.join(way, newFileName(name));
    const folder = dirname(to);
    const path = join(folder, file);
    // It is part of the object, so whoever may read that may read it, and nobody else.
    const written = writing(path, () => this.#write(folder, path, chunks, this.#fs.details(from)));
    return this.#attachmentFor(folder, { $type: REFERENCE_TYPE, file, ...written });
  }

  #write(folder: string, path: string, chunks: Iterable<Buffer>, access: Access | undefined) {
    makeFolder(this.#fs, dirname(path));
    checkInside(this.#fs, folder, dirname(path));
    const file = new NewFile(this.#fs, path, { access });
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

  #attachmentFor(folder: string, reference: Reference): FileAttachment {
    const key = JSON.stringify([folder, reference]);
    return (
      this.#known.get(key) ??
      this.#known.set(key, new FileAttachment(new AttachedFile(this.#fs, folder, reference)))
    );
  }
}

/** The name of a new file for an attachment, such as `perdure-3f9c0a7be1d24c58.log.txt`. */
function newFileName(name: string): string {
  // With the ending `tmp` it would pass for a staged file, which a shelf or a store in the same folder
  // removes. So that name is stored as if it had a twin, in a form that still reads back as `tmp`.
  return temporaryName(name === 'tmp' ? new Siblings([name]).add(name) : escapeName(name));
}

/** For an attachment in data that has been read or saved. */
function fileOf(attachment: FileAttachment): AttachedFile {
  return FileAttachment.sourceOf(attachment) as AttachedFile;
}

/** Whether bytes have a word of ASCII in them, in any encoding that is read. */
function mentions(bytes: Buffer, word: string): boolean {
  return bytes.includes(word) || bytes.includes(Buffer.from(word, 'utf16le').subarray(0, -1));
}

function attachmentsIn(data: Fields): FileAttachment[] {
  const found: FileAttachment[] = [];
  mapAttachments(data, (each) => (found.push(each as FileAttachment), each));
  return found;
}

/** Data with each attachment or reference replaced. What has none in it is not copied. */
function mapAttachments(data: Fields, change: (found: object, field: string) => unknown): Fields {
  const mapParts = (whole: Fields, field?: string): Fields => {
    let result = whole;
    for (const name of Object.keys(whole)) {
      const part = whole[name];
      const hasParts =
        Array.isArray(part) || (isPlainObject(part) && part.$type !== REFERENCE_TYPE);
      if (!hasParts && !(part instanceof FileAttachment || isPlainObject(part))) continue;
      const mapped = hasParts
        ? mapParts(part as Fields, field ?? name)
        : change(part, field ?? name);
      if (mapped === part) continue;
      if (result === whole) result = Array.isArray(whole) ? Object.assign([], whole) : { ...whole };
      setField(result, name, mapped);
    }
    return result;
  };
  return mapParts(data);
}
