// Checks names, and finds an entry's data files, also those in its subfolders.
import { basename } from 'node:path';
import { invalid, PerdureError, quote } from '../../errors.js';
import { escapeName } from '../../storage/disk/names.js';
import { fileMetadataPath, type FolderContents, type FolderItem, type Folders } from './folders.js';

/**
 * A data file's path within its entry. `raw/a/x.csv` has the `subfolders` `raw` and `a`,
 * and the `name` `x.csv`.
 */
export interface FileName {
  subfolders: string[];
  name: string;
}

/** Checks the name of an entry or a data file, and returns it as a string. */
export function checkedName(folders: Folders, name: unknown): string {
  const text = Number.isFinite(name) ? String(name) : name;
  if (typeof text !== 'string' || text === '')
    throw invalid(`A name in a shelf must be a number or non-empty text, not ${quote(name)}.`);
  if (folders.isReserved(text))
    throw invalid(
      `The name ${quote(text)} is reserved for metadata. Use entry.meta, or another name.`,
    );
  // Throws if the name is too long.
  escapeName(text);
  return text;
}

/** As {@link checkedName}, for a data file. If the name is a path, each part is checked by itself. */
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
 * Where a write of `name` goes. `raw/x.csv` is a path if `raw` is one of the layout's `dataFolders`, and
 * otherwise one name with an escaped slash. A file that already exists under the escaped name keeps it.
 */
export function nameToWrite(folders: Folders, names: readonly string[], name: string): FileName {
  const whole = { subfolders: [], name };
  const parts = split(folders, name);
  if (!parts || !folders.isDataFolder(parts.subfolders[0])) return whole;
  const folder = folders.folderOf(names);
  return folder && folders.find(folder, name) ? whole : parts;
}

/** Finds a data file. A name with slashes is tried as one escaped name, and then as a path. */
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
  const problem = `The name ${quote(basename(file))} is too long to have a metadata file named after it. Shorten it to 244 bytes.`;
  throw new PerdureError('PERDURE_LIMIT', problem);
}

/**
 * A folder's files, then all files below the subfolders that `holdsData` accepts, named like
 * `raw/volts.csv`.
 */
export function filesIn(
  folders: Folders,
  contents: FolderContents,
  holdsData = (name: string) => folders.isDataFolder(name),
): FolderItem[] {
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
