// Checks names, and finds an entry's data files, also those in its subfolders.
import { basename } from 'node:path';
import { invalid, PerdureError, quote } from '../../errors.js';
import { escapeName } from '../../storage/disk/names.js';
import { type Contents, fileMetadataPath, type Folders, type Item } from './folders.js';

/** Where a data file's name leads: through `subfolders` of its entry, to the file `name`. */
export interface FileName {
  subfolders: string[];
  name: string;
}

/** The name of an entry or a data file, as text. */
export function checkedName(folders: Folders, name: unknown): string {
  const text = Number.isFinite(name) ? String(name) : name;
  if (typeof text !== 'string' || text === '')
    throw invalid(`A name in a shelf must be a number or non-empty text, not ${quote(name)}.`);
  if (folders.isReserved(text))
    throw invalid(`The name ${quote(text)} is kept for metadata. Use entry.meta, or another name.`);
  escapeName(text);
  return text;
}

/** As {@link checkedName}, for a data file. In a path, the limit of length is for each part. */
export function checkedFileName(folders: Folders, name: unknown): string {
  const path = typeof name === 'string' && split(folders, name);
  const parts = path ? [...path.subfolders, path.name] : [name];
  return parts.map((part) => checkedName(folders, part)).join('/');
}

/** The parts of `DataRaw/volts.csv`. Undefined for a name that cannot be a path within an entry. */
function split(folders: Folders, path: string): FileName | undefined {
  const parts = path.split('/');
  const isName = (part: string) => !/^\.{0,2}$/.test(part) && !folders.isReserved(part);
  if (parts.length < 2 || !parts.every(isName)) return undefined;
  return { subfolders: parts.slice(0, -1), name: parts[parts.length - 1] };
}

/**
 * Where a write goes. A slash is a part of the name, unless that starts with one of the layout's data
 * folders. A file that was stored before the layout listed the folder stays where it is.
 */
export function nameToWrite(folders: Folders, names: readonly string[], name: string): FileName {
  const whole = { subfolders: [], name };
  const parts = split(folders, name);
  if (!parts || !folders.isDataFolder(parts.subfolders[0])) return whole;
  const folder = folders.folderOf(names);
  return folder && folders.find(folder, name) ? whole : parts;
}

/** The data file that a name stands for in a folder: one of that very name, or else in a subfolder. */
export function findFile(
  folders: Folders,
  folder: string,
  name: string,
): (FileName & { path: string }) | undefined {
  for (const parts of [{ subfolders: [], name }, split(folders, name)]) {
    if (!parts) continue;
    let path: string | undefined = folder;
    for (const part of [...parts.subfolders, parts.name]) path &&= folders.find(path, part);
    if (path && folders.fs.details(path)?.kind === 'file') return { ...parts, path };
  }
  return undefined;
}

/** Where to write a data file's own metadata. Throws if that name is too long for a disk. */
export function checkedMetadataPath(file: string): string {
  const path = fileMetadataPath(file);
  if (Buffer.byteLength(basename(path)) <= 255) return path;
  const problem = `The name ${quote(basename(file))} leaves no room for that of its metadata. Shorten it to 244 bytes.`;
  throw new PerdureError('PERDURE_LIMIT', problem);
}

/** A folder's files, and then all below the subfolders that pass a test, as `DataRaw/volts.csv`. */
export function filesIn(
  folders: Folders,
  contents: Contents,
  holdsData = (name: string) => folders.isDataFolder(name),
): Item[] {
  const below = contents.folders
    .filter((item) => holdsData(item.name) && !folders.isLoop(item))
    .flatMap(({ name, path }) =>
      filesIn(folders, folders.list(path), () => true).map((file) => ({
        ...file,
        name: `${name}/${file.name}`,
      })),
    );
  return [...contents.files, ...below];
}
