import { cacheEpoch } from '../documents/epoch.js';
import { codeOf } from '../../errors.js';
import { type Fields, isPlainObject } from '../../core/codec/plain-object.js';
import { filesIn } from './files.js';
import { type Contents, type Folders, inside, type Item } from './folders.js';
import type { ShelfOptions } from './layout.js';
import { advance, nextRequired, type LevelCursor, START } from './levels.js';
import { inherit, readMetadata } from './metadata.js';
import { quickJson } from './quick.js';

/** The options of `find`, `search`, `table` and `tables`. */
export interface QueryOptions {
  /** Gets the error of each file that cannot be read. The query then goes on without its entries. */
  onInvalid?: (error: Error) => void;
  /** What becomes of a number with more digits than JavaScript holds, in place of the shelf's choice. */
  bigNumbers?: ShelfOptions['bigNumbers'];
}

/** The faults of one file or folder. Others, such as a busy lock, end a query in any case. */
const SKIPPED = ['PERDURE_INVALID', 'PERDURE_LIMIT', 'PERDURE_UNSUPPORTED', 'EACCES', 'EPERM'];

/** What `read` gives, or undefined after `onInvalid` has been told why it could not. */
export function unlessInvalid<T>({ onInvalid }: QueryOptions, read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (!onInvalid || !SKIPPED.includes(codeOf(error) ?? '')) throw error;
    // Whatever has one of those codes is an error.
    onInvalid(error as Error);
    return undefined;
  }
}

/** One folder on a walk through a shelf. What it holds is read when it is first asked for. */
export class Visit {
  readonly folders: Folders;
  readonly options: QueryOptions;
  readonly parent: Visit | undefined;
  readonly path: string;
  readonly name: string;
  readonly position: LevelCursor;
  /** When the walk began. What it has read counts as up to date for as long as this moment lasts. */
  readonly cacheEpoch: number;
  #contents: Contents | undefined;
  #own: Fields | undefined;
  #meta: Fields | undefined;

  constructor(
    folders: Folders,
    options: QueryOptions = {},
    parent?: Visit,
    item?: Item,
    position = START,
  ) {
    this.folders = folders;
    this.options = options;
    this.parent = parent;
    this.path = item?.path ?? folders.root;
    this.name = item?.name ?? '';
    this.position = position;
    this.cacheEpoch = parent?.cacheEpoch ?? cacheEpoch();
  }

  get names(): string[] {
    return this.parent ? [...this.parent.names, this.name] : [];
  }

  get contents(): Contents {
    return (this.#contents ??= this.folders.list(this.path));
  }

  /** The metadata that is written in this folder. */
  get own(): Fields {
    return (this.#own ??= this.#readOwn());
  }

  /** Its metadata, over what it inherits. */
  get meta(): Fields {
    return (this.#meta ??= this.parent ? inherit(this.parent.meta, this.own) : this.own);
  }

  /** Whether it is at the layout's last level, below which folders are an entry's own affair. */
  get isLast(): boolean {
    return this.position.next > 0 && this.position.next === this.folders.layout.levels.length;
  }

  /** Whether it is an entry to be found, rather than only on the way to some. */
  get isEntry(): boolean {
    if (this.isLast) return true;
    if (!this.#mayBeEntry) return false;
    const { metadata, files, folders } = this.contents;
    return (
      metadata.length > 0 || files.length > 0 || folders.some(({ name }) => this.holdsData(name))
    );
  }

  /** The folders in it that the layout has a say in. */
  get candidates(): Item[] {
    const { folders } = this;
    if (this.isLast) return [];
    const { freeFolders } = folders.layout;
    return this.contents.folders.filter(
      (item) =>
        !freeFolders.includes(item.name) && !this.holdsData(item.name) && !folders.isLoop(item),
    );
  }

  /** Its data files, with those in the subfolders that cannot be entries. */
  get allFiles(): Item[] {
    return filesIn(this.folders, this.contents, (name) => this.holdsData(name));
  }

  /** Undefined if the folder does not fit the layout. */
  enter(item: Item): Visit | undefined {
    const { levels } = this.folders.layout;
    const position = levels.length > 0 ? advance(levels, this.position, item.name) : START;
    return position && new Visit(this.folders, this.options, this, item, position);
  }

  get #mayBeEntry(): boolean {
    return this.parent !== undefined && !nextRequired(this.folders.layout.levels, this.position);
  }

  /** Whether a folder of this name in it holds its data, and so is no entry to be found. */
  holdsData(name: string): boolean {
    if (this.folders.isDataFolder(name)) return this.#mayBeEntry;
    return this.isLast && !this.folders.layout.freeFolders.includes(name);
  }

  #readOwn(): Fields {
    const { folders } = this;
    // Listing a folder costs more than trying the file's usual name.
    if (!this.#contents) folders.finishIntent(this.path);
    const likely = this.#contents
      ? this.#contents.metadata.at(0)
      : inside(this.path, folders.layout.metadataFile);
    const quick = likely && quickJson(folders.fs, likely);
    if (isPlainObject(quick)) return quick;
    const path = this.#contents ? likely : folders.metadataOf(this.path);
    return path ? readMetadata(folders, path, this.options.bigNumbers).value : {};
  }
}

/** Calls `found` for each entry, parents first and in name order. Folders that fail `mayHold` are skipped. */
export function forEachEntry(
  from: Visit,
  found: (visit: Visit) => void,
  mayHold: (visit: Visit) => boolean = () => true,
): void {
  const { options } = from;
  // What is below a broken file would inherit from it, and is skipped with it.
  if (options.onInvalid && !unlessInvalid(options, () => from.contents && from.meta)) return;
  if (from.isEntry) found(from);
  for (const item of from.candidates) {
    const visit = from.enter(item);
    if (visit && mayHold(visit)) forEachEntry(visit, found, mayHold);
  }
}
