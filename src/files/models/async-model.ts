import { invalid, quote } from '../../errors.js';
import type { Fields } from '../../core/codec/plain-object.js';
import type { AsyncMedium } from './async-medium.js';
import { Instance } from './instance.js';
import { checkFields, type Objects } from './model.js';
import type { ListOptions } from './options.js';
import type { AsyncModel } from './types.js';

/**
 * The objects of a model whose storage is awaited. Arguments are copied before the first wait, since
 * the caller may change them, and a step that runs twice must find the same id.
 */
export class AsyncObjects implements AsyncModel<Fields, Fields, Fields> {
  readonly #objects: Objects;
  readonly #medium: AsyncMedium;

  constructor(objects: Objects, medium: AsyncMedium) {
    this.#objects = objects;
    this.#medium = medium;
  }

  async create(given: Fields = {}): Promise<Fields> {
    const fields = this.#objects.withId(given, 'create');
    return await this.#medium.writing(() => this.#objects.create(fields));
  }

  async get(given: Fields = {}): Promise<Fields | undefined> {
    const key = this.#objects.spell(given, 'get');
    return await this.#medium.reading(() => this.#objects.get(key));
  }

  async getOrCreate(given: Fields = {}): Promise<Fields> {
    const fields = this.#objects.withId(given, 'getOrCreate');
    return await this.#medium.writing(() => this.#objects.getOrCreate(fields));
  }

  async save(given: Fields = {}): Promise<Fields> {
    const fields = Instance.of(given, this.#objects) ? given : this.#objects.withId(given, 'save');
    return await this.#medium.writing(() => this.#objects.save(fields));
  }

  async load(object: Fields): Promise<Fields> {
    const instance = Instance.of(object, this.#objects);
    if (!instance)
      throw invalid(`load needs an object that this model gave, not ${quote(object)}.`);
    // In turn with the saves, or an older text could come in after one.
    await this.#medium.writing(() => instance.reload());
    return object;
  }

  async list(given: Fields = {}, options?: ListOptions): Promise<Fields[]> {
    const partial = { ...checkFields(given, 'list') };
    return await this.#medium.reading(() => this.#objects.list(partial, options));
  }

  async update(given: Fields, change: (object: Fields) => unknown): Promise<Fields> {
    const key = this.#objects.spell(given, 'update');
    return await this.#medium.writing(() => this.#objects.update(key, change));
  }

  async delete(given: Fields = {}): Promise<boolean> {
    const key = this.#objects.spell(given, 'delete');
    return await this.#medium.writing(() => this.#objects.delete(key));
  }

  async destroy(...none: []): Promise<number> {
    return await this.#medium.writing(() => this.#objects.destroy(...none));
  }
}
