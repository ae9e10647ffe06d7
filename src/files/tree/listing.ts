// Each folder of a tree has a listing, `perdure.json`. It says what kind of container the folder is, and
// lists its keys and their files in order. docs/reference/tree.md has the format.
import { basename, join } from 'node:path';
import { MAX_ELEMENTS } from '../../core/codec/format.js';
import { isPlainObject } from '../../core/codec/plain-object.js';
import { expect } from '../../core/codec/reader.js';
import { messageOf, PerdureError } from '../../errors.js';
import type { FileSystem } from '../../storage/disk/file-system.js';
import { readWhole } from '../../storage/disk/replace.js';
import type { Json } from '../formats/json.js';
import { readPrimitive } from '../formats/primitives.js';
import { decodeFile } from '../formats/registry.js';
import { NO_OPTIONS } from '../formats/text.js';

export const LISTING = 'perdure.json';
export const VERSION = 1;

/** `bare` is an object without a prototype. `value` is a root that only wraps one file or registered type. */
const KINDS = ['object', 'bare', 'array', 'map', 'value'] as const;

/** Marks the content of a file or folder as the state of a registered type. */
export interface TypeMark {
  name: string;
  version?: number;
  /** The names of the instance's non-enumerable fields. Only for a type without `encode`. */
  hidden?: string[];
}

/** A file or folder that holds one value. */
export interface TreeItem {
  file: string;
  /**
   * How to read it: `folder`, `string`, `json`, `array`, `Set`, `Date`, a binary class, or `format`
   * for whatever its extension gives.
   */
  as: string;
  /** The length of an array or set in one file. Only for `view`. */
  size?: number;
  /** The registered types that wrap the value, outermost first. */
  types?: TypeMark[];
}

/** An item with its key. A primitive key is in `key`. Any other is compound, and is saved as `keyItem`. */
export interface TreeMember extends TreeItem {
  key?: Json;
  keyItem?: TreeItem;
}

export interface TreeListing {
  /** The version of the layout. Only the root has it. */
  tree?: number;
  kind: (typeof KINDS)[number];
  /** The length of an array. An index without a member is a hole. */
  length?: number;
  members: TreeMember[];
}

/** The JSON of a listing, with one member on each line so that it is easy to edit and to diff. */
export function listingText({ members, ...head }: TreeListing): string {
  const lines = members.map((member) => `\n  ${JSON.stringify(member)}`);
  return `${JSON.stringify(head).slice(0, -1)},"members":[${lines.join(',')}\n]}\n`;
}

/** Every file and folder that a listing names. */
export function itemsOf({ members }: TreeListing): TreeItem[] {
  return members.flatMap((member) => (member.keyItem ? [member.keyItem, member] : [member]));
}

/** The bytes of a file that a listing names. */
export function readListed(fs: FileSystem, path: string): Buffer {
  const bytes = readWhole(fs, path);
  if (bytes) return bytes;
  throw new PerdureError(
    'PERDURE_INVALID',
    `${path} is missing from its tree. Put it back, or take its line out of the ${LISTING} that names it.`,
  );
}

export function readListing(fs: FileSystem, folder: string): TreeListing {
  const path = join(folder, LISTING);
  const listing = decodeFile(path, readListed(fs, path), NO_OPTIONS);
  if (isPlainObject(listing) && typeof listing.tree === 'number' && listing.tree > VERSION) {
    const problem = `${folder} was written by a newer perdure. Upgrade perdure to read it.`;
    throw new PerdureError('PERDURE_NEWER_FORMAT', problem);
  }
  try {
    checkListing(listing);
    return listing;
  } catch (error) {
    const problem = `${path} is not the listing of a tree's folder: ${messageOf(error)}. Fix it, or put an earlier copy back.`;
    throw new PerdureError('PERDURE_INVALID', problem, error);
  }
}

const isIndex = (it: unknown, below: number) =>
  typeof it === 'number' && Number.isInteger(it) && it >= 0 && it < below;

function checkListing(listing: unknown): asserts listing is TreeListing {
  expect(isPlainObject(listing), 'an object');
  const { tree = VERSION, kind, length, members } = listing;
  expect(tree === VERSION, `"tree" to be ${VERSION}`);
  expect(
    KINDS.some((each) => each === kind),
    `"kind" to be one of ${KINDS.join(', ')}`,
  );
  expect(Array.isArray(members), 'a list of "members"');
  expect(kind !== 'value' || members.length === 1, 'exactly one member');
  expect(kind !== 'array' || isIndex(length, MAX_ELEMENTS + 1), 'a "length" within the limit');
  const [files, keys] = [new Set<string>(), new Set<unknown>()];
  for (const member of members as unknown[]) {
    checkItem(member, files);
    if (kind === 'map' && member.keyItem !== undefined) checkItem(member.keyItem, files);
    else if (kind !== 'value') {
      const key = readPrimitive(member.key);
      const fits = kind === 'array' ? isIndex(key, Number(length)) : typeof key === 'string';
      const isNew = keys.size < keys.add(key).size && member.keyItem === undefined;
      expect(
        (fits || kind === 'map') && isNew,
        `${member.file} to have a unique key of the right type`,
      );
    }
  }
}

function checkItem(item: unknown, files: Set<string>): asserts item is TreeMember {
  expect(isPlainObject(item), 'each member to be an object');
  const { file, as, types = [] } = item;
  const isName = typeof file === 'string' && basename(file) === file && !/^\.{0,2}$|\0/.test(file);
  expect(isName, 'each "file" to be a name within the folder');
  expect(files.size < files.add(file).size, `${file} only once`);
  expect(typeof as === 'string', `"as" for ${file}`);
  const isMark = (mark: unknown) =>
    isPlainObject(mark) && typeof mark.name === 'string' && Array.isArray(mark.hidden ?? []);
  expect(Array.isArray(types) && types.every(isMark), `the "types" of ${file} to have names`);
}
