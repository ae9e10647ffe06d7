// Validates a shelf's layout, and keeps it in the file `perdure.shelf.json`.
import { join } from 'node:path';
import { isPlainObject } from '../../core/codec/plain-object.js';
import { SETTING_RULES } from '../../core/store/options.js';
import { invalid, messageOf, PerdureError, quote } from '../../errors.js';
import { BOOLEAN, checkOptions, oneOf, type Rule } from '../../options.js';
import type { FileSystem } from '../../storage/disk/file-system.js';
import type { Locking } from '../../storage/disk/locking.js';
import { escapeName } from '../../storage/disk/names.js';
import { makeFolder, readWhole, replaceFile, withWriteErrors } from '../../storage/disk/replace.js';
import { editDocument } from '../documents/content.js';
import { withFolderLock } from '../documents/lock.js';
import { isSame } from '../documents/values.js';
import type { FormatOptions } from '../formats/format.js';
import { BIG_NUMBERS } from '../formats/json.js';
import { decodeFile } from '../formats/registry.js';
import { NO_OPTIONS } from '../formats/text.js';
import { type Attribute, ATTRIBUTE_TYPES, type Attributes } from './attributes.js';
import { isNameLike, type Level } from './levels.js';

export const LAYOUT_FILE = 'perdure.shelf.json';
/**
 * The version of a shelf's format on disk. It is the layout file's key `shelf`, which is
 * omitted for version 1.
 */
const VERSION = 1;

/** The options of `openShelf`. All but `lockTimeout` and `bigNumbers` are saved in the shelf's root. */
export interface ShelfOptions {
  /** The levels of folders from the root down to an entry. A string is short for `{ name }`. */
  levels?: readonly (string | Level)[];
  /**
   * What the metadata must hold, or a list of required names. A dotted name such as `general.label`
   * is a key in a section.
   */
  attributes?: Readonly<Attributes> | readonly string[];
  /** The name of new metadata files: JSON, YAML, TOML or INI. `'metadata.json'` by default. */
  metadataFile?: string;
  /** The names of folders that may be anywhere and hold anything, such as `'Documentation'`. */
  freeFolders?: readonly string[];
  /** The subfolders that an entry may have for its data: `put('DataRaw/volts.csv')` goes there. */
  dataFolders?: readonly string[];
  /** `'lockfile'` is for file systems without `flock`, such as some network shares. */
  locking?: Locking;
  /** How many milliseconds a write waits for another process. 30,000 by default. */
  lockTimeout?: number;
  /**
   * How to read a number in metadata that has more digits than JavaScript can hold. By default it becomes
   * a bigint. If one such number in a file is a fraction, all of them in that file become text.
   */
  bigNumbers?: FormatOptions['bigNumbers'];
}

/** A shelf's layout, with every default filled in. */
export interface Layout {
  levels: Level[];
  attributes: Attributes;
  metadataFile: string;
  freeFolders: string[];
  /** Absent if there are none. */
  dataFolders?: string[];
  locking: Locking;
}

const isName = (value: unknown): value is string => typeof value === 'string' && value !== '';
const listOf = (accepts: (value: unknown) => boolean) => (value: unknown) =>
  Array.isArray(value) && value.every(accepts);
const nonEmptyListOf = (accepts: (value: unknown) => boolean) => (value: unknown) =>
  Array.isArray(value) && value.length > 0 && value.every(accepts);
const TEXT: Rule = [isName, 'text'];

const LAYOUT_RULES: Record<keyof Layout, Rule> = {
  levels: [listOf((level) => isName(level) || isPlainObject(level)), 'a list of names or levels'],
  attributes: [
    (value) => isPlainObject(value) || listOf(isName)(value),
    'an object or a list of names',
  ],
  metadataFile: [
    (name) => isName(name) && /\.(json|ya?ml|toml|ini)$/i.test(name) && escapeName(name) === name,
    'the plain name of a .json, .yaml, .toml or .ini file',
  ],
  freeFolders: [listOf(isName), 'a list of names'],
  dataFolders: [
    listOf((name) => isName(name) && !/^\.\.?$|\//.test(name)),
    'a list of names without slashes',
  ],
  locking: SETTING_RULES.locking,
};
const UNSAVED_RULES = { lockTimeout: SETTING_RULES.lockTimeout, bigNumbers: oneOf(...BIG_NUMBERS) };
const LEVEL_RULES: Record<keyof Level, Rule> = {
  name: TEXT,
  prefix: [(value) => typeof value === 'string', 'text'],
  optional: BOOLEAN,
  values: [nonEmptyListOf(isName), 'a list of names'],
  default: TEXT,
  auto: oneOf('date', 'timestamp', 'counter'),
  key: TEXT,
  description: TEXT,
};
const ATTRIBUTE_RULES: Record<keyof Attribute, Rule> = {
  type: oneOf(...ATTRIBUTE_TYPES),
  required: BOOLEAN,
  requiredWhen: [
    (value) => isPlainObject(value) && Object.values(value).flat().every(isNameLike),
    'an object of names and values',
  ],
  values: [nonEmptyListOf(isNameLike), 'a list of strings, numbers or booleans'],
  description: TEXT,
};

/** Runs `step`, and puts `where` before the message of any error. */
function within<T>(where: string, step: () => T): T {
  try {
    return step();
  } catch (error) {
    throw invalid(`${where}: ${messageOf(error)}`);
  }
}

function checkLevel(level: Level, index: number, levels: Level[]): void {
  checkOptions(level, LEVEL_RULES);
  const { name, prefix, optional, values, auto, key } = level;
  if (!name) throw invalid('It needs a name.');
  if (levels.findIndex((each) => each.name === name) < index)
    throw invalid(`The name ${quote(name)} is taken by an earlier level.`);
  if (key && levels.findIndex((each) => each.key === key) < index)
    throw invalid(`The key ${quote(key)} is taken by an earlier level.`);
  if (optional && !prefix && !values && index < levels.length - 1)
    throw invalid(
      'An optional level needs a prefix or values, to distinguish it from the next level.',
    );
  if (auto && (values || level.default))
    throw invalid('An automatic level can have neither values nor a default.');
  if (level.default && values && !values.includes(level.default))
    throw invalid('Its default is not among its values.');
}

function layoutFrom(options: ShelfOptions): Layout {
  const { metadataFile = 'metadata.json', freeFolders = [], locking = 'flock' } = options;
  const levels = (options.levels ?? []).map((name) => (isName(name) ? { name } : name));
  levels.forEach((level, i) => within(`Level ${i + 1}`, () => checkLevel(level, i, levels)));
  const given = options.attributes ?? {};
  const attributes = isPlainObject(given)
    ? given
    : Object.fromEntries(given.map((name) => [name, { required: true }]));
  for (const [name, attribute] of Object.entries(attributes))
    within(`The attribute ${quote(name)}`, () => checkOptions(attribute, ATTRIBUTE_RULES));
  // Omit an empty list, because earlier versions refuse a layout with a key that they do not know.
  const dataFolders = options.dataFolders?.length ? options.dataFolders : undefined;
  // Copy through JSON, so that the result shares nothing with the options and equals what is read back.
  const layout = { levels, attributes, metadataFile, freeFolders, dataFolders, locking };
  return JSON.parse(JSON.stringify(layout)) as Layout;
}

/** Validates the parsed content of a layout file, and fills in the defaults. */
export function checkedLayout(path: string, value: unknown): Layout {
  if (isPlainObject(value) && typeof value.shelf === 'number' && value.shelf > VERSION) {
    const problem = `${path} was written by a newer perdure. Upgrade perdure to open this shelf.`;
    throw new PerdureError('PERDURE_NEWER_FORMAT', problem);
  }
  return within(path, () => {
    checkOptions(value, { ...LAYOUT_RULES, shelf: oneOf(VERSION) });
    return layoutFrom(value as ShelfOptions);
  });
}

/** Merges the options into the saved layout, and saves the result if it differs. */
export function mergeAndSaveLayout(fs: FileSystem, root: string, options: ShelfOptions): Layout {
  checkOptions(options, { ...LAYOUT_RULES, ...UNSAVED_RULES });
  const path = join(root, LAYOUT_FILE);
  const given = Object.fromEntries(Object.entries(options).filter(([, it]) => it !== undefined));
  const read = () => {
    const bytes = readWhole(fs, path);
    const saved = bytes ? checkedLayout(path, decodeFile(path, bytes, NO_OPTIONS)) : layoutFrom({});
    const layout = layoutFrom({ ...saved, ...given });
    const changed = conflictOf(saved, layout);
    if (!changed) return { layout, bytes, isSaved: isSame(saved, layout) };
    throw invalid(
      `The shelf ${root} was made with another value of ${changed}, on which its entries or other processes depend. Leave the option out, or edit ${path}.`,
    );
  };
  const { layout, isSaved } = read();
  if (isSaved) return layout;
  return withWriteErrors(path, () => {
    makeFolder(fs, root);
    return withFolderLock(fs, root, { ...options, locking: layout.locking }, () => {
      const { layout, bytes } = read();
      replaceFile(fs, path, editDocument(path, bytes, { ...layout }));
      return layout;
    });
  });
}

/**
 * The name of an option that differs from the saved layout, but must not. After such a change, entries
 * would no longer be found, or processes would use different locks.
 */
function conflictOf(saved: Layout, layout: Layout): string | undefined {
  const shapeOf = ({ levels }: Layout) =>
    levels.map(({ name, prefix = '', optional = false }) => [name, prefix, optional]);
  if (saved.levels.length > 0 && !isSame(shapeOf(saved), shapeOf(layout))) return 'levels';
  if (saved.locking === 'lockfile' && layout.locking !== 'lockfile') return 'locking';
  const isCustom = saved.metadataFile !== 'metadata.json';
  return isCustom && saved.metadataFile !== layout.metadataFile ? 'metadataFile' : undefined;
}
