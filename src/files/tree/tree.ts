import { resolve } from 'node:path';
import type { TypeDefinition, TypeRegistry } from '../../core/codec/types.js';
import { SETTING_RULES } from '../../core/store/options.js';
import { PerdureError, quote } from '../../errors.js';
import { checkOptions, pathFrom, type Rule } from '../../options.js';
import type { FileSystem } from '../../storage/disk/file-system.js';
import type { LockOptions } from '../documents/lock.js';
import { TreeFolder } from './folder.js';
import { typesWith } from './nodes.js';
import { planTree } from './plan.js';
import { TreeReader } from './reader.js';
import { viewOf } from './view.js';

/** The options of `saveTree`, `loadTree` and `openTree`. */
export interface TreeOptions extends LockOptions {
  /** Types for this call only, as for `registerType`. Each may name a `format` for its file. */
  types?: readonly TypeDefinition[];
}

/** A saved value, or a part of one. It holds no data: each call reads the current files. */
export interface Tree {
  /** The part at these keys or indexes. A `Map` key that is an object or array is matched by its contents. */
  at(...keys: unknown[]): Tree;
  /** Reads this part and no other. `T` is not checked at run time. */
  load<T = unknown>(): T;
  /**
   * The keys or indexes that `at` takes here, in order. A value such as a string or a `Set` has none. For
   * a folder, it reads only `perdure.json` and any keys that are objects. A single file is read whole.
   */
  keys(): unknown[];
  /**
   * The structure as text, down to `depth` levels (all by default). It reads only small JSON files and
   * each `perdure.json`.
   */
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
    const treeFolder = new TreeFolder(fs, folder, options);
    return treeFolder.read(() => use(new TreeReader(fs, treeFolder.path, types)));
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
