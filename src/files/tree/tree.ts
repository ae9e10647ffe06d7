import { resolve } from 'node:path';
import { PerdureError, quote } from '../../errors.js';
import type { TypeDefinition, TypeRegistry } from '../../core/codec/types.js';
import type { FileSystem } from '../../storage/disk/file-system.js';
import type { LockOptions } from '../documents/lock.js';
import { checkOptions, pathFrom, type Rule } from '../../options.js';
import { SETTING_RULES } from '../../core/store/options.js';
import { typesWith } from './nodes.js';
import { planTree } from './plan.js';
import { TreeReader } from './reader.js';
import { TreeFolder } from './folder.js';
import { viewOf } from './view.js';

/** The options of `saveTree`, `loadTree` and `openTree`. */
export interface TreeOptions extends LockOptions {
  /** Types for this call only, as for `registerType`. Each may name a `format` for its file. */
  types?: readonly TypeDefinition[];
}

/** A saved value, or a part of one. It holds no data: each call reads the tree as it then is. */
export interface Tree {
  /** The part at these keys or indexes. A compound key of a `Map` is matched by its contents. */
  at(...keys: unknown[]): Tree;
  /** Reads this part and no other. `T` is your word: nothing checks it. */
  load<T = unknown>(): T;
  /**
   * The keys or indexes that `at` takes here, in order: none for a value such as a string or a `Set`.
   * Of a folder it reads the listing and any compound keys. A container in one file is read whole.
   */
  keys(): unknown[];
  /** The structure as text, to `depth` levels or all. It reads listings and small JSON files. */
  view(options?: { depth?: number }): string;
}

const DEPTH: Rule = [(value) => typeof value === 'number' && value >= 0, 'a number from 0 on'];

function checkedTypes(options: TreeOptions): TypeRegistry {
  const { types, locking, lockTimeout } = SETTING_RULES;
  checkOptions(options, { types, locking, lockTimeout });
  return typesWith(options.types ?? []);
}

export function saveTreeOn(
  fs: FileSystem,
  path: unknown,
  value: unknown,
  options: TreeOptions = {},
): void {
  const folder = pathFrom(path);
  const plan = planTree(value, checkedTypes(options), folder);
  new TreeFolder(fs, folder, options).replace(plan);
}

export function openTreeOn(fs: FileSystem, path: unknown, options: TreeOptions = {}): Tree {
  const folder = resolve(pathFrom(path));
  const types = checkedTypes(options);
  const read = <T>(use: (reader: TreeReader) => T) => {
    const site = new TreeFolder(fs, folder, options);
    return site.read(() => use(new TreeReader(fs, site.path, types)));
  };
  const partAt = (keys: unknown[]): Tree => ({
    at: (...more) => partAt([...keys, ...more]),
    load: <T>() => read((reader) => reader.loadAt(keys)) as T,
    keys: () => read((reader) => reader.keysAt(keys)),
    view: (options = {}) =>
      read((reader) => {
        checkOptions(options, { depth: DEPTH });
        const { depth = Infinity } = options;
        const [part, used] = reader.find(keys);
        if (used === keys.length) return viewOf(reader, part, depth).join('\n');
        const problem = `${part.path} is one file, so there is no view of ${quote(keys[used])} in it. Load that instead.`;
        throw new PerdureError('PERDURE_NOT_FOUND', problem);
      }),
  });
  return partAt([]);
}
