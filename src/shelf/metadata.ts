import { quote } from '../codec/path.js';
import { editDocument, parseDocument } from '../documents/content.js';
import { readEdited } from '../documents/file.js';
import { fieldOf, isSame } from '../documents/values.js';
import { type Fields, isPlainObject, setField } from '../formats/plain-data.js';
import { iniSpellings } from '../formats/ini.js';
import { NO_OPTIONS, textOf } from '../formats/text.js';
import { invalid } from '../store/options.js';
import { fromText, valueAt, withValue } from './attributes.js';
import type { Folders } from './folders.js';
import type { Layout } from './layout.js';
import { isNameLike } from './levels.js';

/** What a folder's metadata file holds. `bytes` is undefined if it is not there. */
export interface Metadata {
  path: string;
  bytes: Buffer | undefined;
  value: Fields;
}

const isIni = (path: string) => /\.ini$/i.test(path);

/** Reads one metadata file. */
export function readMetadata({ fs, layout }: Folders, path: string): Metadata {
  const bytes = readEdited(fs, path);
  const value = bytes ? parseDocument(path, bytes, NO_OPTIONS) : {};
  return { path, bytes, value: bytes && isIni(path) ? typed(layout, value, path, bytes) : value };
}

/** INI's values take their type from how they look, unless the layout gives them one. */
function typed({ attributes }: Layout, value: Fields, path: string, bytes: Buffer): Fields {
  let spellings: Fields | undefined;
  for (const [name, attribute] of Object.entries(attributes)) {
    const found = valueAt(value, name);
    if (!isNameLike(found) || !(attribute.type ?? attribute.values)) continue;
    // Text is taken as it was typed: 1.10 is not 1.1.
    spellings ??= iniSpellings(textOf(bytes, path), path);
    const spelling = String(valueAt(spellings, name));
    const isText = attribute.type === 'string' || attribute.values?.includes(spelling);
    value = withValue(value, name, fromText(isText ? spelling : String(found), attribute));
  }
  return value;
}

/** The bytes of a metadata file that is to hold `value`: the old ones, if they do already. */
export function editMetadata({ layout }: Folders, old: Metadata, value: Fields): Buffer {
  if (old.bytes && isIni(old.path)) {
    // A value that only the layout has given another type stays as it was written.
    const written = parseDocument(old.path, old.bytes);
    for (const name of Object.keys(layout.attributes)) {
      const was = valueAt(old.value, name);
      if (isNameLike(was) && was === valueAt(value, name))
        value = withValue(value, name, valueAt(written, name));
    }
  }
  return editDocument(old.path, old.bytes, value);
}

/** The metadata that is written in one folder. */
function ownMetadata(folders: Folders, folder: string): Fields {
  folders.settle(folder);
  const path = folders.metadataOf(folder);
  return path ? readMetadata(folders, path).value : {};
}

/** What the last of these folders holds and inherits from those before it. */
export function metadataThrough(folders: Folders, path: string[]): Fields {
  return path.reduce<Fields>((above, folder) => inherit(above, ownMetadata(folders, folder)), {});
}

/** Own values win over inherited ones, key by key within a section. */
export function inherit(above: Fields, own: Fields): Fields {
  const names = Object.keys(above);
  if (names.length === 0) return own;
  const merged = { ...above, ...own };
  for (const name of names) {
    const [outer, inner] = [above[name], fieldOf(own, name)];
    if (isPlainObject(outer) && isPlainObject(inner)) setField(merged, name, inherit(outer, inner));
  }
  return merged;
}

/** What must be written in a folder for it to show `value`, given what it holds and inherits. */
export function ownPart(value: Fields, own: Fields, above: Fields, prefix = ''): Fields {
  const isKept = (name: string) => Object.hasOwn(value, name) || Object.hasOwn(own, name);
  const removed = Object.keys(above).find((name) => !isKept(name));
  if (removed !== undefined) {
    throw invalid(
      `Cannot remove ${quote(prefix + removed)}, which the entry inherits. Remove it from the entry above that holds it.`,
    );
  }
  const part: Fields = {};
  for (const [name, wanted] of Object.entries(value)) {
    const [outer, inner] = [fieldOf(above, name), fieldOf(own, name)];
    if (inner === undefined && outer !== undefined && isSame(outer, wanted)) continue;
    const isSection = isPlainObject(wanted) && isPlainObject(outer);
    const section = isPlainObject(inner) ? inner : {};
    setField(part, name, isSection ? ownPart(wanted, section, outer, `${prefix}${name}.`) : wanted);
  }
  return part;
}

/** As `Object.assign` on a copy. A dotted name is a section's key in INI, or if the layout has it. */
export function assigned(layout: Layout, own: Fields, changes: Fields): Fields {
  let result = { ...own };
  for (const [name, value] of Object.entries(changes)) {
    if (value === undefined) continue;
    const isPath = isIni(layout.metadataFile) || Object.hasOwn(layout.attributes, name);
    if (isPath) result = withValue(result, name, value);
    else setField(result, name, value);
  }
  return result;
}
