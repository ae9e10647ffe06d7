import { join } from 'node:path';
import { inspect, isDeepStrictEqual } from 'node:util';
import { isPrimitive, MAX_DEPTH } from '../../core/codec/format.js';
import { formatPath } from '../../core/codec/path.js';
import { isPlainObject } from '../../core/codec/plain-object.js';
import type { TypeRegistry } from '../../core/codec/types.js';
import { emptyObject } from '../../core/state/plain.js';
import { codeOf, invalid, messageOf, PerdureError, quote } from '../../errors.js';
import type { FileSystem } from '../../storage/disk/file-system.js';
import { nameOf, setField, tooDeep } from '../formats/plain-data.js';
import { readPrimitive } from '../formats/primitives.js';
import { JSON_LEAVES, mayHaveKeys, readLeaf } from './leaves.js';
import {
  readListed,
  readListing,
  type TreeItem,
  type TreeListing,
  type TreeMember,
  type TypeMark,
} from './listing.js';
import { OUTER_FOLDER, readOuterFolder, withOuterAsFile } from './outer-attachment.js';

/** `view` does not open files bigger than this. */
const PREVIEW_BYTES = 64 << 10;

/** An item of a listing, with its full path and its depth below the root. */
export interface TreePart {
  item: TreeItem;
  path: string;
  depth: number;
}

export function partIn({ path, depth }: TreePart, item: TreeItem): TreePart {
  return { item: withOuterAsFile(item), path: join(path, item.file), depth: depth + 1 };
}

/** Reads one version of a tree, opening only the files that it is asked for. */
export class TreeReader {
  readonly #fs: FileSystem;
  readonly #types: TypeRegistry;
  readonly #root: TreePart;
  readonly #rootListing: TreeListing;

  constructor(fs: FileSystem, path: string, types: TypeRegistry) {
    this.#fs = fs;
    this.#types = types;
    this.#root = { item: { file: '', as: 'folder' }, path, depth: 0 };
    this.#rootListing = readListing(fs, path);
  }

  /** The listing of a part that is a folder. Undefined for a file. */
  listingOf(part: TreePart): TreeListing | undefined {
    if (part.item.as !== 'folder') return undefined;
    if (part.depth > MAX_DEPTH) throw tooDeep(part.path);
    return part === this.#root ? this.#rootListing : readListing(this.#fs, part.path);
  }

  /**
   * Follows keys through folders. Returns the part reached and how many keys it used. The rest lead
   * into its file.
   */
  find(keys: readonly unknown[]): [TreePart, number] {
    const { kind, members } = this.#rootListing;
    let part = kind === 'value' ? partIn(this.#root, members[0]) : this.#root;
    for (const [count, key] of keys.entries()) {
      const [parent, listing] = [part, this.listingOf(part)];
      if (!listing) return [part, count];
      const wanted = listing.kind !== 'map' && typeof key === 'number' ? String(key) : key;
      const member = listing.members.find((each) => {
        if (each.keyItem && isPrimitive(key)) return false;
        const own = this.#keyOf(parent, each);
        return isSameKey(listing.kind === 'array' ? String(own) : own, wanted);
      });
      if (!member) throw this.#nothingAt(keys.slice(0, count + 1));
      part = partIn(part, member);
    }
    return [part, keys.length];
  }

  loadAt(keys: readonly unknown[]): unknown {
    const [part, used] = this.find(keys);
    return used === keys.length ? this.#load(part) : this.#within(part, keys, used);
  }

  keysAt(keys: readonly unknown[]): unknown[] {
    const [part, used] = this.find(keys);
    const listing = this.listingOf(part);
    if (listing) return listing.members.map((member) => this.#keyOf(part, member));
    const { as } = part.item;
    if (used === keys.length && !mayHaveKeys(as) && as !== OUTER_FOLDER) return [];
    return keysOf(this.#within(part, keys, used));
  }

  /** The value in a small JSON file. Undefined for any other part, and for a file that does not parse. */
  preview(part: TreePart): { value: unknown } | undefined {
    if (!JSON_LEAVES.includes(part.item.as)) return undefined;
    try {
      const isSmall = (this.#fs.stat(part.path)?.size ?? Infinity) <= PREVIEW_BYTES;
      return isSmall ? { value: this.#content(part) } : undefined;
    } catch {
      // `view` must still work on a broken tree. `load` reports the error.
      return undefined;
    }
  }

  /** Follows the keys from `used` on into the value of a file. */
  #within(part: TreePart, keys: readonly unknown[], used: number): unknown {
    let value = this.#content(part);
    for (let count = used; count < keys.length; count++) {
      const key = keys[count];
      let pair: unknown[] | undefined;
      if (value instanceof Map) pair = [...value].find(([own]) => isSameKey(own, key));
      else if (typeof value === 'object' && value !== null && isPrimitive(key)) {
        const name = String(key);
        if (Object.hasOwn(value, name)) pair = [name, Reflect.get(value, name)];
      }
      if (!pair) throw this.#nothingAt(keys.slice(0, count + 1));
      value = pair[1];
    }
    return value;
  }

  #nothingAt(keys: unknown[]): PerdureError {
    const keyPath = formatPath(
      'value',
      keys.map((key) => (isPrimitive(key) ? key : inspect(key))),
    );
    const problem = `${this.#root.path} has nothing at ${keyPath}. Its view() shows what it has.`;
    return new PerdureError('PERDURE_NOT_FOUND', problem);
  }

  #keyOf(parent: TreePart, { key, keyItem }: TreeMember): unknown {
    return keyItem ? this.#load(partIn(parent, keyItem)) : readPrimitive(key);
  }

  #load(part: TreePart): unknown {
    const { types = [] } = part.item;
    const revive = (state: unknown, mark: TypeMark) => {
      try {
        return this.#revive(state, mark, part.path);
      } catch (error) {
        if (codeOf(error) !== 'PERDURE_UNKNOWN_TYPE') throw error;
        throw new PerdureError('PERDURE_UNKNOWN_TYPE', `${part.path}: ${messageOf(error)}`, error);
      }
    };
    return types.reduceRight(revive, this.#content(part));
  }

  #content(part: TreePart): unknown {
    const { path, item } = part;
    if (item.as === OUTER_FOLDER) return readOuterFolder(this.#fs, path, this.#types);
    const listing = this.listingOf(part);
    if (!listing) return readLeaf(path, item.as, readListed(this.#fs, path), this.#types);
    const { kind, length, members } = listing;
    if (kind === 'value') return this.#load(partIn(part, members[0]));
    const pairs = members.map(
      (it) => [this.#keyOf(part, it), this.#load(partIn(part, it))] as const,
    );
    if (kind === 'map') return new Map(pairs);
    const container =
      kind === 'array'
        ? new Array<unknown>(length ?? 0)
        : emptyObject(kind === 'bare' ? null : Object.prototype);
    for (const [key, value] of pairs) setField(container, String(key), value);
    return container;
  }

  #revive(state: unknown, { name, version, hidden }: TypeMark, path: string): unknown {
    if (!hidden) return this.#types.forWrapped(name).decode(state, version);
    const instance = emptyObject(this.#types.forFields(name).class.prototype);
    if (!isPlainObject(state)) {
      const problem = `${path} holds ${nameOf(state)}. The fields of a ${quote(name)} must be an object.`;
      throw invalid(problem);
    }
    for (const [key, value] of Object.entries(state)) {
      const enumerable = !hidden.includes(key);
      Object.defineProperty(instance, key, {
        value,
        enumerable,
        writable: true,
        configurable: true,
      });
    }
    return instance;
  }
}

function keysOf(value: unknown): unknown[] {
  if (value instanceof Map) return [...value.keys()];
  if (isPrimitive(value) || ArrayBuffer.isView(value)) return [];
  const names = Object.keys(value);
  return Array.isArray(value) ? names.map(Number) : names;
}

function isSameKey(a: unknown, b: unknown): boolean {
  return a === b || isDeepStrictEqual(a, b);
}
