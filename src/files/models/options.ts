import { isPlainObject } from '../../core/codec/plain-object.js';
import { Store } from '../../core/collections/store.js';
import { SETTING_RULES } from '../../core/store/options.js';
import type { PerdureError } from '../../errors.js';
import type { Rule } from '../../options.js';
import type { LockOptions } from '../documents/lock.js';
import type { AttachmentPlace, NewAttachment } from './attachment.js';

/** How one field is written and read. Neither function is called for `null` or `undefined`. */
export interface Converter<T = unknown> {
  /** Returns the data to write for a value. */
  encode(value: T): unknown;
  /** Returns the value for the data in the file, which a person may have typed. Throw to refuse it. */
  decode(data: unknown): T;
}

/**
 * A storage of your own, which keeps the texts of a model's objects in place of files. A path is
 * the model's pattern with the key filled in, such as `items/widget.yml`, and is case-sensitive.
 * Every method must be synchronous.
 */
export interface ModelStorage {
  /** The text at a path, or `undefined` if there is none. */
  read(path: string): string | undefined;
  /** Creates or replaces a text atomically. */
  write(path: string, text: string): void;
  /** Deletes the text at a path. */
  remove(path: string): void;
  /** All paths that start with `prefix`, which is empty or ends in a slash. */
  list(prefix: string): Iterable<string>;
  /**
   * Runs `step` as the only writer and returns its result. Without it, processes can undo each
   * other's writes.
   */
  exclusively?<T>(step: () => T): T;
  /** Deletes `from` and writes `text` at `to`, in one step. Without it, a crash can leave both. */
  move?(from: string, to: string, text: string): void;
  /**
   * Calls `changed` after changes, and returns a function that stops watching. Without this
   * method, `subscribe` polls.
   */
  watch?(changed: () => void): () => void;
}

/**
 * An asynchronous storage for `defineAsyncModel`, such as an object store. Paths are as in a
 * {@link ModelStorage}.
 */
export interface AsyncModelStorage {
  /** The text at a path, or `undefined` if there is none. */
  read(path: string): Awaitable<string | undefined>;
  /**
   * Creates or replaces a text atomically. `old` is the text that was read at this path, if any. If
   * the path now holds something else, you may write nothing and return `false`. The model's call
   * then starts over.
   */
  write(path: string, text: string, old: string | undefined): unknown;
  /** Deletes the text at a path. */
  remove(path: string): unknown;
  /** All paths that start with `prefix`, which is empty or ends in a slash. */
  list(prefix: string): Awaitable<Iterable<string>> | AsyncIterable<string>;
  /** Holds a lock against all processes until the promise that `step` returns has settled. */
  exclusively?<T>(step: () => Promise<T>): Promise<T>;
  /** Deletes `from` and writes `text` at `to`, in one step. Without it, a failure can leave both. */
  move?(from: string, to: string, text: string): unknown;
}

type Awaitable<T> = T | PromiseLike<T>;

/** The options of `defineAsyncModel`. */
export interface AsyncModelOptions<
  T = Record<string, unknown>,
  Id extends string = string,
> extends Pick<
  ModelOptions<T, Id>,
  'defaults' | 'infer' | 'frozen' | 'fields' | 'converters' | 'format' | 'id'
> {
  /** Where the texts are kept. */
  storage: AsyncModelStorage;
}

/** The options of `defineModel`. */
export interface ModelOptions<
  T = Record<string, unknown>,
  Id extends string = string,
> extends LockOptions {
  /** The folder in which a relative pattern starts. The working directory by default. */
  root?: string | URL;
  /** Objects are saved and loaded only by `fileOf(object).save()` and `load()`. */
  manual?: boolean;
  /** `false` leaves out of the file the values that equal their default. */
  defaults?: boolean;
  /** Keys in a file that the class or schema does not declare become fields of the object. */
  infer?: boolean;
  /** An object is created or loaded once, and refuses changes. */
  frozen?: boolean;
  /** The fields that are saved. The others live only in memory. */
  fields?: readonly (keyof T & string)[];
  /** How particular fields are written and read. */
  converters?: { [K in keyof T]?: Converter<NonNullable<T[K]>> };
  /**
   * The format of the files, for an extension that does not show it. Without this option, each such file
   * is read as YAML or JSON.
   */
  format?: string;
  /** The field that is generated when it is not given, and how: `id` and a random UUID by default. */
  id?: { field?: Id; generate?: () => string | number };
  /** A store, or a storage of your own, in place of files. */
  storage?: Store | ModelStorage;
  /**
   * Chooses the name and folder of each new attachment. If it omits either, the one
   * given to `attach` is used.
   */
  placeAttachment?: (attachment: NewAttachment) => AttachmentPlace | undefined | void;
}

/** The options of a model's `list`. */
export interface ListOptions {
  /** Receives the error of each file that is broken or does not fit. `list` then skips that file. */
  onInvalid?: (error: PerdureError) => void;
}

const hasMethods = (value: unknown, ...names: string[]) =>
  names.every((name) => typeof Reflect.get(Object(value) as object, name) === 'function');
const isName = (value: unknown) => typeof value === 'string' && value !== '';
const SWITCH = SETTING_RULES.readOnly;
const FUNCTION = SETTING_RULES.placeAttachment;

/** @internal */
export const LIST_RULES: Record<keyof ListOptions, Rule> = { onInvalid: FUNCTION };

/** @internal */
export const MODEL_RULES: Record<keyof ModelOptions, Rule> = {
  root: [(value) => isName(value) || value instanceof URL, 'the path of a folder'],
  manual: SWITCH,
  defaults: SWITCH,
  infer: SWITCH,
  frozen: SWITCH,
  fields: [(value) => Array.isArray(value) && value.every(isName), 'an array of names'],
  converters: [
    (value) =>
      isPlainObject(value) &&
      Object.values(value).every((it) => hasMethods(it, 'encode', 'decode')),
    'an object with { encode, decode } for each field',
  ],
  format: [isName, "an extension such as 'json'"],
  id: [
    (value) =>
      isPlainObject(value) &&
      isName(value.field ?? 'id') &&
      (value.generate === undefined || hasMethods(value, 'generate')),
    '{ field, generate }, a name and a function',
  ],
  storage: [
    (value) => value instanceof Store || hasMethods(value, 'read', 'write', 'remove', 'list'),
    'a store, or an object with read, write, remove and list',
  ],
  placeAttachment: FUNCTION,
  locking: SETTING_RULES.locking,
  lockTimeout: SETTING_RULES.lockTimeout,
};

const { defaults, infer, frozen, fields, converters, format, id } = MODEL_RULES;

/** @internal */
export const ASYNC_MODEL_RULES: Record<keyof AsyncModelOptions, Rule> = {
  ...{ defaults, infer, frozen, fields, converters, format, id },
  storage: [
    (value) => hasMethods(value, 'read', 'write', 'remove', 'list'),
    'an object with read, write, remove and list',
  ],
};
