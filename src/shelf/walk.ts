import { moment } from '../documents/moment.js';
import { type Fields, isPlainObject } from '../formats/plain-data.js';
import { type Contents, type Folders, inside, type Item } from './folders.js';
import { advance, nextRequired, type Position, START } from './levels.js';
import { inherit, readMetadata } from './metadata.js';
import { quickJson } from './quick.js';

/** One folder on a walk through a shelf. What it holds is read when it is first asked for. */
export class Visit {
  readonly folders: Folders;
  readonly parent: Visit | undefined;
  readonly path: string;
  readonly name: string;
  readonly position: Position;
  /** When the walk began. What it has read counts as up to date for as long as this moment lasts. */
  readonly moment: number;
  #contents: Contents | undefined;
  #own: Fields | undefined;
  #meta: Fields | undefined;

  constructor(folders: Folders, parent?: Visit, item?: Item, position = START) {
    this.folders = folders;
    this.parent = parent;
    this.path = item?.path ?? folders.root;
    this.name = item?.name ?? '';
    this.position = position;
    this.moment = parent?.moment ?? moment();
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
    if (!this.parent || nextRequired(this.folders.layout.levels, this.position)) return false;
    return this.contents.metadata.length > 0 || this.contents.files.length > 0;
  }

  /** The folders in it that the layout has a say in. */
  get candidates(): Item[] {
    const { folders } = this;
    if (this.isLast) return [];
    const { freeFolders } = folders.layout;
    return this.contents.folders.filter(
      (item) => !freeFolders.includes(item.name) && !folders.isLoop(item),
    );
  }

  /** Undefined if the folder does not fit the layout. */
  enter(item: Item): Visit | undefined {
    const { levels } = this.folders.layout;
    const position = levels.length > 0 ? advance(levels, this.position, item.name) : START;
    return position && new Visit(this.folders, this, item, position);
  }

  #readOwn(): Fields {
    const { folders } = this;
    // Listing a folder costs more than trying the file's usual name.
    if (!this.#contents) folders.settle(this.path);
    const likely = this.#contents
      ? this.#contents.metadata.at(0)
      : inside(this.path, folders.layout.metadataFile);
    const quick = likely && quickJson(folders.fs, likely);
    if (isPlainObject(quick)) return quick;
    const path = this.#contents ? likely : folders.metadataOf(this.path);
    return path ? readMetadata(folders, path).value : {};
  }
}

/** Calls `found` for each entry, parents first and in name order. Folders that fail `mayHold` are skipped. */
export function forEachEntry(
  from: Visit,
  found: (visit: Visit) => void,
  mayHold: (visit: Visit) => boolean = () => true,
): void {
  for (const item of from.candidates) {
    const visit = from.enter(item);
    if (!visit || !mayHold(visit)) continue;
    if (visit.isEntry) found(visit);
    forEachEntry(visit, found, mayHold);
  }
}
