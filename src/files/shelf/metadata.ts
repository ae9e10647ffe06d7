// Reads and edits a shelf's metadata files, and merges a folder's metadata with what it inherits.
import { isPlainObject, type PlainObject } from '../../core/codec/plain-object.js';
import { invalid, quote } from '../../errors.js';
import { editDocument, parseDocument } from '../documents/content.js';
import { readEdited } from '../documents/file.js';
import type { Provenance } from '../documents/provenance.js';
import { fieldOf, isSame } from '../documents/values.js';
import { setField } from '../formats/plain-data.js';
import { valueAt, withValue } from './attributes.js';
import {
  isIni,
  type MetadataValues,
  toWrittenValues,
  withDeclaredTypes,
} from './declared-types.js';
import type { Folders } from './folders.js';
import type { Layout, ShelfOptions } from './layout.js';

type BigNumbers = ShelfOptions['bigNumbers'];

/** A metadata file as it was read. */
export interface Metadata extends MetadataValues {
  /** Undefined if there is no such file. */
  bytes: Buffer | undefined;
  /** The option that the file was read with. An edit must use the same. */
  bigNumbers: BigNumbers;
}

/** Stands for a file that is still to be written. */
export function noMetadata({ bigNumbers = 'bigint' }: Folders, path: string): Metadata {
  return { path, bytes: undefined, value: {}, written: {}, bigNumbers };
}

/** Reads one metadata file. */
export function readMetadata(folders: Folders, path: string, given = folders.bigNumbers): Metadata {
  const bytes = readEdited(folders.fs, path);
  if (!bytes) return noMetadata(folders, path);
  const read = (bigNumbers: BigNumbers): Metadata => {
    const written = parseDocument(path, bytes, { bigNumbers });
    return {
      path,
      bytes,
      value: withDeclaredTypes(folders.layout, written, path, bytes),
      written,
      bigNumbers,
    };
  };
  if (given) return read(given);
  try {
    return read('bigint');
  } catch {
    // 'bigint' refuses a fraction with too many digits, which only a string can keep. If the error had
    // another cause, this second read throws it again.
    return read('string');
  }
}

/** The metadata of a data file itself. */
export function fileMetadata(folders: Folders, file: string): PlainObject {
  const path = folders.fileMetadataOf(file);
  return path ? readMetadata(folders, path).value : {};
}

/** The bytes of a metadata file, edited to hold `value`. They are the old bytes if nothing changes. */
export function editMetadata(
  { layout }: Folders,
  old: Metadata,
  value: PlainObject,
  provenance?: Provenance,
): Buffer {
  const { path, bytes, bigNumbers } = old;
  return editDocument(path, bytes, toWrittenValues(layout, value, old), { bigNumbers }, provenance);
}

/** The metadata that is written in one folder. */
function ownMetadata(folders: Folders, folder: string): PlainObject {
  folders.finishIntent(folder);
  const path = folders.metadataOf(folder);
  return path ? readMetadata(folders, path).value : {};
}

/** The metadata of the last of these folders, merged with what it inherits from those before it. */
export function metadataThrough(folders: Folders, path: string[]): PlainObject {
  return path.reduce<PlainObject>(
    (above, folder) => inherit(above, ownMetadata(folders, folder)),
    {},
  );
}

/** Own values win over inherited ones, key by key within a section. */
export function inherit(above: PlainObject, own: PlainObject): PlainObject {
  const names = Object.keys(above);
  if (names.length === 0) return own;
  const merged = { ...above, ...own };
  for (const name of names) {
    const [outer, inner] = [above[name], fieldOf(own, name)];
    if (isPlainObject(outer) && isPlainObject(inner)) setField(merged, name, inherit(outer, inner));
  }
  return merged;
}

/**
 * What a folder's own file must hold so that its merged metadata is `value`. `own` is what the file holds
 * at present, and `above` is what the folder inherits.
 */
export function ownPart(
  value: PlainObject,
  own: PlainObject,
  above: PlainObject,
  prefix = '',
): PlainObject {
  const isKept = (name: string) => Object.hasOwn(value, name) || Object.hasOwn(own, name);
  const removed = Object.keys(above).find((name) => !isKept(name));
  if (removed !== undefined) {
    throw invalid(
      `Cannot remove ${quote(prefix + removed)}, which the entry inherits. Remove it from the entry above that holds it.`,
    );
  }
  const part: PlainObject = {};
  for (const [name, wanted] of Object.entries(value)) {
    const [outer, inner] = [fieldOf(above, name), fieldOf(own, name)];
    if (inner === undefined && outer !== undefined && isSame(outer, wanted)) continue;
    const isSection = isPlainObject(wanted) && isPlainObject(outer);
    const section = isPlainObject(inner) ? inner : {};
    setField(part, name, isSection ? ownPart(wanted, section, outer, `${prefix}${name}.`) : wanted);
  }
  return part;
}

/**
 * As `Object.assign` on a copy. A dotted name such as `general.label` sets a key within a section if the
 * metadata is INI, or if the layout declares that name.
 */
export function withAssigned(
  layout: Layout | undefined,
  own: PlainObject,
  changes: PlainObject,
): PlainObject {
  const isPath = (name: string) =>
    layout &&
    (isIni(layout.metadataFile) ||
      Object.hasOwn(layout.attributes, name) ||
      layout.levels.some(({ key }) => key === name));
  const given = Object.entries(changes).filter(([, value]) => value !== undefined);
  let result = { ...own };
  for (const [name, value] of given) {
    if (isPath(name)) result = withValue(result, name, value);
    else setField(result, name, value);
  }
  // In `{ 'a.b': 1, a: { c: 2 } }`, assigning `a` has removed `a.b`. Put such keys back.
  for (const [name, value] of given)
    if (valueAt(result, name) === undefined) result = withValue(result, name, value);
  return result;
}
