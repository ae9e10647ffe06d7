import type { PerdureError } from '../../errors.js';
import type { AttachmentPlace, ModelAttachment } from './attachment.js';
import type { ListOptions } from './options.js';

/** The names in a pattern's braces. */
export type Placeholders<P extends string> = P extends `${string}{${infer Name}}${infer Rest}`
  ? Name | Placeholders<Rest>
  : never;

/** The fields of a class's instances, without its methods. */
export type DataOf<T> = {
  [K in keyof T as T[K] extends (...args: never[]) => unknown ? never : K]: T[K];
};

/** A string for each placeholder that is not a field of `T`. */
export type PathFields<T, P extends string> = Record<Exclude<Placeholders<P>, keyof T>, string>;

/** The fields of `T` that a pattern names. */
export type KeyOf<T, P extends string> = {
  [K in Placeholders<P>]: K extends keyof T ? NonNullable<T[K]> : string;
};

/** `T`, with the field `Id` optional. */
export type WithOptional<T, Id> = T extends unknown
  ? { [K in keyof T as K extends Id ? never : K]: T[K] } & {
      [K in keyof T as K extends Id ? K : never]?: T[K];
    }
  : never;

/** An argument list whose one argument is optional if all fields of `T` are. */
export type Argument<T> = Record<never, never> extends T ? [fields?: T] : [fields: T];

/** The event that `subscribe` reports. A move is reported as a `delete` and a `create`. */
export type ModelEvent<T, Key> = { path: string; key: Key } & (
  | { type: 'create' | 'change'; object: T }
  | { type: 'delete' }
  | { type: 'invalid'; error: PerdureError }
);

/**
 * A model, as `defineModel` returns it: the objects whose files match one pattern. A key is an
 * object with the pattern's fields, such as `{ name: 'widget' }`.
 */
export interface Model<T, Key, Input> {
  /** Creates an object and its file. Throws `PERDURE_EXISTS` if its key is taken. */
  create(...fields: Argument<Input>): T;
  /** The object with this key, or `undefined`. Throws `PERDURE_INVALID` if its file is broken. */
  get(...key: Argument<Key>): T | undefined;
  /** The object with the key in `fields`, which is made from them if there is none. */
  getOrCreate(...fields: Argument<Input>): T;
  /**
   * Creates the object with the key in `fields`, or replaces it: a field that is not given takes its
   * default. Given one of the model's own objects, it saves that, as `fileOf(object).save()` does.
   */
  save(...fields: Argument<Input> | [object: T]): T;
  /**
   * The objects whose fields equal those given, sorted by path. Only files whose paths match are
   * read. A broken file makes it throw, unless you pass `onInvalid`.
   */
  list(partial?: Partial<DataOf<T>>, options?: ListOptions): T[];
  /**
   * Calls `change` with the latest object while no other process can write. Saves all its changes
   * at once, or none if it throws. If the file is edited by hand meanwhile, `change` is called
   * again. Throws `PERDURE_NOT_FOUND` if there is no such object.
   */
  update(key: Key, change: (object: T) => unknown): T;
  /** Deletes an object's file. Returns whether there was one. */
  delete(...key: Argument<Key>): boolean;
  /** Deletes the files of all objects. Returns how many there were. */
  destroy(): number;
  /**
   * Makes an attachment, for a field of an object. Its file is written when that object is saved.
   *
   * @example
   * run.weights = runs.attach(weights, { name: 'weights.npy' });
   */
  attach<V>(value: V, options?: AttachmentPlace): ModelAttachment<V>;
  /**
   * Calls `listener` soon after anyone creates, changes or deletes a file. Changes in quick succession
   * may be reported as one. Keeps the process alive until the returned function is called.
   */
  subscribe(listener: (event: ModelEvent<T, Key>) => void): () => void;
}

/**
 * A {@link Model} in an asynchronous storage. An assignment to one of its objects is checked at
 * once, but stays in memory until `save`.
 */
export interface AsyncModel<T, Key, Input> {
  /** Makes and saves an object. Rejects with `PERDURE_EXISTS` if its key is taken. */
  create(...fields: Argument<Input>): Promise<T>;
  /** The object with this key, or `undefined`. Each call reads the storage, and gives a new object. */
  get(...key: Argument<Key>): Promise<T | undefined>;
  /** The object with the key in `fields`, which is made from them if there is none. */
  getOrCreate(...fields: Argument<Input>): Promise<T>;
  /**
   * Saves the changes to one of the model's objects, and keeps others' changes to other fields.
   * Given plain fields, it creates or replaces the object with their key.
   */
  save(...fields: Argument<Input> | [object: T]): Promise<T>;
  /** Reads one of the model's objects again, and drops the changes that were not saved. */
  load(object: T): Promise<T>;
  /** The objects whose fields equal those given, in the order of their paths. */
  list(partial?: Partial<DataOf<T>>, options?: ListOptions): Promise<T[]>;
  /** Calls `change` with the latest object, and saves it. `change` must be synchronous, and may run twice. */
  update(key: Key, change: (object: T) => unknown): Promise<T>;
  /** Deletes an object. Returns whether there was one. */
  delete(...key: Argument<Key>): Promise<boolean>;
  /** Deletes all objects. Returns how many there were. */
  destroy(): Promise<number>;
}
