import { homedir } from 'node:os';
import { posix, resolve, sep } from 'node:path';
import type { StandardSchemaV1 } from '@standard-schema/spec';
import { Store } from '../../core/collections/store.js';
import { Attachment, OuterAttachment } from '../../core/store/attachment.js';
import { invalid } from '../../errors.js';
import { checkOptions, pathFrom } from '../../options.js';
import type { FileSystem } from '../../storage/disk/file-system.js';
import { nodeFileSystem } from '../../storage/disk/node-file-system.js';
import { inStoredCase } from '../../storage/disk/spelling.js';
import { AsyncMedium } from './async-medium.js';
import { AsyncModelImpl } from './async-model.js';
import { FileAttachment, placeOf, refusedType } from './attachment.js';
import { AttachmentFiles } from './attachment-files.js';
import { CustomMedium } from './custom-medium.js';
import { FileMedium } from './file-medium.js';
import { Mapping } from './mapping.js';
import { type Attach, ModelImpl } from './model.js';
import { ModelFormat } from './model-format.js';
import {
  ASYNC_MODEL_RULES,
  type AsyncModelOptions,
  MODEL_RULES,
  type ModelOptions,
} from './options.js';
import { Pattern } from './pattern.js';
import { Repository } from './repository.js';
import { StoreMedium } from './store-medium.js';
import type { AsyncModel, DataOf, KeyOf, Model, PathFields, WithOptional } from './types.js';

const FOREIGN_ATTACHMENT =
  "This attachment belongs to another kind of storage than the model's. Load its value, and give that to the model's attach.";

type Output<S extends StandardSchemaV1> = StandardSchemaV1.InferOutput<S>;
type Input<S extends StandardSchemaV1> = StandardSchemaV1.InferInput<S>;

/**
 * Defines a model that keeps each object in a file of its own. The objects are described by a
 * Standard Schema, such as one from zod or valibot. The `{fields}` in the pattern give each file's
 * path. A change to an object is saved at once, and an edit to the file shows in the object.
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
 * Defines a model that keeps each instance of a class in a file of its own. The fields' initial
 * values are their defaults and set their types. The `{fields}` in the pattern give each file's
 * path. A change to an object is saved at once, and an edit to the file shows in the object.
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

/** @internal `defineModel` on a given file system, so that tests can simulate a disk. */
export function defineModelOn(
  fs: FileSystem,
  source: unknown,
  text: string,
  options: ModelOptions,
): ModelImpl {
  checkOptions(options, MODEL_RULES);
  const { storage, root = '.', placeAttachment } = options;
  const { pattern, format, mapping } = partsOf(source, text, options);
  if (!storage) {
    const { base, levels } = pattern;
    const path = /^~(\/|$)/.test(base) ? homedir() + base.slice(1) : base;
    // On Windows, `C:` without a trailing slash means the working directory on that drive.
    const folder = resolve(pathFrom(root), path && `${path}/`);
    const medium = new FileMedium(fs, inStoredCase(fs, folder), options);
    const files = new AttachmentFiles(medium, levels[levels.length - 1], placeAttachment);
    mapping.types.add(FileAttachment.type);
    for (const kind of [Attachment, OuterAttachment])
      mapping.types.add(refusedType(kind, FOREIGN_ATTACHMENT));
    const repository = new Repository(pattern, medium, mapping, format, files);
    return new ModelImpl(repository, options, (value, place) => files.attach(value, place));
  }
  mapping.types.add(refusedType(FileAttachment, FOREIGN_ATTACHMENT));
  if (!(storage instanceof Store)) {
    const medium = new CustomMedium(storage, folderOf(pattern));
    return new ModelImpl(new Repository(pattern, medium, mapping, format), options);
  }
  const medium = new StoreMedium(storage, folderOf(pattern));
  for (const type of medium.attachmentTypes) mapping.types.add(type);
  const attach: Attach = (value, place) =>
    storage.attach(value, placeOf(place, value, placeAttachment));
  return new ModelImpl(new Repository(pattern, medium, mapping, format), options, attach);
}

/** Like `defineModel` with a schema, but for an asynchronous storage such as an object store. */
export function defineAsyncModel<
  S extends StandardSchemaV1,
  P extends string,
  Id extends string = 'id',
>(
  schema: S,
  pattern: P,
  options: AsyncModelOptions<Output<S>, Id>,
): AsyncModel<
  Output<S> & PathFields<Output<S>, P>,
  KeyOf<Output<S>, P>,
  WithOptional<Input<S> & PathFields<Input<S>, P>, Id>
>;
/**
 * Like `defineModel` with a class, but for an asynchronous storage such as an object store.
 * Assignments stay in memory until you await `save`.
 *
 * @example
 * const items = defineAsyncModel(Item, 'inventory/{name}.yml', { storage });
 * const widget = await items.getOrCreate({ name: 'widget' });
 * widget.quantity += 100;
 * await items.save(widget);
 */
export function defineAsyncModel<T extends object, P extends string, Id extends string = 'id'>(
  type: new () => T,
  pattern: P,
  options: AsyncModelOptions<NoInfer<DataOf<T>>, Id>,
): AsyncModel<
  T & PathFields<T, P>,
  KeyOf<T, P>,
  WithOptional<Partial<DataOf<T>> & PathFields<T, P>, Id>
>;
export function defineAsyncModel(source: unknown, text: string, given: object = {}): unknown {
  checkOptions(given, ASYNC_MODEL_RULES);
  const { storage, ...others } = given as Partial<AsyncModelOptions>;
  if (!storage)
    throw invalid('defineAsyncModel needs the option storage. For files, use defineModel.');
  const options = { ...others, manual: true };
  const { pattern, format, mapping } = partsOf(source, text, options);
  const medium = new AsyncMedium(storage, folderOf(pattern));
  return new AsyncModelImpl(
    new ModelImpl(new Repository(pattern, medium, mapping, format), options),
    medium,
  );
}

function partsOf(source: unknown, text: string, options: ModelOptions) {
  const pattern = new Pattern(typeof text === 'string' ? text.replaceAll(sep, '/') : text);
  const format = new ModelFormat(pattern, options.format);
  return { pattern, format, mapping: new Mapping(source, pattern.fields, format.name, options) };
}

/** The pattern's fixed folder in a store or a storage. */
function folderOf({ base }: Pattern): string {
  return posix.normalize(base).replace(/^\.$/, '');
}
