import { basename, dirname, join, sep } from 'node:path';
import { codeOf } from '../../errors.js';
import type { FileSystem } from '../../storage/disk/file-system.js';
import { findSegment, isStray, unescapeName } from '../../storage/disk/names.js';
import { listAsTyped, twinKey } from '../../storage/disk/spelling.js';
import { type LockedStep, withRecoveredFolder } from '../documents/lock.js';
import { type Layout, LAYOUT_FILE, mergeAndSaveLayout, type ShelfOptions } from './layout.js';

export const INTENT_FILE = 'perdure.intent';
const METADATA_FILES = ['json', 'yaml', 'yml', 'toml', 'ini'].map((end) => `metadata.${end}`);
const FILE_METADATA = /^\.(.+)\.meta\.json$/s;

/** Where a data file's own metadata is kept. It is hidden, and so never taken for data. */
export function fileMetadataPath(file: string): string {
  return inside(dirname(file), `.${basename(file)}.meta.json`);
}

/** A file or folder in an entry. */
export interface FolderItem {
  name: string;
  path: string;
  isLink: boolean;
}

/** What an entry's folder holds, in name order and without stray files. */
export interface FolderContents {
  /** The paths of its metadata files. Only the first is used. */
  metadata: string[];
  /** The paths of the data files that have metadata of their own, even if the data file is gone. */
  annotated: string[];
  files: FolderItem[];
  folders: FolderItem[];
  /** Links that lead nowhere, pipes and devices. */
  others: FolderItem[];
}

/** How much of an entry's path exists. */
export interface ExistingPath {
  /** The root, and each existing folder below it on the path. Empty if the root is missing. */
  found: string[];
  /** The names of the remaining folders, which do not exist. */
  missing: string[];
}

/** Whether an error says that a path does not exist. */
export function isGone(error: unknown): boolean {
  return codeOf(error) === 'ENOENT' || codeOf(error) === 'ENOTDIR';
}

/** A faster `join`, for a normalised folder and one name. */
export function inside(folder: string, segment: string): string {
  return folder.endsWith(sep) ? folder + segment : folder + sep + segment;
}

const isDigit = (text: string, at: number) => text[at] >= '0' && text[at] <= '9';

/**
 * Compares by code unit, so the locale has no effect. A number with fewer digits comes first:
 * `run-2` before `run-10`.
 */
function byName({ name: a }: FolderItem, { name: b }: FolderItem): number {
  let at = 0;
  while (at < a.length && a[at] === b[at]) at++;
  if (isDigit(a, at - 1) || (isDigit(a, at) && isDigit(b, at))) {
    while (isDigit(a, at) && isDigit(b, at)) at++;
    if (isDigit(a, at) !== isDigit(b, at)) return isDigit(a, at) ? 1 : -1;
  }
  return a < b ? -1 : 1;
}

/** The folders of one shelf: finding, listing and locking them. */
export class Folders {
  readonly fs: FileSystem;
  readonly root: string;
  readonly layout: Layout;
  readonly bigNumbers: ShelfOptions['bigNumbers'];
  readonly #lockTimeout: number | undefined;
  /** The possible names of a metadata file, case-folded, in order of priority. */
  readonly #metadataFiles: string[];

  constructor(fs: FileSystem, root: string, layout: Layout, options: ShelfOptions) {
    this.fs = fs;
    this.root = root;
    this.layout = layout;
    this.bigNumbers = options.bigNumbers;
    this.#lockTimeout = options.lockTimeout;
    this.#metadataFiles = [layout.metadataFile, ...METADATA_FILES].map(twinKey);
  }

  /** Whether no data file or entry may have this name. */
  isReserved(name: string): boolean {
    return [...this.#metadataFiles, LAYOUT_FILE].includes(twinKey(name));
  }

  isDataFolder(name: string): boolean {
    return this.layout.dataFolders?.includes(name) ?? false;
  }

  /**
   * Makes a missing root folder with its layout file, so that other processes do not
   * open it without a layout.
   */
  makeRoot(): void {
    if (this.isFolder(this.root)) return;
    mergeAndSaveLayout(this.fs, this.root, { ...this.layout, lockTimeout: this.#lockTimeout });
    this.fs.makeDirectory(this.root);
  }

  isFolder(path: string): boolean {
    return this.#kindOf(path) === 'directory';
  }

  /** Follows an entry's names down from the root, as far as their folders exist. */
  locate(names: readonly string[]): ExistingPath {
    if (!this.isFolder(this.root)) return { found: [], missing: [...names] };
    const found = [this.root];
    for (const name of names) {
      const path = this.find(found[found.length - 1], name);
      if (!path || !this.isFolder(path)) break;
      found.push(path);
    }
    return { found, missing: names.slice(found.length - 1) };
  }

  /** The folder of an entry, if it exists. */
  folderOf(names: readonly string[]): string | undefined {
    const { found, missing } = this.locate(names);
    return missing.length === 0 ? found.at(-1) : undefined;
  }

  /** The path of whatever has this name in a folder. */
  find(folder: string, name: string): string | undefined {
    try {
      this.finishIntent(folder);
      const segment = findSegment(this.fs, folder, name);
      return segment && join(folder, segment);
    } catch (error) {
      if (isGone(error)) return undefined;
      throw error;
    }
  }

  /** If a folder has an intent, waits for its writer, or finishes the change if that writer has died. */
  finishIntent(folder: string): void {
    if (this.fs.stat(inside(folder, INTENT_FILE))) this.locked(folder, () => {});
  }

  /** Runs `step` as the only writer of a folder, after finishing any intent in it. */
  locked<T>(folder: string, step: LockedStep<T>): T {
    const options = { locking: this.layout.locking, lockTimeout: this.#lockTimeout };
    return withRecoveredFolder(this.fs, folder, INTENT_FILE, options, step);
  }

  /** Lists an entry's folder. A missing folder counts as empty. */
  list(folder: string | undefined): FolderContents {
    const contents: FolderContents = {
      metadata: [],
      annotated: [],
      files: [],
      folders: [],
      others: [],
    };
    if (folder === undefined) return contents;
    let listed: ReturnType<FileSystem['listKinds']>;
    try {
      listed = listAsTyped(this.fs, folder);
      if (listed.some(({ name }) => name === INTENT_FILE))
        listed = this.locked(folder, () => listAsTyped(this.fs, folder));
    } catch (error) {
      if (isGone(error)) return contents;
      throw error;
    }
    const ranked: [number, string][] = [];
    for (const { name: segment, kind } of listed) {
      const annotated = FILE_METADATA.exec(segment)?.[1];
      if (annotated && !isStray(annotated)) contents.annotated.push(inside(folder, annotated));
      if (isStray(segment) || segment === LAYOUT_FILE) continue;
      const path = inside(folder, segment);
      const item = { name: unescapeName(segment), path, isLink: kind === 'link' };
      const target = item.isLink ? this.#kindOf(path) : kind;
      const rank = target === 'file' ? this.#metadataFiles.indexOf(twinKey(segment)) : -1;
      if (rank >= 0) ranked.push([rank, path]);
      else if (target === 'directory') contents.folders.push(item);
      else contents[target === 'file' ? 'files' : 'others'].push(item);
    }
    contents.metadata = ranked.sort(([a], [b]) => a - b).map(([, path]) => path);
    contents.files.sort(byName);
    contents.folders.sort(byName);
    return contents;
  }

  /** Whether an item is a link to a folder above it, so that a walk through it would never end. */
  isLoop({ path, isLink }: FolderItem): boolean {
    if (!isLink) return false;
    const target = this.fs.realPath(path);
    for (let at = join(path, '..'); ; at = join(at, '..')) {
      if (inside(this.fs.realPath(at), '').startsWith(inside(target, ''))) return true;
      if (at.length <= this.root.length) return false;
    }
  }

  /**
   * The metadata file of a folder. The folder is listed only if no file has the
   * layout's `metadataFile` name.
   */
  metadataOf(folder: string): string | undefined {
    const usual = inside(folder, this.layout.metadataFile);
    return this.#kindOf(usual) === 'file' ? usual : this.list(folder).metadata.at(0);
  }

  /** The file with a data file's own metadata, if there is one. */
  fileMetadataOf(file: string): string | undefined {
    const path = fileMetadataPath(file);
    try {
      return this.#kindOf(path) === 'file' ? path : undefined;
    } catch (error) {
      if (codeOf(error) === 'ENAMETOOLONG') return undefined;
      throw error;
    }
  }

  #kindOf(path: string): string | undefined {
    try {
      return this.fs.details(path)?.kind;
    } catch (error) {
      if (isGone(error) || codeOf(error) === 'ELOOP') return undefined;
      throw error;
    }
  }
}
