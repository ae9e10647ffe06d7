import { isPlainObject, type PlainObject } from '../../core/codec/plain-object.js';
import { codeOf } from '../../errors.js';
import { cacheEpoch } from '../documents/epoch.js';
import { readJsonQuickly } from '../formats/quick-json-file.js';
import { filesIn } from './files.js';
import { type FolderContents, type FolderItem, type Folders, inside } from './folders.js';
import type { ShelfOptions } from './layout.js';
import { advance, type LevelCursor, nextRequired, START } from './levels.js';
import { inherit, readMetadata } from './metadata.js';

/** The options of `find`, `search`, `table` and `tables`. */
export interface QueryOptions {
  /**
   * Receives the error of each file that cannot be read. The query skips the affected
   * entries and continues.
   */
  onInvalid?: (error: Error) => void;
  /** Overrides the shelf's option `bigNumbers` for this query. */
  bigNumbers?: ShelfOptions['bigNumbers'];
}

/** The error codes that concern one file or folder. Others, such as a busy lock, always end a query. */
const SKIPPED = ['PERDURE_INVALID', 'PERDURE_LIMIT', 'PERDURE_UNSUPPORTED', 'EACCES', 'EPERM'];

/**
 * Returns the result of `read`. If a file is unreadable and `onInvalid` is set, calls that and
 * returns undefined.
 */
export function unlessInvalid<T>({ onInvalid }: QueryOptions, read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (!onInvalid || !SKIPPED.includes(codeOf(error) ?? '')) throw error;
    // Only an `Error` has one of those codes.
    onInvalid(error as Error);
    return undefined;
  }
}

/** One folder on a walk through a shelf. Its listing and metadata are read on first use. */
export class FolderVisit {
  readonly folders: Folders;
  readonly options: QueryOptions;
  readonly parent: FolderVisit | undefined;
  readonly path: string;
  readonly name: string;
  readonly cursor: LevelCursor;
  /** The cache epoch in which the walk began. What the walk has read is valid until that epoch ends. */
  readonly cacheEpoch: number;
  #contents: FolderContents | undefined;
  #own: PlainObject | undefined;
  #meta: PlainObject | undefined;

  constructor(
    folders: Folders,
    options: QueryOptions = {},
    parent?: FolderVisit,
    item?: FolderItem,
    cursor = START,
  ) {
    this.folders = folders;
    this.options = options;
    this.parent = parent;
    this.path = item?.path ?? folders.root;
    this.name = item?.name ?? '';
    this.cursor = cursor;
    this.cacheEpoch = parent?.cacheEpoch ?? cacheEpoch();
  }

  get names(): string[] {
    return this.parent ? [...this.parent.names, this.name] : [];
  }

  get contents(): FolderContents {
    return (this.#contents ??= this.folders.list(this.path));
  }

  /** The metadata that is written in this folder. */
  get own(): PlainObject {
    return (this.#own ??= this.#readOwn());
  }

  /** Its own metadata merged with what it inherits. */
  get meta(): PlainObject {
    return (this.#meta ??= this.parent ? inherit(this.parent.meta, this.own) : this.own);
  }

  /** Whether it is at the layout's last level. Folders below that are not matched to levels. */
  get isLast(): boolean {
    return this.cursor.next > 0 && this.cursor.next === this.folders.layout.levels.length;
  }

  /** Whether queries return it, as opposed to a folder that only leads to entries. */
  get isEntry(): boolean {
    if (this.isLast) return true;
    if (!this.#mayBeEntry) return false;
    const { metadata, files, folders } = this.contents;
    return (
      metadata.length > 0 || files.length > 0 || folders.some(({ name }) => this.holdsData(name))
    );
  }

  /** The subfolders that may be entries or lead to some: not free folders, data folders or loops of links. */
  get candidates(): FolderItem[] {
    const { folders } = this;
    if (this.isLast) return [];
    const { freeFolders } = folders.layout;
    return this.contents.folders.filter(
      (item) =>
        !freeFolders.includes(item.name) && !this.holdsData(item.name) && !folders.isLoop(item),
    );
  }

  /** Its data files, with those in the subfolders that cannot be entries. */
  get allFiles(): FolderItem[] {
    return filesIn(this.folders, this.contents, (name) => this.holdsData(name));
  }

  /** The visit of a subfolder. Undefined if the subfolder does not fit the layout. */
  enter(item: FolderItem): FolderVisit | undefined {
    const { levels } = this.folders.layout;
    const cursor = levels.length > 0 ? advance(levels, this.cursor, item.name) : START;
    return cursor && new FolderVisit(this.folders, this.options, this, item, cursor);
  }

  get #mayBeEntry(): boolean {
    return this.parent !== undefined && !nextRequired(this.folders.layout.levels, this.cursor);
  }

  /** Whether a subfolder of this name holds this entry's data, and so is not an entry itself. */
  holdsData(name: string): boolean {
    if (this.folders.isDataFolder(name)) return this.#mayBeEntry;
    return this.isLast && !this.folders.layout.freeFolders.includes(name);
  }

  #readOwn(): PlainObject {
    const { folders } = this;
    // Listing a folder costs more than trying the metadata file's usual name, so an unlisted
    // folder stays unlisted.
    if (!this.#contents) folders.finishIntent(this.path);
    const likely = this.#contents
      ? this.#contents.metadata.at(0)
      : inside(this.path, folders.layout.metadataFile);
    const quick = likely && readJsonQuickly(folders.fs, likely);
    if (isPlainObject(quick)) return quick;
    const path = this.#contents ? likely : folders.metadataOf(this.path);
    return path ? readMetadata(folders, path, this.options.bigNumbers).value : {};
  }
}

/** Calls `found` for each entry, parents first and in name order. Folders that fail `mayHold` are skipped. */
export function forEachEntry(
  from: FolderVisit,
  found: (visit: FolderVisit) => void,
  mayHold: (visit: FolderVisit) => boolean = () => true,
): void {
  const { options } = from;
  // Entries below broken metadata would inherit from it, so they are skipped too.
  if (options.onInvalid && !unlessInvalid(options, () => from.contents && from.meta)) return;
  if (from.isEntry) found(from);
  for (const item of from.candidates) {
    const visit = from.enter(item);
    if (visit && mayHold(visit)) forEachEntry(visit, found, mayHold);
  }
}
