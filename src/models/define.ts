import { homedir } from 'node:os';
import { posix, resolve, sep } from 'node:path';
import type { StandardSchemaV1 } from '@standard-schema/spec';
import { Store } from '../collections/store.js';
import { type FileSystem, nodeFileSystem } from '../disk/file-system.js';
import { checkOptions, pathFrom } from '../store/options.js';
import { Catalog } from './catalog.js';
import { FileMedium } from './file-medium.js';
import { Mapping } from './mapping.js';
import type { Medium } from './medium.js';
import { Objects } from './model.js';
import { MODEL_RULES, type ModelOptions } from './options.js';
import { Pattern } from './pattern.js';
import { StorageMedium } from './storage-medium.js';
import { StoreMedium } from './store-medium.js';
import { Syntax } from './syntax.js';
import type { DataOf, KeyOf, Model, PathFields, WithOptional } from './types.js';

type Output<S extends StandardSchemaV1> = StandardSchemaV1.InferOutput<S>;
type Input<S extends StandardSchemaV1> = StandardSchemaV1.InferInput<S>;

/**
 * Keeps each object that fits a Standard Schema, such as one of zod or valibot, in a file of its own.
 * The pattern's `{fields}` give the path. A change to the object or to its file shows in the other.
 */
export function defineModel<S extends StandardSchemaV1, P extends string, Id extends string = 'id'>(
  schema: S,
  pattern: P,
  options?: ModelOptions<Output<S>, Id>,
): Model<
  Output<S> & PathFields<Output<S>, P>,
  KeyOf<Output<S>, P>,
  WithOptional<Input<S> & PathFields<Input<S>, P>, Id>
>;
/**
 * Keeps each instance of a class in a file of its own. The field initialisers give the defaults and
 * the types, and the pattern's `{fields}` the path. A change to either side shows in the other.
 *
 * @example
 * const items = defineModel(Item, 'inventory/{name}.yml');
 * items.create({ name: 'widget' }).quantity += 100;
 */
export function defineModel<T extends object, P extends string, Id extends string = 'id'>(
  type: new () => T,
  pattern: P,
  options?: ModelOptions<NoInfer<DataOf<T>>, Id>,
): Model<
  T & PathFields<T, P>,
  KeyOf<T, P>,
  WithOptional<Partial<DataOf<T>> & PathFields<T, P>, Id>
>;
export function defineModel(source: unknown, pattern: string, options: object = {}): unknown {
  return defineModelOn(nodeFileSystem, source, pattern, options);
}

/** @internal */
export function defineModelOn(
  fs: FileSystem,
  source: unknown,
  text: string,
  options: ModelOptions,
): Objects {
  checkOptions(options, MODEL_RULES);
  const pattern = new Pattern(typeof text === 'string' ? text.replaceAll(sep, '/') : text);
  const syntax = new Syntax(pattern, options.format);
  const mapping = new Mapping(source, pattern.fields, syntax.format, options);
  const medium = mediumFor(fs, pattern.base, options);
  return new Objects(new Catalog(pattern, medium, mapping, syntax), options);
}

function mediumFor(fs: FileSystem, base: string, options: ModelOptions): Medium {
  const { storage, root = '.' } = options;
  if (!storage) {
    const path = /^~(\/|$)/.test(base) ? homedir() + base.slice(1) : base;
    return new FileMedium(fs, resolve(pathFrom(root), path), options);
  }
  const folder = posix.normalize(base).replace(/^\.$/, '');
  return storage instanceof Store
    ? new StoreMedium(storage, folder)
    : new StorageMedium(storage, folder);
}
