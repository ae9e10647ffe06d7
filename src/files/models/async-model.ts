import type { PlainObject } from '../../core/codec/plain-object.js';
import { invalid, quote } from '../../errors.js';
import type { AsyncMedium } from './async-medium.js';
import { ModelInstance } from './instance.js';
import { checkFields, type ModelImpl } from './model.js';
import type { ListOptions } from './options.js';
import type { AsyncModel } from './types.js';

/**
 * What `defineAsyncModel` returns. It runs each method of a {@link ModelImpl} as a step of an
 * {@link AsyncMedium}. Arguments are copied, and ids generated, before the first await: the caller
 * may change its arguments meanwhile, and a step that is restarted must see the same id.
 */
export class AsyncModelImpl implements AsyncModel<PlainObject, PlainObject, PlainObject> {
  readonly #model: ModelImpl;
  readonly #medium: AsyncMedium;

  constructor(model: ModelImpl, medium: AsyncMedium) {
    this.#model = model;
    this.#medium = medium;
  }

  async create(given: PlainObject = {}): Promise<PlainObject> {
    const fields = this.#model.withId(given, 'create');
    return await this.#medium.writing(() => this.#model.create(fields));
  }

  async get(given: PlainObject = {}): Promise<PlainObject | undefined> {
    const key = this.#model.pathValuesOf(given, 'get');
    return await this.#medium.reading(() => this.#model.get(key));
  }

  async getOrCreate(given: PlainObject = {}): Promise<PlainObject> {
    const fields = this.#model.withId(given, 'getOrCreate');
    return await this.#medium.writing(() => this.#model.getOrCreate(fields));
  }

  async save(given: PlainObject = {}): Promise<PlainObject> {
    const fields = ModelInstance.of(given, this.#model) ? given : this.#model.withId(given, 'save');
    return await this.#medium.writing(() => this.#model.save(fields));
  }

  async load(object: PlainObject): Promise<PlainObject> {
    const instance = ModelInstance.of(object, this.#model);
    if (!instance)
      throw invalid(`load needs an object that this model gave, not ${quote(object)}.`);
    // This only reads, but waits in line with the saves. Otherwise a slow read could finish after a save,
    // and put the old values back into the object.
    await this.#medium.writing(() => instance.reload());
    return object;
  }

  async list(given: PlainObject = {}, options?: ListOptions): Promise<PlainObject[]> {
    const partial = { ...checkFields(given, 'list') };
    return await this.#medium.reading(() => this.#model.list(partial, options));
  }

  async update(given: PlainObject, change: (object: PlainObject) => unknown): Promise<PlainObject> {
    const key = this.#model.pathValuesOf(given, 'update');
    return await this.#medium.writing(() => this.#model.update(key, change));
  }

  async delete(given: PlainObject = {}): Promise<boolean> {
    const key = this.#model.pathValuesOf(given, 'delete');
    return await this.#medium.writing(() => this.#model.delete(key));
  }

  async destroy(...none: []): Promise<number> {
    return await this.#medium.writing(() => this.#model.destroy(...none));
  }
}
