import { constants } from 'node:buffer';
import type { Readable } from 'node:stream';
import { setImmediate as turn } from 'node:timers/promises';
import type { WrappedType } from '../../core/codec/types.js';
import { PerdureError } from '../../errors.js';
import { decodeFile, formatFor } from '../formats/registry.js';
import { IMMUTABLE } from '../../core/live/to-plain.js';
import { type Placement, placementOf } from '../../core/store/attach-options.js';
import { checkOptions, NAME, oneOf } from '../../options.js';
import { WeakValues } from './weak-values.js';

/** A big value in a file of its own, which a field of a model can hold. It never changes. */
export interface ModelAttachment<T = unknown> {
  /** Its extension is the format. */
  readonly name: string;
  /** In bytes. */
  readonly size: number;
  /** The file, for other programs to read. Empty until an object has been saved with it. */
  readonly path: string;
  /**
   * Reads the value, and throws `PERDURE_CORRUPT` if its checksum is wrong. With `cache`, it is kept,
   * and later calls with `cache` give the same one.
   */
  load(options?: { cache?: boolean }): T;
  /** The bytes, in bounded memory. If their checksum is wrong, the stream fails before its end. */
  stream(): Readable;
}

/** What an attachment is called, and where it lies. */
export interface AttachmentPlace {
  /** Its extension chooses the format, as in `perdure/formats`. `'value.msgpack'` by default. */
  name?: string;
  /** The name of a folder beside the object's file. Without it, the attachment lies there itself. */
  folder?: string;
}

/** What `placeAttachment` is told. With a store, the key and the field are not known yet. */
export interface NewAttachment {
  name: string;
  folder: string | undefined;
  value: unknown;
  /** The fields of the pattern, of the object that is being saved. */
  key?: Record<string, unknown>;
  /** The object's field that holds the attachment, at any depth. */
  field?: string;
}

/** @internal */
export type PlaceAttachment = (attachment: NewAttachment) => AttachmentPlace | undefined | void;

/** @internal */
export const PLACE_RULES = { name: NAME, folder: NAME };

/** @internal What a user's hook makes of an attachment's name and folder. */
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
export interface Source {
  readonly name: string;
  readonly size: number;
  readonly path: string;
  chunks(): Iterable<Buffer>;
}

/** A live object keeps its fields as bytes, in which a number stands for an attachment. */
const numbered = new WeakValues<FileAttachment>();
/** Those that only such a number may refer to, in the midst of a change. */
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
  #source!: Source;
  #cached: { value: unknown } | undefined;
  declare readonly name: string;
  declare readonly size: number;
  declare readonly path: string;

  constructor(source: Source) {
    this.#show(source);
    numbered.set(this.#number, this);
  }

  static sourceOf(attachment: FileAttachment): Source {
    return attachment.#source;
  }

  /** Lets an attachment that was in memory show the file that it has got. */
  static redirect(attachment: FileAttachment, saved: FileAttachment): void {
    attachment.#show(saved.#source);
  }

  get [IMMUTABLE](): true {
    return true;
  }

  load(options: { cache?: boolean } = {}): unknown {
    checkOptions(options, { cache: oneOf(true, false) });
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

  #show(source: Source): void {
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

/** @internal A type that refuses a kind of attachment, with better advice than to register its class. */
export function refusing(owner: WrappedType['class'], message: string): WrappedType {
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
