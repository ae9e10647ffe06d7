import { constants } from 'node:buffer';
import type { Readable } from 'node:stream';
import { setImmediate as turn } from 'node:timers/promises';
import type { TypeRegistry, WrappedType } from '../codec/types.js';
import { PerdureError } from '../../errors.js';
import { attachmentFormats } from './attachment-formats.js';
import { IMMUTABLE } from '../live/to-plain.js';
import type { Value } from '../state/node.js';
import {
  ATTACHMENT_TYPE,
  OUTER_ATTACHMENT_TYPE,
  readReference,
  type Reference,
} from '../state/references.js';
import { chunksOf } from './attached-bytes.js';
import type { EngineCore } from './engine-core.js';
import { checkOptions, oneOf } from '../../options.js';
import { original } from './pins.js';

/** A big value in a file of its own, which a collection can hold. It never changes. See `Store.attach`. */
export class Attachment<T = unknown> {
  /** Its extension is the format. */
  readonly name: string;
  /** In bytes. */
  readonly size: number;
  /** The file, for other programs to read. With PostgreSQL it is only a name for messages. */
  readonly path: string;
  readonly #engine: EngineCore;
  readonly #reference: Reference;
  /** Those in its value, at any depth. */
  readonly #inner: Reference[];
  #cached: { value: T } | undefined;

  /** @internal */
  constructor(engine: EngineCore, reference: Reference, name: string, inner: Reference[] = []) {
    this.name = name;
    this.size = reference.size;
    this.path = engine.backend.blobs.pathOf(reference.file);
    this.#engine = engine;
    this.#reference = original(reference);
    this.#inner = inner.map(original);
    Object.freeze(this);
  }

  /** @internal */
  get [IMMUTABLE](): true {
    return true;
  }

  /**
   * Reads the value, and throws `PERDURE_CORRUPT` if its checksum is wrong. The result is an ordinary
   * value. With `cache`, it is kept, and later calls with `cache` give the same one.
   */
  load(options: { cache?: boolean } = {}): T {
    checkOptions(options, { cache: oneOf(true, false) });
    if (options.cache && this.#cached) return this.#cached.value;
    const value = attachmentFormats().decode(this.path, this.#bytes(), {
      types: this.#engine.types,
    }) as T;
    if (options.cache) this.#cached = { value };
    return value;
  }

  /** The bytes, in bounded memory. If their checksum is wrong, the stream fails before its end. */
  stream(): Readable {
    const chunks = this.#chunks();
    const streams = process.getBuiltinModule('node:stream');
    return streams.Readable.from(politely(chunks), { objectMode: false });
  }

  /**
   * The type through which one engine stores attachments, and makes those that it reads its own.
   * @internal
   */
  static typeFor(engine: EngineCore): WrappedType {
    return {
      name: ATTACHMENT_TYPE,
      class: Attachment,
      encode(attachment: Attachment) {
        const { id, file, size, checksum } = attachment.#reference;
        return [id, file, size, checksum, attachment.name];
      },
      decode: (state: unknown[]) => new Attachment(engine, readReference(state), String(state[4])),
      mutators: [],
      isFrozen: true,
    };
  }

  /**
   * The same for attachments that hold others.
   * @internal
   */
  static outerTypeFor(engine: EngineCore): WrappedType {
    return {
      name: OUTER_ATTACHMENT_TYPE,
      class: OuterAttachment,
      encode: (outer: Attachment) => [
        new Attachment(engine, outer.#reference, outer.name),
        // Their names are in the outer one's file.
        ...outer.#inner.map((reference) => new Attachment(engine, reference, '')),
      ],
      decode([own, ...inner]: Attachment[]) {
        const references = inner.map((attachment) => attachment.#reference);
        return new OuterAttachment(engine, own.#reference, own.name, references);
      },
      mutators: [],
      isFrozen: true,
    };
  }

  /**
   * The value of one that holds others, without its classes, and the types of its store.
   * @internal
   */
  static nodesOf(outer: Attachment): [Value, TypeRegistry] {
    return [attachmentFormats().storedValueIn(outer.#bytes()), outer.#engine.types];
  }

  /**
   * The bytes, for a copy that cannot wait for a stream.
   * @internal
   */
  static chunksOf(attachment: Attachment): Generator<Buffer> {
    return attachment.#chunks();
  }

  #chunks(): Generator<Buffer> {
    this.#engine.checkOpen();
    return chunksOf(this.#engine.backend.blobs, this.#reference);
  }

  #bytes(): Buffer {
    if (this.size > constants.MAX_LENGTH) {
      const message = `The attachment ${this.path} is too big for one Buffer. Read it with stream().`;
      throw new PerdureError('PERDURE_LIMIT', message);
    }
    const bytes = Buffer.allocUnsafeSlow(this.size);
    let at = 0;
    for (const chunk of this.#chunks()) at += chunk.copy(bytes, at);
    return bytes;
  }
}

/**
 * An attachment whose value holds others. A type is found by its class, so it needs its own.
 * @internal
 */
export class OuterAttachment<T = unknown> extends Attachment<T> {}

/** Lets the event loop turn between chunks, which are read without leaving the thread. */
async function* politely(chunks: Generator<Buffer>): AsyncGenerator<Buffer> {
  for (const chunk of chunks) yield await turn(chunk);
}
