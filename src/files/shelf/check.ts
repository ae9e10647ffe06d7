import { basename } from 'node:path';
import { isPlainObject, type PlainObject } from '../../core/codec/plain-object.js';
import { messageOf, quote } from '../../errors.js';
import { twinKey } from '../../storage/disk/spelling.js';
import { fieldOf, isSame } from '../documents/values.js';
import { faultsOf, isDate } from './attributes.js';
import { isIni } from './declared-types.js';
import { fileMetadataPath, type FolderContents, type FolderItem, type Folders } from './folders.js';
import { contradiction, levelFaults } from './level-values.js';
import { expectation, fieldsAt, nextRequired } from './levels.js';
import { fileMetadata } from './metadata.js';
import { FolderVisit } from './walk.js';

/** One fault that `check` has found. */
export interface Problem {
  /** The absolute path of the folder or file. */
  path: string;
  /** What is wrong with it, for people to read. */
  problem: string;
}

/** Looks at every folder of a shelf, and goes on after each fault. Opens no data file. */
export function check(folders: Folders): Problem[] {
  const checker = new ShelfChecker();
  checker.visit(new FolderVisit(folders), true);
  return checker.problems;
}

class ShelfChecker {
  readonly problems: Problem[] = [];

  /** `isInheritedKnown` says whether the metadata of every parent folder could be read. */
  visit(visit: FolderVisit, isInheritedKnown: boolean): void {
    const { path, cursor, folders } = visit;
    const { levels } = folders.layout;
    if (!this.#reads(path, () => visit.contents)) return;
    const { contents, candidates } = visit;
    const isEmpty = this.#contents(folders, contents) && visit.parent !== undefined;
    if (isEmpty) this.#report(path, 'the folder is empty');
    const isRead = this.#reads(contents.metadata.at(0) ?? path, () => visit.own);
    if (isRead && isInheritedKnown) this.#metadata(visit);
    if (visit.parent && !isEmpty && candidates.length === 0 && nextRequired(levels, cursor))
      this.#report(path, `there is no folder in it for the level ${expectation(levels, cursor)}`);
    const level = levels.at(cursor.next - 1);
    if (visit.parent && level?.auto && level.auto !== 'counter') {
      const value = cursor.value ?? '';
      if (!isDate(value) && !isDate(value.replace(/_\d+$/, '')))
        this.#report(path, `${level.name} must be a date such as 2024-06-10, not ${quote(value)}`);
    }
    const { dataFolders, freeFolders } = folders.layout;
    for (const item of contents.folders.filter(({ name }) => visit.holdsData(name))) {
      if (!dataFolders || dataFolders.includes(item.name)) this.#data(folders, item);
      else
        this.#report(
          item.path,
          `the folder is none of ${[...dataFolders, ...freeFolders].join(', ')}`,
        );
    }
    for (const item of candidates) {
      const child = visit.enter(item);
      const wanted = () => `the layout has ${expectation(levels, cursor)} here`;
      if (child) this.visit(child, isInheritedKnown && isRead);
      else this.#report(item.path, `the folder's name does not fit: ${wanted()}`);
    }
  }

  /** Checks the files and names in a folder. Returns whether the folder is empty. */
  #contents(
    shelf: Folders,
    { metadata, annotated, files, folders, others }: FolderContents,
  ): boolean {
    const paths = new Set(files.map(({ path }) => path));
    for (const file of annotated) {
      if (paths.has(file)) this.#reads(fileMetadataPath(file), () => fileMetadata(shelf, file));
      else this.#report(fileMetadataPath(file), 'the file that it describes is gone');
    }
    for (const extra of metadata.slice(1))
      this.#report(extra, `it is ignored, since ${basename(metadata[0])} is there too`);
    for (const other of others) this.#report(other.path, 'it is a broken link, a pipe or a device');
    const seen = new Map<string, string>();
    for (const item of [...files, ...folders]) {
      const segment = basename(item.path);
      const twin = seen.get(twinKey(segment));
      if (twin) this.#report(item.path, `some systems cannot tell its name from ${quote(twin)}`);
      seen.set(twinKey(segment), segment);
    }
    return metadata.length + files.length + folders.length + others.length === 0;
  }

  #metadata(visit: FolderVisit): void {
    const { layout } = visit.folders;
    const { levels, attributes } = layout;
    const fields = fieldsAt(levels, visit.cursor);
    const path = visit.contents.metadata.at(0) ?? visit.path;
    if (visit.parent) this.#contradictions(path, visit.parent.meta, visit.own);
    for (const level of levels.filter(({ name }) => Object.hasOwn(fields, name))) {
      // An inherited value is compared only at the level's own folder, so that it is reported once.
      const isOwnLevel = level === levels[visit.cursor.next - 1];
      const meta = isOwnLevel ? visit.meta : visit.own;
      // Other programs put every INI key in a section, so in INI all sections are searched.
      const sections = Object.keys(meta).filter(
        (section) => isIni(path) || Object.hasOwn(attributes, `${section}.${level.name}`),
      );
      const problem = contradiction(level, fields[level.name], meta, sections);
      if (problem) this.#report(path, problem);
    }
    // In a shelf without levels, a folder with children and no data may be there only to group the
    // children. So it need not have the attributes.
    const { files, folders } = visit.contents;
    const hasData = files.length > 0 || folders.some(({ name }) => visit.holdsData(name));
    const isGroup = levels.length === 0 && !hasData && visit.candidates.length > 0;
    if (!visit.isEntry || isGroup) return;
    for (const fault of levelFaults(layout, fields, visit.meta)) this.#report(path, fault);
    for (const fault of faultsOf(attributes, fields, visit.meta)) this.#report(path, fault);
  }

  #contradictions(path: string, above: PlainObject, own: PlainObject, prefix = ''): void {
    for (const [name, value] of Object.entries(own)) {
      const outer = fieldOf(above, name);
      if (isPlainObject(outer) && isPlainObject(value)) {
        this.#contradictions(path, outer, value, `${prefix}${name}.`);
      } else if (outer !== undefined && outer !== null && !isSame(outer, value)) {
        const problem = `${prefix}${name} is ${quote(value)}, which contradicts the inherited ${quote(outer)}`;
        this.#report(path, problem);
      }
    }
  }

  /** A folder of data within an entry must not be empty. */
  #data(folders: Folders, item: FolderItem): void {
    if (folders.layout.freeFolders.includes(item.name) || item.isLink) return;
    this.#reads(item.path, () => {
      const contents = folders.list(item.path);
      if (this.#contents(folders, contents)) this.#report(item.path, 'the folder is empty');
      for (const inner of contents.folders) this.#data(folders, inner);
    });
  }

  /** Runs a step that reads, and reports what it throws. Returns whether it succeeded. */
  #reads(path: string, step: () => unknown): boolean {
    try {
      step();
      return true;
    } catch (error) {
      this.#report(path, messageOf(error).replace(`${path}, `, ''));
      return false;
    }
  }

  #report(path: string, problem: string): void {
    this.problems.push({ path, problem });
  }
}
