import { isPlainObject, type PlainObject } from '../../core/codec/plain-object.js';
import { handleOf } from '../../core/live/handle.js';
import { checkSynchronous, refusePromise } from '../../core/store/transaction.js';
import { callUserCallback } from '../../core/store/warnings.js';
import { invalid, PerdureError, quote } from '../../errors.js';
import { checkFunction, checkOptions } from '../../options.js';
import { isSame } from '../documents/values.js';
import { type AttachmentPlace, type ModelAttachment, PLACE_RULES } from './attachment.js';
import { watchChanges } from './changes.js';
import { type InstanceOwner, type Mode, ModelInstance } from './instance.js';
import { LIST_RULES, type ListOptions, type ModelOptions } from './options.js';
import type { PathValues } from './pattern.js';
import { keyTaken, type PathAndKey, type Repository } from './repository.js';
import type { Model, ModelEvent } from './types.js';
import { WeakValues } from './weak-values.js';

/** The error codes that concern one file's content, and not the whole storage. `onInvalid` gets these. */
const FILE_FAULTS = ['PERDURE_INVALID', 'PERDURE_LIMIT', 'PERDURE_UNKNOWN_TYPE'];

/** Creates an attachment of the kind that the model's medium uses. */
export type Attach = (value: unknown, place: AttachmentPlace) => ModelAttachment;

/** What `defineModel` returns. See {@link Model} for the methods. */
export class ModelImpl implements Model<PlainObject, PlainObject, PlainObject>, InstanceOwner {
  readonly repository: Repository;
  readonly mode: Mode;
  readonly #id: ModelOptions['id'];
  readonly #attach: Attach | undefined;
  /** One instance for each path, so that everyone who holds an object sees it move. */
  readonly #held = new WeakValues<ModelInstance>();

  constructor(repository: Repository, options: ModelOptions, attach?: Attach) {
    this.repository = repository;
    this.mode = options.frozen ? 'frozen' : options.manual ? 'manual' : 'live';
    this.#id = options.id;
    this.#attach = attach;
  }

  create(fields: PlainObject = {}): PlainObject {
    return this.#create(this.withId(fields, 'create'), 'refuse');
  }

  get(key: PlainObject = {}): PlainObject | undefined {
    return this.#open(this.repository.find(this.pathValuesOf(key, 'get')))?.mirror.live;
  }

  getOrCreate(given: PlainObject = {}): PlainObject {
    const fields = this.withId(given, 'getOrCreate');
    const { pattern } = this.repository;
    const hasKey = pattern.fields.every((field) => fields[field] !== undefined);
    return (hasKey ? this.get(fields) : undefined) ?? this.#create(fields, 'keep');
  }

  save(fields: PlainObject = {}): PlainObject {
    const own = ModelInstance.of(fields, this);
    if (!own) return this.#create(this.withId(fields, 'save'), 'replace');
    own.outsideUpdate().flush();
    return fields;
  }

  list(partial: PlainObject = {}, options: ListOptions = {}): PlainObject[] {
    checkOptions(options, LIST_RULES);
    const { pattern, mapping } = this.repository;
    const key = pattern.givenPathValuesOf(checkFields(partial, 'list'));
    // A key field that is given as `undefined` stays in this filter, and matches nothing. Otherwise
    // a parent's id that is missing by mistake would list the children of every parent.
    const wanted = Object.entries(partial).filter(([name]) => !Object.hasOwn(key, name));
    const objects: PlainObject[] = [];
    for (const pathAndKey of this.repository.list(key)) {
      const instance = this.#openOrReport(pathAndKey, options.onInvalid);
      const fits = ([name, value]: [string, unknown]) =>
        isSame(instance?.load()[name], value, mapping.types);
      if (instance && wanted.every(fits)) objects.push(instance.mirror.live);
    }
    return objects;
  }

  update(key: PlainObject, change: (object: PlainObject) => unknown): PlainObject {
    checkSynchronous(change, 'update');
    const pathValues = this.pathValuesOf(key, 'update');
    const { repository } = this;
    return repository.medium.exclusively(() => {
      const instance = this.#open(repository.find(pathValues));
      if (!instance) {
        throw new PerdureError(
          'PERDURE_NOT_FOUND',
          `${repository.findOrChoose(pathValues).path} does not exist. Create the object first, with create or getOrCreate.`,
        );
      }
      const { mirror } = instance;
      mirror.write((draft) => {
        const result = refusePromise(change(mirror.live), 'update');
        if (!draft.isEmpty || !isPlainObject(result) || handleOf(result)) return;
        throw invalid('The function given to update must change its object, not return a new one.');
      });
      if (this.mode === 'manual') instance.flush();
      return mirror.live;
    });
  }

  delete(key: PlainObject = {}): boolean {
    return this.#remove(this.pathValuesOf(key, 'delete')) > 0;
  }

  destroy(): number {
    if (arguments.length === 0) return this.#remove({});
    throw invalid('destroy deletes all objects, and takes no key. To delete one, call delete.');
  }

  attach<V>(value: V, options: AttachmentPlace = {}): ModelAttachment<V> {
    checkOptions(options, PLACE_RULES);
    if (this.#attach) return this.#attach(value, options) as ModelAttachment<V>;
    throw new PerdureError(
      'PERDURE_UNSUPPORTED',
      'A storage of your own holds only texts. Keep a model with attachments in files or in a store.',
    );
  }

  subscribe(listener: (event: ModelEvent<PlainObject, PlainObject>) => void): () => void {
    checkFunction(listener, 'subscribe');
    const { pattern, mapping } = this.repository;
    return watchChanges(this.repository, (type, pathAndKey) => {
      const { path } = pathAndKey;
      const key = mapping.keyFrom(pathAndKey.key);
      let event: ModelEvent<PlainObject, PlainObject>;
      try {
        const object = type === 'delete' ? undefined : this.#open(pathAndKey)?.mirror.live;
        if (type === 'delete') event = { type, path, key };
        // The file has been deleted since the change was seen. The next scan reports that.
        else if (!object) return;
        else {
          for (const field of pattern.fields) key[field] = object[field];
          event = { type, path, key, object };
        }
      } catch (error) {
        if (!(error instanceof PerdureError)) throw error;
        event = { type: 'invalid', path, key, error };
      }
      callUserCallback(listener, event);
    });
  }

  moved(instance: ModelInstance, from: string): void {
    if (this.#held.get(from) === instance) this.#held.delete(from);
    this.#hold(instance);
  }

  #create(fields: PlainObject, ifTaken: 'refuse' | 'keep' | 'replace'): PlainObject {
    const { repository } = this;
    const { medium, pattern } = repository;
    const version = repository.encode(pattern.text, fields);
    const key = pattern.pathValuesOf(version.value);
    const instance = medium.exclusively(() => {
      const pathAndKey = repository.findOrChoose(key);
      const existing = ifTaken === 'refuse' ? undefined : this.#open(pathAndKey);
      if (ifTaken === 'replace') existing?.outsideUpdate().replace(version);
      if (existing) return existing;
      if (medium.read(pathAndKey.path)) throw keyTaken(pathAndKey.path);
      const saved = repository.save(pathAndKey, version);
      return this.#hold(new ModelInstance(this, pathAndKey, saved.content, saved.version));
    });
    return instance.mirror.live;
  }

  /** Removes the files whose keys have the values in `key`, even broken ones. Returns how many. */
  #remove(key: PathValues): number {
    const { repository } = this;
    const { medium } = repository;
    if (!repository.list(key).some(({ path }) => medium.read(path))) return 0;
    return medium.exclusively(() => repository.remove(repository.list(key)));
  }

  #open(pathAndKey: PathAndKey | undefined): ModelInstance | undefined {
    if (!pathAndKey) return undefined;
    const held = this.#held.get(pathAndKey.path);
    if (held) return held.refresh() ? held : undefined;
    const content = this.repository.medium.read(pathAndKey.path);
    if (!content) return undefined;
    const instance = new ModelInstance(
      this,
      pathAndKey,
      content,
      this.repository.decode(pathAndKey, content),
    );
    instance.noteFresh();
    return this.#hold(instance);
  }

  #openOrReport(
    pathAndKey: PathAndKey,
    onInvalid: ListOptions['onInvalid'],
  ): ModelInstance | undefined {
    try {
      return this.#open(pathAndKey);
    } catch (error) {
      if (!onInvalid || !(error instanceof PerdureError && FILE_FAULTS.includes(error.code)))
        throw error;
      onInvalid(error);
      return undefined;
    }
  }

  #hold(instance: ModelInstance): ModelInstance {
    return this.mode === 'live' ? this.#held.set(instance.name, instance) : instance;
  }

  pathValuesOf(key: PlainObject, method: string): PathValues {
    return this.repository.pattern.pathValuesOf(checkFields(key, method));
  }

  /** A copy of the caller's fields, with a generated id if one is needed and not given. */
  withId(given: PlainObject, method: string): PlainObject {
    const fields = this.repository.mapping.copyOf(checkFields(given, method));
    const { field = 'id', generate = () => crypto.randomUUID() } = this.#id ?? {};
    const isGenerated = this.#id !== undefined || this.repository.pattern.fields.includes(field);
    if (isGenerated && (fields[field] ?? '') === '') fields[field] = generate();
    return fields;
  }
}

export function checkFields(fields: PlainObject, method: string): PlainObject {
  if (typeof fields === 'object' && fields !== null && !Array.isArray(fields)) return fields;
  throw invalid(`${method} needs an object of fields, such as { id: 'a' }, not ${quote(fields)}.`);
}
