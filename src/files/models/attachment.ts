import { constants } from 'node:buffer';
import type { Readable } from 'node:stream';
import { setImmediate as turn } from 'node:timers/promises';
import type { WrappedType } from '../../core/codec/types.js';
import { IMMUTABLE } from '../../core/live/to-plain.js';
import { type Placement, placementOf } from '../../core/store/attach-options.js';
import { PerdureError } from '../../errors.js';
import { BOOLEAN, checkOptions, NAME } from '../../options.js';
import { decodeFile, formatFor } from '../formats/registry.js';
import { WeakValues } from './weak-values.js';

/** A big value in a file of its own, which a field of a model can hold. It never changes. */
export interface ModelAttachment<T = unknown> {
  /** Its name, whose extension selects the format. */
  readonly name: string;
  /** In bytes. */
  readonly size: number;
  /** The path of its file, for other programs to read. Empty until an object has been saved with it. */
  readonly path: string;
  /**
   * Reads the value, and throws `PERDURE_CORRUPT` if its checksum is wrong. With `cache: true`, the value
   * stays in memory, and later calls with `cache: true` return that same value.
   */
  load(options?: { cache?: boolean }): T;
  /**
   * Streams the bytes without loading them all. If their checksum is wrong, the
   * stream fails before its end.
   */
  stream(): Readable;
}

/** The name of an attachment, and the folder for its file. */
export interface AttachmentPlace {
  /** Its extension chooses the format, as in `perdure/formats`. `'value.msgpack'` by default. */
  name?: string;
  /** A subfolder for it, beside the object's file. By default it lies directly beside that file. */
  folder?: string;
}

/** The argument of `placeAttachment`. For a model in a store, `key` and `field` are not known yet. */
export interface NewAttachment {
  name: string;
  folder: string | undefined;
  value: unknown;
  /** The key of the object that is being saved: its fields that appear in the pattern. */
  key?: Record<string, unknown>;
  /** The object's top-level field that holds the attachment, directly or nested. */
  field?: string;
}

/** @internal */
export type PlaceAttachment = (attachment: NewAttachment) => AttachmentPlace | undefined | void;

/** @internal */
export const PLACE_RULES = { name: NAME, folder: NAME };

/** @internal An attachment's name and folder, with any changes by the user's `placeAttachment`. */
export function placeOf(
  given: AttachmentPlace,
  value: unknown,
  hook?: PlaceAttachment,
  known?: Pick<NewAttachment, 'key' | 'field'>,
): Placement {
  return placementOf(
    given,
    'value.msgpack',
    value,
    (it) => hook?.({ ...it, ...known }) ?? undefined,
  );
}

/** @internal The bytes of an attachment: in memory until it has been saved, and then in a file. */
export interface FileAttachmentSource {
  readonly name: string;
  readonly size: number;
  readonly path: string;
  chunks(): Iterable<Buffer>;
}

/** Attachments by number. A live object encodes its fields, and encodes an attachment as its number. */
const numbered = new WeakValues<FileAttachment>();
/**
 * Keeps encoded attachments from being garbage-collected until the next turn. During a change, an
 * attachment's number may be the only reference to it.
 */
const inUse = new Set<FileAttachment>();
let count = 0;

/** @internal An attachment of a model that is kept in files. */
export class FileAttachment implements ModelAttachment {
  static readonly type: WrappedType = {
    name: '$FileAttachment',
    class: FileAttachment,
    encode(attachment: FileAttachment) {
      if (inUse.size === 0) setImmediate(() => inUse.clear()).unref();
      inUse.add(attachment);
      return attachment.#number;
    },
    decode(number: string) {
      const attachment = numbered.get(number);
      if (attachment) return attachment;
      throw new PerdureError('PERDURE_STALE', 'This attachment is gone. Read its field again.');
    },
    mutators: [],
    isFrozen: true,
  };

  readonly #number = String(count++);
  #source!: FileAttachmentSource;
  #cached: { value: unknown } | undefined;
  declare readonly name: string;
  declare readonly size: number;
  declare readonly path: string;

  constructor(source: FileAttachmentSource) {
    this.#setSource(source);
    numbered.set(this.#number, this);
  }

  static sourceOf(attachment: FileAttachment): FileAttachmentSource {
    return attachment.#source;
  }

  /** Points an attachment that was in memory to the file that a save has written for it. */
  static redirect(attachment: FileAttachment, saved: FileAttachment): void {
    attachment.#setSource(saved.#source);
  }

  get [IMMUTABLE](): true {
    return true;
  }

  load(options: { cache?: boolean } = {}): unknown {
    checkOptions(options, { cache: BOOLEAN });
    if (options.cache && this.#cached) return this.#cached.value;
    const { name, path, size } = this.#source;
    if (size > constants.MAX_LENGTH) {
      throw new PerdureError('PERDURE_LIMIT', `${path} is too big for one Buffer. Use stream().`);
    }
    const bytes = Buffer.allocUnsafeSlow(size);
    let at = 0;
    for (const chunk of this.#source.chunks()) at += chunk.copy(bytes, at);
    const value = decodeFile(path || name, bytes, { format: formatFor(name).extensions[0] });
    if (options.cache) this.#cached = { value };
    return value;
  }

  stream(): Readable {
    const source = this.#source;
    async function* chunks() {
      for (const chunk of source.chunks()) yield await turn(Buffer.from(chunk));
    }
    return process.getBuiltinModule('node:stream').Readable.from(chunks(), { objectMode: false });
  }

  #setSource(source: FileAttachmentSource): void {
    this.#source = source;
    for (const member of ['name', 'size', 'path'] as const) {
      Object.defineProperty(this, member, {
        value: source[member],
        enumerable: true,
        configurable: true,
      });
    }
  }
}

/**
 * @internal A type whose encoding throws `message`. It is registered for an attachment class that must be
 * refused, so that the user does not get the usual advice to register the class.
 */
export function refusedType(owner: WrappedType['class'], message: string): WrappedType {
  const refuse = () => {
    throw new PerdureError('PERDURE_UNSUPPORTED', message);
  };
  return {
    name: `$Refused${owner.name}`,
    class: owner,
    encode: refuse,
    decode: refuse,
    mutators: [],
    isFrozen: true,
  };
}
