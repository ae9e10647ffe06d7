import { Store } from '../../core/collections/store.js';
import type { LockOptions } from '../documents/lock.js';
import type { PerdureError } from '../../errors.js';
import { isPlainObject } from '../../core/codec/plain-object.js';
import { SETTING_RULES } from '../../core/store/options.js';
import type { Rule } from '../../options.js';
import type { AttachmentPlace, NewAttachment } from './attachment.js';

/** How one field is written in a file. Neither function is called for `null` or `undefined`. */
export interface Converter<T = unknown> {
  /** Gives what the file holds for a value. */
  encode(value: T): unknown;
  /** Gives the value for what the file holds, which a person may have typed. It throws to refuse. */
  decode(data: unknown): T;
}

/**
 * Keeps the texts of a model's objects somewhere else than in files. A path is the model's pattern
 * filled in, such as `items/widget.yml`, and letter case counts. Every call is synchronous.
 */
export interface ModelStorage {
  /** The text at a path, or `undefined` if there is none. */
  read(path: string): string | undefined;
  /** Creates or replaces a text, wholly or not at all. */
  write(path: string, text: string): void;
  remove(path: string): void;
  /** All paths that start with `prefix`, which is empty or ends in a slash. */
  list(prefix: string): Iterable<string>;
  /** Runs `step` as the only writer. Without it, writes by two processes can undo each other. */
  exclusively?<T>(step: () => T): T;
  /** Replaces `from` with a text at `to` in one step. Without it, a crash can leave both. */
  move?(from: string, to: string, text: string): void;
  /** Calls `changed` after changes, until the function it returns is called. Else `subscribe` polls. */
  watch?(changed: () => void): () => void;
}

/**
 * A storage whose calls are awaited, such as an object store: see `defineAsyncModel`. Paths are as in
 * a {@link ModelStorage}.
 */
export interface AsyncModelStorage {
  /** The text at a path, or `undefined` if there is none. */
  read(path: string): Awaitable<string | undefined>;
  /**
   * Creates or replaces a text, wholly or not at all. `old` is the text that was read there, if any. A
   * storage that finds another there may write nothing and give `false`, and the call then starts over.
   */
  write(path: string, text: string, old: string | undefined): unknown;
  remove(path: string): unknown;
  /** All paths that start with `prefix`, which is empty or ends in a slash. */
  list(prefix: string): Awaitable<Iterable<string>> | AsyncIterable<string>;
  /** Runs `step` as the only writer of all processes, until its promise has settled. */
  exclusively?<T>(step: () => Promise<T>): Promise<T>;
  /** Replaces `from` with a text at `to` in one step. Without it, a failure can leave both. */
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
  /** Saves and loads only on `fileOf(object).save()` and `load()`. */
  manual?: boolean;
  /** `false` leaves out of the file the values that equal their default. */
  defaults?: boolean;
  /** Makes the keys that the model does not know fields of the object. */
  infer?: boolean;
  /** An object is created or loaded once, and refuses changes. */
  frozen?: boolean;
  /** The fields that are saved. The others live only in memory. */
  fields?: readonly (keyof T & string)[];
  /** How single fields are written. */
  converters?: { [K in keyof T]?: Converter<NonNullable<T[K]>> };
  /** The format of the files, if their extension does not show it. Else each is YAML or JSON. */
  format?: string;
  /** The field that is generated when it is not given, and how: `id` and a random UUID by default. */
  id?: { field?: Id; generate?: () => string | number };
  /** A store, or a storage of your own, in place of files. */
  storage?: Store | ModelStorage;
  /** Chooses the name and folder of each new attachment. What it leaves out stays as it was given. */
  placeAttachment?: (attachment: NewAttachment) => AttachmentPlace | undefined | void;
}

/** The options of a model's `list`. */
export interface ListOptions {
  /** Gets the error of each file that is broken or does not fit, which is then left out. */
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
